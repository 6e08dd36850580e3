"""A simulated workspace of format version 2, which every release must open and build on."""

import shutil

import pytest

from bpbench.experiment.datasets import _has_subjects_of
from bpbench.storage.datasets import open_dataset
from bpbench.storage.runs import list_runs
from bpbench.storage.workspace import Workspace
from tests.released.archive import COMMANDS, WHO, printed, unpack
from tests.support.cli import bpbench, bpbench_json
from tests.support.workspaces import finished_files


@pytest.fixture
def workspace(tmp_path, monkeypatch):
    monkeypatch.chdir(unpack(2, tmp_path))
    return tmp_path


def again(name, *flags):
    return bpbench_json(*COMMANDS[name].split(), *flags, workspace=".")


def errors(rows):
    return {(row["model"], row["split"]): row["sbp"]["mae"] for row in rows}


def test_every_file_is_whole_and_the_boards_are_as_they_were(workspace):
    report = bpbench_json("verify", workspace=workspace)
    assert report["ok"] and report["checked"] >= 100
    assert errors(again("leaderboard")) == pytest.approx(errors(printed(workspace, "leaderboard")))


def test_its_commands_run_again_with_no_new_work_but_a_new_baseline(workspace):
    def stored():
        runs = {path: path.stat().st_mtime_ns for path in workspace.glob("**/runs/*/*.json")}
        return finished_files(workspace), finished_files(workspace / "reproduce"), runs

    before = stored()
    # Outside a suite, the release's curation version has to be asked for.
    (workspace / "then.yaml").write_text("name: standard\ncuration_version: 2")
    for name, flags in {"curate": ("--recipe", "then.yaml"), "curate-suite": ()}.items():
        assert again(name, *flags)["fingerprint"] == printed(workspace, name)["fingerprint"]
    for name in ("evaluate", "calibrated", "run-suite"):
        rows = [row for row in again(name) if row["model"] != "hold-shrunk"]
        assert errors(rows) == pytest.approx(errors(printed(workspace, name)))
    now, then = again("reproduce"), printed(workspace, "reproduce")
    assert [now[column]["run"] for column in ("reproduced", "unseen")] == [
        then[column]["run"] for column in ("reproduced", "unseen")
    ]
    added = [run for run in list_runs(Workspace(workspace)) if run.model == "hold-shrunk"]
    for run in added:
        shutil.rmtree(workspace / "runs" / run.fingerprint)
    assert added and stored() == before


def test_its_results_file_joins_the_suites_board(workspace):
    flags = ("leaderboard", "--suite", "ward.yaml", "--results", "results.zip")
    rows = [row for row in bpbench_json(*flags, workspace=".") if row["model"] == "small"]
    assert {row["results"] for row in rows} == {None, "results"}
    assert rows[0]["sbp"]["mae"] == pytest.approx(rows[1]["sbp"]["mae"])


def test_a_model_whose_module_has_moved_estimates_as_it_did(workspace):
    now, then = (
        [r["sbp"] for r in rows] for rows in (again("predict"), printed(workspace, "predict"))
    )
    assert any(then) and now == pytest.approx(then, abs=0.1)


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [("who.csv", "sim002,bob", "sim002,dan"), ("ward.yaml", "subjects_from: who.csv", "")],
)
def test_its_suites_dataset_is_refused_once_the_subjects_change(workspace, file, old, new):
    bpbench("split", "--suite", "ward.yaml", workspace=".")
    (workspace / file).write_text((workspace / file).read_text().replace(old, new))
    error = bpbench("split", "--suite", "ward.yaml", workspace=".", exit_code=2).stderr
    assert "as it now stands" in error
    if file == "who.csv":
        error = bpbench("leaderboard", "--suite", "ward.yaml", workspace=".", exit_code=1).stderr
        assert "no run matches" in error


def test_a_table_need_not_list_a_record_whose_own_file_gives_its_subject(workspace):
    dataset = open_dataset(Workspace(workspace), "local")
    (workspace / "part.csv").write_text("record,subject\nsim001,sim001\n")
    assert _has_subjects_of(dataset, workspace / "part.csv")
    # The suite's dataset called this record's subject `dan`, and its own file does not.
    (workspace / "part.csv").write_text(WHO.replace("sim005,dan\n", ""))
    assert not _has_subjects_of(
        open_dataset(Workspace(workspace), "ward-v1"), workspace / "part.csv"
    )


def test_its_results_are_read_without_the_table_and_ranked_with_a_new_workspace(workspace):
    suite = ("--suite", "ward.yaml")
    with (workspace / "ward.yaml").open("a") as file:
        file.write("\ncuration_version: 2\n")
    bpbench("run", *suite, "--from", "source", "--model", "mean", workspace="new")
    flags = ("leaderboard", *suite, "--results", "results.zip")
    rows = {row["model"]: row for row in bpbench_json(*flags, workspace="new")}
    assert (rows["mean"]["results"], rows["small"]["results"]) == (None, "results")
    assert rows["mean"]["split"] == rows["small"]["split"]
    (workspace / "who.csv").unlink()
    alone = bpbench(*flags, workspace="empty")
    assert "small" in alone.stdout and "who.csv does not exist" in alone.stderr
