"""Another lab's results file can add rows to a board, and do nothing else."""

import json
import random
import shutil
import zipfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest

from bpbench.errors import UsageError
from bpbench.exchange.results import open_results
from bpbench.leaderboard.board import build_boards
from bpbench.leaderboard.merge_results import merged_runs
from bpbench.leaderboard.rows import board_rows
from bpbench.reporting import methods
from bpbench.reporting.formats import render
from bpbench.reporting.plots import figure_files
from bpbench.splitting.protocols import SplitSettings
from bpbench.storage.datasets import manifest_path
from bpbench.storage.runs import list_runs, read_predictions
from bpbench.storage.workspace import Workspace
from tests.released.archive import unpack
from tests.support.cli import bpbench, bpbench_json
from tests.support.results_files import in_arrays, in_manifest, in_runs, rewritten, with_checksums
from tests.support.runs import store_runs
from tests.support.tables import cohort, write_table_dataset


@dataclass
class Lab:
    workspace: Workspace
    file: Path

    def rows(self, *files):
        flags = (word for file in files for word in ("--results", file))
        return bpbench_json("leaderboard", *flags, workspace=self.workspace.root)

    def edited(self, *changes):
        return rewritten(self.file, self.file.with_name("theirs.zip"), *changes)

    def refusal(self, *changes):
        flags = ("leaderboard", "--results", self.edited(*changes))
        return bpbench(*flags, workspace=self.workspace.root, exit_code=2).stderr


def make_lab(root, settings, **net):
    dataset = write_table_dataset(root / "work", cohort(20, 30), per_shard=20)
    store_runs(dataset, "mean", None, settings)
    store_runs(dataset, "net", 3, settings, **net)
    flags = ("export", "--what", "results", "--output", root / "ours.zip")
    bpbench(*flags, workspace=dataset.workspace.root)
    return Lab(dataset.workspace, root / "ours.zip")


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    return make_lab(tmp_path_factory.mktemp("lab"), SplitSettings())


@pytest.fixture(scope="module")
def folded(tmp_path_factory):
    settings = SplitSettings("calibrated", folds=2)
    return make_lab(tmp_path_factory.mktemp("folded"), settings, calibration="offset")


def local_figures(rows):
    """Return what the user's rows say, except for what any added row changes, such as a rank."""
    figures = []
    for row in (row for row in rows if row["results"] is None):
        sbp = row["sbp"] | {"vs_leader": None}
        sbp["vs_baseline"] = sbp["vs_baseline"] and sbp["vs_baseline"] | {"corrected": None}
        keys = ("model", "windows", "subjects", "breakdowns", "standards", "simulated", "audit")
        figures.append(json.dumps([sbp, *(row[key] for key in keys)]))
    return set(figures)


@pytest.mark.parametrize("kind", ["naive", "baseline"])
def test_another_labs_row_never_becomes_a_baseline(lab, kind):
    rows = lab.rows(lab.edited(in_runs("net", kind=kind, budget=None)))
    assert local_figures(rows) == local_figures(lab.rows())
    assert [row["kind"] for row in rows if row["results"]] == ["external"]


def test_with_no_local_runs_the_first_file_alone_gives_the_baselines(lab, tmp_path):
    second = lab.edited(in_runs("net", kind="naive"), in_runs(created="2999-01-01"))
    rows = Lab(Workspace(tmp_path), lab.file).rows(lab.file, second)
    (net,) = (row for row in rows if row["results"] == "ours" and row["model"] == "net")
    assert net["sbp"]["skill"] == pytest.approx(lab.rows()[0]["sbp"]["skill"])


def test_a_file_cannot_choose_which_of_our_baselines_are_shown(tmp_path):
    settings = SplitSettings("calibrated")
    dataset = write_table_dataset(tmp_path / "work", cohort(20, 30), per_shard=20)
    for method, noise in (("shrunk", 2), ("offset", 5)):
        store_runs(
            dataset, "pat", noise, settings, kind="baseline", budget=None, calibration=method
        )
    store_runs(dataset, "net", 3, settings, calibration="input")
    lab = Lab(dataset.workspace, tmp_path / "ours.zip")
    bpbench("export", "--what", "results", "--output", lab.file, workspace=lab.workspace.root)
    late = in_runs("net", budget=None, calibration="shrunk", created="2999-01-01")
    assert local_figures(lab.rows(lab.edited(late))) == local_figures(lab.rows())


def test_a_file_that_claims_our_split_with_other_settings_stands_alone(lab):
    rows = lab.rows(lab.edited(in_runs(inside="split_settings", test_percent=5)))
    splits = [{row["split"] for row in rows if row["results"] == name} for name in (None, "theirs")]
    assert splits[0] == {lab.rows()[0]["split"]} and splits[1] and splits[0].isdisjoint(splits[1])


def test_a_replaced_dataset_is_still_marked_beside_a_file(tmp_path):
    lab = make_lab(tmp_path, SplitSettings())
    manifest_path(lab.workspace, lab.rows()[0]["dataset"]).unlink()
    write_table_dataset(tmp_path / "other", cohort(21, 30), per_shard=21)
    shutil.copytree(tmp_path / "other/datasets", lab.workspace.datasets, dirs_exist_ok=True)
    replaced = {row["results"]: row["replaced"] for row in lab.rows(lab.file)}
    assert replaced == {None: True, "ours": False}


def first_ten(change):
    return lambda values: np.concatenate([change(values[:10]), values[10:]])


def test_labels_that_disagree_are_named_and_left_out(lab):
    rows = lab.rows(lab.edited(in_arrays("reference", first_ten(lambda a: a + 7))))
    assert {row["windows"] for row in rows} == {lab.rows()[0]["windows"] - 10}
    remark = rows[0]["remarks"][0]
    assert "The labels of this workspace and theirs disagree on 10 of" in remark
    assert "@0 (" in remark and "windows differ" not in " ".join(rows[0]["remarks"])


def test_calibration_readings_that_disagree_are_named(folded):
    rows = folded.rows(folded.edited(in_arrays("reading", first_ten(lambda a: a + 7))))
    assert (
        "calibration readings of this workspace and theirs disagree on 20" in rows[0]["remarks"][0]
    )


def test_subjects_that_two_files_group_differently_are_named_and_left_out(lab, tmp_path):
    merged = lab.edited(in_arrays("subject", lambda a: np.maximum(a, 1)))
    for files in ((merged, lab.file), (lab.file, merged)):
        rows = Lab(Workspace(tmp_path), lab.file).rows(*files)
        assert {row["subjects"] for row in rows} == {lab.rows()[0]["subjects"] - 2}
        assert "The subjects of" in rows[0]["remarks"][0]


def test_other_ids_for_the_same_subjects_are_named_and_change_no_figure(lab):
    def rename(content):
        for table in content["windows"].values():
            table["subjects"] = [f"their-{name}" for name in table["subjects"]]

    rows = lab.rows(lab.edited(in_manifest(rename)))
    assert local_figures(rows) == local_figures(lab.rows())
    assert "The subject ids of" in rows[0]["remarks"][0]


def with_margin(members):
    name = next(name for name in members if name.endswith("predicted.npy"))
    members[name.replace("predicted", "margin")] = members[name]
    with_checksums(members)


def moved_margin(new_name):
    def apply(members):
        name = next(name for name in members if name.endswith("margin.npy"))
        data = members.pop(name)
        members.update({name.replace("margin", new_name): data} if new_name else {})

    return apply


AS_FORMAT_2 = in_manifest(lambda content: (content.pop("arrays"), content.update(format_version=2)))
SUSPECT = {"suspect": True, "subjects": 4, "look_alikes": 3, "by_chance": 0.4, "examples": []}
REFUSED = {
    "dataset.name is '../../x'": [in_runs(inside="dataset", name="../../x")],
    "dataset.name is '/tmp/x'": [in_runs(inside="dataset", name="/tmp/x")],
    "has fold 1, but folds is 1": [in_runs("net", fold=1)],
    "has folds 2, but its split_settings have 1": [in_runs("net", folds=2)],
    "calibration_s is '60'": [in_runs(inside="split_settings", calibration_s="60")],
    "at least one of `examples`": [in_runs(audit=SUSPECT)],
    "seed is True": [in_runs(seed=True)],
    "kind is 'best'": [in_runs(kind="best")],
    "cut_shrot": [in_runs(cut_shrot=True)],
    "model is not text": [in_runs(model="\ud800")],
    "disagree on their dataset reference": [in_runs("net", "dataset", readings=4)],
    "does not allow": [in_runs(calibration="offset")],
    "same fingerprint": [in_manifest(lambda content: content["runs"].append(content["runs"][0]))],
    "checksum of runs/": [in_arrays("predicted", lambda a: a + 1, signed=False)],
    "checksum of windows/": [in_arrays("reference", lambda a: a + 1, signed=False)],
    "a part is missing": [with_margin, moved_margin(None)],
    "largin.npy' is not declared": [with_margin, AS_FORMAT_2, moved_margin("largin")],
    "margin.npy holds a value": [with_margin, in_arrays("margin", np.negative)],
}


@pytest.mark.parametrize("words", REFUSED)
def test_a_file_that_breaks_the_schema_is_refused_with_the_cause(lab, words):
    error = lab.refusal(*REFUSED[words])
    assert words in error and "theirs.zip" in error


def test_folds_must_be_complete_and_must_not_overlap(folded):
    def drop_a_fold(content):
        content["runs"] = [r for r in content["runs"] if (r["model"], r["fold"]) != ("net", 1)]

    def repeat_records(content):
        first, second = content["windows"].values()
        second["records"][0] = first["records"][0]

    assert "net has 1 of its 2 folds" in folded.refusal(in_manifest(drop_a_fold))
    assert "same window in two folds" in folded.refusal(in_manifest(repeat_records))


@pytest.mark.parametrize(("limit", "words"), [("MOST_RUNS", "2 runs"), ("MOST_WINDOWS", "windows")])
def test_a_limit_is_reported_as_a_limit_when_reading_and_writing(
    lab, tmp_path, monkeypatch, limit, words
):
    monkeypatch.setattr(f"bpbench.storage.results.{limit}", 1)
    flags = ("export", "--what", "results", "--output", tmp_path / "r.zip")
    for error in (lab.refusal(), bpbench(*flags, workspace=lab.workspace.root, exit_code=2).stderr):
        assert words in error and "over the limit of 1." in error and "not a complete" not in error
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["../../x", "C:x", "é" * 200])
def test_a_boards_figure_folder_is_one_plain_name(lab, name):
    (board,) = build_boards(lab.workspace, list_runs(lab.workspace))
    sample = replace(board.sample, origin="x", dataset=replace(board.sample.dataset, name=name))
    folder = figure_files._folder(replace(board, sample=sample))
    assert folder.replace("-", "").isalnum() and len(folder.encode()) < 128


@pytest.mark.parametrize("version", [1, 2])
def test_the_runs_of_a_released_workspace_pass_the_schema(tmp_path, version):
    work, file = unpack(version, tmp_path), tmp_path / "old.zip"
    bpbench("export", "--what", "results", "--output", file, workspace=work)
    alone = bpbench_json("leaderboard", "--results", file, workspace=tmp_path / "empty")
    errors = [
        sorted(row["sbp"]["mae"] for row in rows)
        for rows in (alone, bpbench_json("leaderboard", workspace=work))
    ]
    assert errors[0] == pytest.approx(errors[1])


ODD_VALUES = [
    *(None, True, False, 0, 1, 2, -1, 60, 0.5, 10**30, 1e300, [], {}, [[]], ["x"], {"x": None}),
    *(
        "",
        "60",
        "../x",
        "naive",
        "baseline",
        "shrunk",
        "input",
        "paper",
        "random",
        "mean",
        "0" * 16,
    ),
]
ARRAY_EDITS = [
    np.zeros_like,
    np.flip,
    lambda a: a[1:],
    lambda a: np.roll(a, 7, axis=0),
    lambda a: np.full_like(a, a.max()),
    first_ten(lambda a: (a + 1).astype(a.dtype)),
]


def places(value, path=()):
    """Yield the path to each value in some JSON. One item stands for a list or a recipe."""
    if path:
        yield path
    if isinstance(value, dict | list):
        items = list(value.items() if isinstance(value, dict) else enumerate(value))
        for key, item in items[:1] if isinstance(value, list) or "recipe" in path else items:
            yield from places(item, (*path, key))


def random_edit(rng, content):
    """Return the description of an edit to one array or field, and the edit."""
    if rng.random() < 0.2:
        name, change = rng.choice(list(content["arrays"])), rng.choice(ARRAY_EDITS)
        return (name, ARRAY_EDITS.index(change)), in_arrays(name.removesuffix(".npy"), change)
    part = "runs" if rng.random() < 0.9 else "windows"
    model = rng.choice([None, None, "net", "mean"])
    *parents, key = rng.choice(list(places(content[part])))[1:] or ["rows"]
    value = rng.choice([*ODD_VALUES, ...])

    def change(content):
        runs = [run for run in content["runs"] if model in (None, run["model"])]
        for holder in runs if part == "runs" else content["windows"].values():
            for parent in parents:
                holder = holder[parent]
            if value is not ...:
                holder[key] = value
            elif isinstance(holder, list) or key in holder:
                del holder[key]

    return (part, model, *parents, key, value), in_manifest(change)


def subject_errors(windows):
    """Return each subject's SBP MAE, computed without the board's code."""
    errors = np.abs(windows.predicted - windows.reference)[:, 0]
    return [errors[windows.subject == subject].mean() for subject in np.unique(windows.subject)]


def assert_unchanged_on_common_windows(lab, merged, boards):
    for board in (board for board in boards if not board.sample.origin):
        assert len({(row.scores.windows, row.scores.subjects) for row in board.rows}) == 1
        local, maes = [row for row in board.rows if not row.run.origin], {}
        for row in local:
            errors = []
            for run in row.runs:
                shown, stored = (
                    read_predictions(w, run.stored_as) for w in (merged, lab.workspace)
                )
                # The labels identify a window, because its key is numbered anew in a merge.
                kept = {tuple(labels) for labels in shown.reference[:, :2]}
                is_kept = np.array([tuple(labels) in kept for labels in stored.reference[:, :2]])
                errors += subject_errors(stored.take(is_kept))
            maes[row.run.model] = np.mean(errors)
            assert row.scores.stats["sbp"].subject_mae == pytest.approx(np.mean(errors), rel=1e-4)
        for row in local:
            skill = 1 - maes[row.run.model] / maes["mean"]
            assert row.subject_skill["sbp"] == pytest.approx(skill, abs=1e-4)
            assert row.vs_baseline["sbp"].model == "mean"


def check_random_edits(lab, seed, count):
    rng, local, accepted = random.Random(seed), list_runs(lab.workspace), 0
    with zipfile.ZipFile(lab.file) as archive:
        content = json.loads(archive.read("results.json"))
    before = board_rows(build_boards(lab.workspace, local))
    for _ in range(count):
        description, edit = random_edit(rng, content)
        print(description)
        try:
            with merged_runs(lab.workspace, local, open_results([lab.edited(edit)])) as merged:
                boards = build_boards(*merged)
                rows = board_rows(boards)
                assert {row["model"] for row in rows if not row["results"]} == {"mean", "net"}
                assert_unchanged_on_common_windows(lab, merged[0], boards)
                if not any(board.sample.remarks for board in boards):
                    assert local_figures(rows) == local_figures(before)
                for name in ("table", "csv", "latex"):
                    assert "net" in render(name, merged[0], boards, (), ["net"])
                assert all(methods.methods_paragraph([board]) for board in boards)
            accepted += 1
        except UsageError as error:
            assert "theirs" in error.cause and error.fix
    assert 0 < accepted < count


@pytest.mark.parametrize(("name", "count"), [("lab", 60), ("folded", 30)])
def test_a_random_edit_is_refused_or_leaves_our_figures_unchanged(request, name, count):
    check_random_edits(request.getfixturevalue(name), seed=0, count=count)
