"""A shard's windows are remembered between reads, which must never show."""

import shutil

import h5py
import numpy as np
import pytest

from bpbench.storage.checksummed import DamagedFileError
from bpbench.storage.datasets import open_dataset
from bpbench.storage.workspace import Workspace


@pytest.fixture
def dataset(work):
    return open_dataset(Workspace(work))


def test_a_caller_may_change_the_windows_that_it_was_given(dataset):
    given = dataset.shard_windows(0)
    labels = given.labels.copy()
    given.labels[:] = 0
    np.testing.assert_array_equal(dataset.shard_windows(0).labels, labels)


def test_a_replaced_shard_is_read_again_and_a_lost_one_is_named(dataset, tmp_path):
    path, labels = dataset.shard_path(0), dataset.shard_windows(0).labels
    other = shutil.copy(path, tmp_path / "other.h5")
    with h5py.File(other, "r+") as file:
        file["windows/labels"][:] += 30
    other.replace(path)
    np.testing.assert_array_equal(dataset.shard_windows(0).labels, labels + 30)

    path.unlink()
    with pytest.raises(DamagedFileError, match="is missing"):
        dataset.shard_windows(0)
