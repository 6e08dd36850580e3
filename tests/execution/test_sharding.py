import os

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bpbench.errors import UsageError
from bpbench.execution.sharding import assign, parse_shard
from bpbench.execution.tasks import Shard


def slurm(index, first, last, step, count):
    values = {"ID": index, "MIN": first, "MAX": last, "STEP": step, "COUNT": count}
    return {f"SLURM_ARRAY_TASK_{name}": str(value) for name, value in values.items()}


def sge(index, first, last, step):
    values = {"ID": index, "FIRST": first, "LAST": last, "STEPSIZE": step}
    return {f"SGE_TASK_{name}": str(value) for name, value in values.items()}


@given(st.lists(st.integers(0, 10**6), min_size=1, max_size=60), st.integers(1, 9))
def test_shards_differ_by_no_more_than_the_largest_item(sizes, count):
    loads = np.bincount(assign(sizes, count), sizes, minlength=count)
    assert len(loads) == count
    assert loads.max() - loads.min() <= max(sizes)


def test_one_large_item_gets_a_shard_to_itself():
    assert assign([1, 1, 9, 1], 2) == [1, 1, 0, 1]


def test_items_of_no_size_are_still_spread():
    assert assign([0, 0, 0, 0], 2) == [0, 1, 0, 1]


@pytest.mark.parametrize("text", ["", "3", "4/4", "-1/4", "0/0", "a/b", "1.0/2", "auto/0", "auto"])
def test_a_shard_that_makes_no_sense_is_refused(text):
    with pytest.raises(UsageError, match="--shard"):
        parse_shard(text, {})


@pytest.mark.parametrize(
    ("text", "environ", "shard"),
    [
        ("3/4", {}, Shard(3, 4)),
        ("auto", slurm(2, 0, 3, 1, 4), Shard(2, 4)),
        ("auto", slurm(4, 1, 4, 1, 4), Shard(3, 4)),
        ("auto", slurm(15, 10, 20, 5, 3), Shard(1, 3)),
        ("auto", {"SLURM_ARRAY_TASK_ID": "1", "SLURM_ARRAY_TASK_COUNT": "3"}, Shard(1, 3)),
        ("auto", sge(1, 1, 4, 1), Shard(0, 4)),
        ("auto", sge(8, 2, 9, 3), Shard(2, 3)),
        ("auto/8", slurm(5, 5, 5, 1, 1), Shard(5, 8)),
        ("auto/8", slurm(5, 1, 5, 2, 3), Shard(5, 8)),
        ("auto/4", {"PBS_ARRAY_INDEX": "4"}, Shard(0, 4)),
        ("auto/4", {"PBS_ARRAYID": "3"}, Shard(3, 4)),
        ("auto", {"LSB_JOBINDEX": "3", "LSB_JOBINDEX_END": "4"}, Shard(2, 4)),
    ],
)
def test_a_job_finds_its_place_in_its_array(text, environ, shard):
    assert parse_shard(text, environ) == shard


@pytest.mark.parametrize(
    "environ",
    [
        slurm(3, 1, 7, 1, 3),
        sge(*["undefined"] * 4),
        {"PBS_ARRAY_INDEX": "1"},
        {"LSB_JOBINDEX": "0"},
    ],
    ids=["uneven", "no array", "no size", "no LSF array"],
)
def test_an_array_is_never_guessed_at(environ):
    with pytest.raises(UsageError, match="--shard i/N"):
        parse_shard("auto", environ)


def test_pbs_is_asked_for_the_range_of_its_array(tmp_path, monkeypatch):
    qstat = tmp_path / "qstat"
    qstat.write_text('#!/bin/sh\n[ "$2" = "7[].s" ] && echo "  array_indices_submitted = 2-10:2"\n')
    qstat.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    assert parse_shard("auto", {"PBS_ARRAY_INDEX": "6", "PBS_JOBID": "7[6].s"}) == Shard(2, 5)
