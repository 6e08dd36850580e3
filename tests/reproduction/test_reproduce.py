import numpy as np
import pytest

from bpbench.storage.datasets import dataset_names
from bpbench.storage.runs import read_predictions
from bpbench.storage.workspace import Workspace
from tests.support.cli import bpbench, bpbench_json


@pytest.mark.slow
def test_three_columns_are_scored_per_segment_and_leave_the_workspace_as_it_was(
    work, own_registry, fits, tmp_path
):
    flags = ["reproduce", "linear", "--registry", own_registry]
    found = bpbench_json(*flags, workspace=work)
    assert found["reported"]["sbp"]["mae"] == 1.25
    assert (found["reproduced"]["protocol"], found["reproduced"]["subjects"]) == ("random", 8)
    assert (found["unseen"]["protocol"], found["unseen"]["subjects"]) == ("subject", 2)
    assert dataset_names(Workspace(work)) == ["local"]
    assert not (work / "runs").exists()

    file = tmp_path / "segments.npz"
    export = ["export", "--what", "segments", "--mode", "beatpair", "--test-labels"]
    bpbench(*export, "--output", file, workspace=work)
    y, part = (np.load(file)[name] for name in ("y", "part"))
    labels = y[part == "test"]
    predicted = read_predictions(Workspace(work / "reproduce"), found["unseen"]["run"]).predicted
    assert found["unseen"]["segments"] == len(labels)
    assert found["unseen"]["sbp"]["mae"] == pytest.approx(np.abs(predicted - labels)[:, 0].mean())
    constant = np.abs(y[part == "train", 0].mean() - labels[:, 0]).mean()
    assert found["unseen"]["sbp"]["mean_mae"] == pytest.approx(constant, abs=1e-3)

    text = bpbench(*flags, workspace=work).stdout
    assert fits() == ["1 paper"] * 2
    assert max(map(len, text.splitlines())) <= 80
    for words in ("As reported", "As reproduced", "On unseen subjects", "simulated", "leaks"):
        assert words in text


def test_a_recipe_that_keeps_nothing_says_how_to_go_on(work):
    assert (
        "--recipe standard" in bpbench("reproduce", "seo2022", workspace=work, exit_code=1).stderr
    )


def test_one_subject_gives_two_columns_and_says_why(work, own_registry):
    flags = ["reproduce", "linear", "--registry", own_registry, "--records", "-"]
    found = bpbench_json(*flags, "--recipe", "jeong2021", workspace=work, input="sim001\n")
    assert found["reproduced"]["subjects"] == 1
    assert found["unseen"] is None
    assert "too few subjects" in " ".join(found["notes"])
    assert "'jeong2021', not the paper's" in " ".join(found["notes"])


def test_a_model_without_a_papers_recipe_is_refused(tmp_path):
    done = bpbench("reproduce", "mean", workspace=tmp_path, exit_code=2)
    assert "These can be reproduced: kamanditya2024" in done.stderr
