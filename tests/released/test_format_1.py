"""A simulated workspace of format version 1, which every release must open."""

import json

import h5py
import numpy as np
import pytest

import bpbench as api
from bpbench.evaluation.jobs import EvaluationJob, TrainingOptions
from bpbench.models.registry import load_registry
from bpbench.splitting.protocols import split_settings
from bpbench.splitting.splits import make_split
from bpbench.storage.datasets import open_dataset
from bpbench.storage.workspace import Workspace
from tests.released.archive import printed, unpack
from tests.support.cli import bpbench, bpbench_json
from tests.support.curating import curate_folder


@pytest.fixture(scope="module")
def workspace(tmp_path_factory):
    return unpack(1, tmp_path_factory.mktemp("format-1"))


def test_every_file_is_whole(workspace):
    report = bpbench_json("verify", workspace=workspace)
    assert report["ok"] and report["checked"] >= 25


def test_the_boards_are_as_they_were(workspace):
    def scores(rows):
        return {(row["model"], row["split"]): row["sbp"]["mae"] for row in rows}

    then = scores(printed(workspace, "leaderboard"))
    assert len(then) >= 5
    assert scores(bpbench_json("leaderboard", workspace=workspace)) == pytest.approx(then)


@pytest.mark.slow
@pytest.mark.late
@pytest.mark.parametrize("model", ["pat", "kachuee2017", "kamanditya2024-conv-rr"])
def test_a_trained_model_estimates_as_it_did(workspace, model):
    record = workspace / "source" / "sim001"
    now = bpbench_json("predict", record, "--model", model, workspace=workspace)
    then = printed(workspace, model)
    assert any(row["sbp"] for row in then)
    assert [row["sbp"] for row in now] == pytest.approx([row["sbp"] for row in then], abs=0.3)


def test_its_split_and_its_recipe_still_load(workspace, tmp_path):
    (split,) = (workspace / "splits").glob("*.json")
    assert bpbench_json("split", "--split", split, workspace=workspace)["fingerprint"] == split.stem
    flags = ("--from", workspace / "source", "--recipe", workspace / "recipe.yaml")
    assert "recipe recipe" in bpbench("curate", *flags, workspace=tmp_path).stdout


def test_a_shard_reads_as_the_docs_say(workspace):
    manifest = json.loads((workspace / "datasets" / "simulated.json").read_text())
    means, labels = [], []
    for shard in manifest["shards"]:
        with h5py.File(workspace / "datasets" / "shards" / shard["file"]) as file:
            table = {name: column[:] for name, column in file["windows"].items()}
            x = file["signals"][:] * table["scale"][..., None] + table["offset"][..., None]
        for row in np.flatnonzero(table["reason"] == 0):
            repeats = manifest["records"][shard["first_record"] + table["record"][row]]["repeats"]
            if not any(first <= table["index"][row] < stop for first, stop in repeats):
                means.append(x[row, 2].mean())
                labels.append(table["labels"][row])
    assert len(labels) == printed(workspace, "curate")["windows_kept"]
    np.testing.assert_allclose(means, np.array(labels)[:, 2], atol=0.02)
    split = api.open_dataset(workspace=workspace).split("subject")
    assert sum(len(split.arrays(part).x) for part in ("train", "validation", "test")) == len(labels)


def test_its_shards_give_the_beats_that_new_ones_store(workspace, tmp_path):
    old, new = open_dataset(Workspace(workspace)), curate_folder(workspace / "source", tmp_path)
    assert new.typical_beats().any(axis=1).all()
    np.testing.assert_array_equal(old.typical_beats(), new.typical_beats())


def test_finished_work_keeps_its_identity(workspace, tmp_path):
    """A change here has every user redo that stage. Accept it only with a raised version."""
    dataset = curate_folder(workspace / "source", tmp_path, version=2)
    split = make_split(dataset, split_settings(protocol="calibrated", calibration_s=10))
    found = {
        "shard": dataset.shards[0].file,
        "dataset": dataset.fingerprint,
        "split": split.fingerprint,
    }
    for name in ("hold", "pat", "kamanditya2024", "kachuee2017", "ibtehaz2022"):
        job = EvaluationJob(load_registry().get(name), split, 0, TrainingOptions(), 0)
        found[name] = job.run(cut_short=False)
    assert found == {
        "shard": "c9406bbab553f0c5-d5c8f3dd9a5fc3ba.h5",
        "dataset": "c424f2d8b3667336",
        "split": "30f140935894b5ed",
        "hold": "9f9adfd46984075f",
        "pat": "9426e14d2998ff9a",
        "kamanditya2024": "2a1b03ed0c002fa2",
        "kachuee2017": "1b5b3df4cf0e9834",
        "ibtehaz2022": "1b9cb2f0589dbd2e",
    }
