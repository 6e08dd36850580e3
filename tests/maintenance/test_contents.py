import shutil

import pytest

from bpbench.reporting import listings
from bpbench.storage.datasets import open_dataset
from bpbench.storage.workspace import Workspace
from tests.support.cli import bpbench, bpbench_json


def files(root):
    return {path.relative_to(root) for path in root.rglob("*") if path.is_file()}


@pytest.fixture
def work(curated, tmp_path):
    return shutil.copytree(curated, tmp_path / "work")


@pytest.fixture
def held(work, curated):
    """`local` and `twin` are the same data. `narrow` is of the same records, by other rules."""
    source = ("curate", "--from", curated.parent / "records")
    bpbench(*source, "--name", "twin", workspace=work)
    bpbench(*source, "--name", "narrow", "--sbp", "60:135", workspace=work)
    for name in ("local", "narrow"):
        bpbench("evaluate", "--dataset", name, "--model", "pat", workspace=work)
    return work


@pytest.mark.slow
def test_a_removed_dataset_takes_what_is_its_own_and_nothing_else(held):
    before = files(held)
    said = bpbench_json("remove", "--dataset", "narrow", "--dry-run", workspace=held)
    assert files(held) == before
    assert (
        bpbench_json("remove", "--dataset", "narrow", workspace=held)["removed"] == said["removed"]
    )
    assert {name.split("/")[0] for name in said["removed"]} == {"runs", "splits", "datasets"}
    assert bpbench_json("remove", "--dataset", "local", workspace=held)["removed"] == [
        "datasets/local.json"
    ]
    bpbench("verify", workspace=held)
    assert len(bpbench_json("leaderboard", "--dataset", "twin", workspace=held)) == 3

    for name in ("twin", "local"):
        bpbench("remove", "--dataset", name, workspace=held)
    assert not files(held)


@pytest.mark.slow
def test_list_shows_what_is_held_and_marks_the_runs_of_a_replaced_dataset(held, curated):
    dataset, found = open_dataset(Workspace(held), "local"), bpbench_json("list", workspace=held)
    own = found["datasets"][0]
    assert (own["name"], own["subjects"], own["hours"]) == ("local", 8, dataset.windows_kept / 720)
    assert own["bytes"] > 100_000 and len(found["runs"]) == 6

    bpbench("remove", "--model", "pat", workspace=held)
    bpbench("remove", "--run", found["runs"][0]["fingerprint"], workspace=held)
    bpbench("curate", "--from", curated.parent / "records", "--name", "narrow", workspace=held)
    left = bpbench_json("list", workspace=held)["runs"]
    assert [(run["dataset"], run["replaced"]) for run in left] == [
        ("local", False),
        ("narrow", True),
        ("narrow", True),
    ]
    assert "narrow (replaced since): protocol" in bpbench("leaderboard", workspace=held).stdout
    assert max(map(len, bpbench("list", workspace=held).stdout.splitlines()[-4:])) <= 80
    flags = ("leaderboard", "--dataset", "narrow", "--protocol", "random")
    assert "an earlier narrow" in bpbench(*flags, workspace=held, exit_code=1).stderr


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ([], "one thing"),
        (["--dataset", "local", "--model", "pat"], "one thing"),
        (["--dataset", "locl"], "Did you mean 'local'"),
        (["--dataset", "../x"], "cannot name"),
        (["--download", ".."], "bpbench list"),
        (["--run", ".."], "bpbench list"),
        (["--model", "pat"], "bpbench list"),
    ],
)
def test_a_wrong_removal_takes_nothing(work, flags, words):
    before = files(work)
    assert words in bpbench("remove", *flags, workspace=work, exit_code=2).stderr
    assert files(work) == before


def test_a_damaged_run_is_named_and_stops_no_listing_or_removal(work):
    bpbench("evaluate", "--model", "pat", workspace=work)
    runs = {
        run["model"]: run["fingerprint"] for run in bpbench_json("list", workspace=work)["runs"]
    }
    damaged = runs.pop("mean")
    for path in (work / "runs" / damaged / "run.json", min(work.glob("splits/*"))):
        path.write_text("{")
    listed = bpbench_json("list", workspace=work)
    assert [run["fingerprint"] for run in listed["unreadable_runs"]] == [damaged]
    assert {run["model"] for run in listed["runs"]} == set(runs)
    removed = bpbench_json("remove", "--model", "pat", workspace=work)["removed"]
    assert removed == [f"runs/{runs['pat']}"]
    assert f"--run {damaged}" in bpbench("remove", "--dataset", "local", workspace=work).stdout
    bpbench("remove", "--run", damaged, workspace=work)
    assert {path.parts[0] for path in files(work)} == {"splits"}


def test_list_shows_unfinished_curations_and_trainings_and_unlisted_shards(work, curated):
    (work / "datasets/local.json").unlink()
    assert "of data files (shards) are in no dataset" in bpbench("list", workspace=work).stdout
    bpbench("curate", "--from", curated.parent / "records", "--shard", "0/2", workspace=work)
    (work / "checkpoints" / ("a" * 16)).mkdir(parents=True)
    unfinished = bpbench_json("list", workspace=work)["unfinished"]
    assert [(each["kind"], each["name"]) for each in unfinished] == [
        ("curation", "local"),
        ("training", "a" * 16),
    ]


def test_the_split_seed_is_listed_before_the_training_seed():
    run = {
        "variant": "mean",
        "on": "test",
        "cut_short": False,
        "protocol": "subject",
        "fold": 0,
        "budget": None,
    }
    run |= {"bytes": 1, "fingerprint": "abc"}
    pairs = [(3, 1), (1, 3), (2, 2), (0, None)]
    shown = [listings._row({**run, "seed": a, "train_seed": b})[2] for a, b in pairs]
    assert shown == ["3/1", "1/3", "2", "0"]
