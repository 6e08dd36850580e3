"""A simulated workspace of format version 1, which every release must open."""

import json
import tarfile
from pathlib import Path

import h5py
import numpy as np
import pytest

import bpbench as api
from tests.support.cli import bpbench, bpbench_json


@pytest.fixture(scope="module")
def workspace(tmp_path_factory):
    folder = tmp_path_factory.mktemp("format-1")
    with tarfile.open(Path(__file__).with_name("format-1.tar.xz")) as archive:
        archive.extractall(folder, filter="data")
    return folder


def printed(workspace, name):
    """What the release that wrote the workspace printed."""
    return json.loads((workspace / "printed" / f"{name}.json").read_text())


def test_every_file_is_whole(workspace):
    report = bpbench_json("verify", workspace=workspace)
    assert report["ok"] and report["checked"] >= 25


def test_the_boards_are_as_they_were(workspace):
    def scores(rows):
        return {(row["model"], row["split"]): row["sbp"]["mae"] for row in rows}

    then = scores(printed(workspace, "leaderboard"))
    assert len(then) >= 5
    assert scores(bpbench_json("leaderboard", workspace=workspace)) == pytest.approx(then)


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
