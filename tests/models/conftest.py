import os
import shutil
from unittest import mock

import pytest

from bpbench.models.entry import Speed
from bpbench.models.neural.backend import load_keras


@pytest.fixture(scope="session")
def default_backend():
    """TensorFlow unless BPBENCH_BACKEND says otherwise, whichever test happens to run first."""
    # Its settings must not reach the commands that other tests start.
    with mock.patch.dict(os.environ):
        load_keras(Speed())


@pytest.fixture
def big_folder(tmp_path):
    """Pytest keeps its folders, and the registry's weights come to over a gigabyte."""
    yield tmp_path
    shutil.rmtree(tmp_path)
