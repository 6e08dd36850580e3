"""Choosing a model on the validation part, and training on fewer subjects."""

import json
from dataclasses import replace

import numpy as np
import pytest

import bpbench as bpbench_api
from bpbench.sources.simulator import simulate_person
from bpbench.splitting.assignment import Part
from bpbench.splitting.protocols import split_settings
from bpbench.splitting.splits import make_split
from bpbench.storage.datasets import open_dataset
from bpbench.storage.runs import list_runs, read_predictions, was_still_falling
from bpbench.storage.workspace import Workspace
from tests.support import own_models
from tests.support.cli import bpbench, bpbench_json
from tests.support.slurm import needs_slurm
from tests.support.wfdb_files import Trace, write_record

SHIFTS = [-10, 0, 10]


@pytest.fixture
def mine(tmp_path):
    def searching(**search):
        return {"extends": "plain", "search": {f"options.{k}": v for k, v in search.items()}}

    models = {
        "plain": {"builder": f"{own_models.__file__}:Shifted", "input": {"mode": "beatpair"}},
        "learning": {"extends": "plain", "options": {"fault": "undertrained"}},
        "tuned": searching(shift_mmhg=SHIFTS),
        "unstable": searching(fault=["diverges", None]),
        "broken": searching(fault=["raises", None]),
    }
    (tmp_path / "mine.yaml").write_text(json.dumps({"models": models}))
    return lambda name, *flags: ("--registry", tmp_path / "mine.yaml", "--model", name, *flags)


def own_rows(rows):
    return {row["model"]: row for row in rows if row["kind"] == "user"}


def windows_of(split, part):
    return np.concatenate([w.key[parts == part] for w, parts in split.training(0).shards()])


@pytest.mark.parametrize("protocol", ["subject", "calibrated", "temporal", "random"])
def test_on_validation_scores_that_part_and_the_test_reuses_its_training(
    work, mine, fits, protocol
):
    flags = mine("plain", "--protocol", protocol)
    rows = bpbench_json("evaluate", *flags, "--on", "validation", workspace=work)
    workspace = Workspace(work)
    split = make_split(open_dataset(workspace), split_settings(protocol=protocol))
    for run in list_runs(workspace):
        key = read_predictions(workspace, run.fingerprint).key
        assert np.isin(key, windows_of(split, Part.VALIDATION)).all() and len(key)
    assert {row["on"] for row in rows} == {"validation"}
    assert "--on validation" in bpbench("leaderboard", workspace=work, exit_code=1).stderr

    tested = {row["model"]: row for row in bpbench_json("evaluate", *flags, workspace=work)}
    assert len(fits()) == 1
    for row in rows:
        shown = tested[row["model"]]["sbp"]["validation_mae"]
        assert shown == pytest.approx(row["sbp"]["subject_mae"], abs=1e-3)
    assert bpbench_json("leaderboard", workspace=work) == list(tested.values())
    assert bpbench_json("leaderboard", "--on", "validation", workspace=work) == rows


def test_python_and_outside_predictions_can_be_scored_on_validation_too(work, mine):
    split = bpbench_api.open_dataset(workspace=work).split()
    rows = split.evaluate("plain", registry=mine("")[1], on="validation", train_subjects=2)
    assert {(row["model"], row["on"]) for row in own_rows(rows).values()} == {
        ("plain (2 subjects)", "validation")
    }
    arrays = split.arrays("validation")
    lines = [
        f"{name},{y[0] + 2},{y[1]}" for name, y in zip(arrays.window_id, arrays.y, strict=True)
    ]
    (work / "p.csv").write_text("\n".join(["window_id,sbp_pred,dbp_pred", *lines]))
    row = bpbench_json("score", work / "p.csv", "--name=out", "--on=validation", workspace=work)
    assert (row["on"], row["sbp"]["md"]) == ("validation", pytest.approx(2, abs=0.1))


def test_on_validation_shows_the_model_no_test_segment(work, mine, tmp_path, monkeypatch):
    def asked_about(name, *flags):
        monkeypatch.setenv("PREDICT_LOG", str(tmp_path / name))
        text = bpbench("evaluate", *mine("tuned", *flags), workspace=work).stdout
        return text, np.array((tmp_path / name).read_text().split(), np.float32)

    text, developing = asked_about("a", "--on", "validation")
    testing = asked_about("b")[1]
    dataset = open_dataset(Workspace(work))
    windows = dataset.windows()
    tested = np.isin(windows.key, windows_of(make_split(dataset, split_settings()), Part.TEST))
    only_in_test = np.setdiff1d(windows.hr_bpm[tested], windows.hr_bpm[~tested])
    assert np.isin(testing, only_in_test).any() and not np.isin(developing, only_in_test).any()
    assert "on validation" in text and "validation windows" in text


def test_only_a_searchs_best_trial_is_tested_with_no_second_training(work, mine, fits):
    trials = own_rows(bpbench_json("evaluate", *mine("tuned", "--on=validation"), workspace=work))
    assert set(trials) == {f"tuned (options.shift_mmhg={shift})" for shift in SHIFTS}
    best = next(iter(trials.values()))
    (row,) = own_rows(bpbench_json("evaluate", *mine("tuned"), workspace=work)).values()
    assert (row["model"], row["trials"], row["searched"]) == ("tuned", 3, best["searched"])
    assert len(fits()) == 3
    assert sum(run.model == "tuned" and run.on == "test" for run in list_runs(Workspace(work))) == 1
    text = " ".join(bpbench("leaderboard", workspace=work).stdout.split())
    assert "(best of 3)" in text and "validation error came from options.shift_mmhg=" in text
    assert f"{best['sbp']['subject_mae']:.1f}/{best['dbp']['subject_mae']:.1f}" in text
    bpbench("export", "--what", "results", "--output", work / "r.zip", workspace=work)
    theirs = bpbench_json("leaderboard", "--results", work / "r.zip", workspace=work / "empty")
    assert own_rows(theirs)["tuned"]["trials"] == 3


def test_models_shows_a_search(mine):
    text = bpbench("models", "tuned", *mine("")[:2]).stdout
    assert "options.shift_mmhg: -10, 0, 10" in text


def test_changing_the_test_labels_changes_no_choice(tmp_path, mine):
    def choice(name, raised):
        for number in range(1, 7):
            person = simulate_person(number, 1.5, faults=False)
            abp = person.abp + 30 * (f"s{number}" in raised)
            traces = [
                Trace("II", "mV", 200, 0, person.ecg),
                Trace("PLETH", "NU", 500, 0, person.ppg),
            ]
            traces.append(Trace("ABP", "mmHg", 10, 0, abp))
            write_record(tmp_path / name / f"s{number}", 125, traces)
        source = ("--from", tmp_path / name, "--subjects-from", "{subject}", "--recipe", "minimal")
        work = tmp_path / f"{name}-work"
        row = own_rows(bpbench_json("run", *source, *mine("tuned"), workspace=work))["tuned"]
        return row, bpbench_json("split", workspace=work)["subjects"]

    row, parts = choice("usual", [])
    changed, same_parts = choice("test", parts["test"])
    assert same_parts == parts and changed["sbp"]["md"] == pytest.approx(row["sbp"]["md"] - 30, 0.1)
    assert changed["searched"] == row["searched"]
    assert changed["sbp"]["validation_mae"] == row["sbp"]["validation_mae"]
    assert choice("validation", parts["validation"])[0]["searched"] != row["searched"]


def test_each_fold_chooses_on_its_own_validation_subjects(work, mine):
    (row,) = own_rows(
        bpbench_json("evaluate", *mine("tuned", "--folds", 4), workspace=work)
    ).values()
    trials = [run for run in list_runs(Workspace(work)) if run.trial and not run.trials]
    best = [
        min(
            (run for run in trials if run.fold == fold), key=lambda r: r.validation_mae["sbp"]
        ).trial
        for fold in range(4)
    ]
    assert (row["searched"], row["subjects"]) == (best, 8) and len(set(map(str, best))) > 1


def test_the_undertrained_mark_is_on_the_board_and_travels_with_the_results(work, mine):
    bpbench("evaluate", *mine("learning"), "--model", "plain", workspace=work)
    bpbench("export", "--what", "results", "--output", work / "r.zip", workspace=work)
    flags = ("leaderboard", "--results", work / "r.zip")
    rows = own_rows(bpbench_json(*flags, workspace=work / "empty"))
    assert (rows["learning"]["undertrained"], rows["plain"]["undertrained"]) == (True, False)
    text = bpbench("leaderboard", workspace=work).stdout
    assert "learning ‡" in text and "plain ‡" not in text and "Undertrained" in text


def test_a_diverged_trial_loses_and_is_not_trained_again(work, mine, fits):
    for _ in range(2):
        row = own_rows(bpbench_json("evaluate", *mine("unstable"), workspace=work))["unstable"]
        assert (row["trials"], row["searched"], len(fits())) == (2, [{"options.fault": None}], 2)
    text = bpbench("leaderboard", "--on", "validation", workspace=work).stdout
    assert "Its training diverged" in " ".join(text.split()) and "no naive baseline" not in text


def test_a_search_with_a_failed_trial_is_not_tested(work, mine):
    error = bpbench("evaluate", *mine("broken"), workspace=work, exit_code=1).stderr
    assert "a fault of the model" in error and "until every combination" in error
    assert {run.on for run in list_runs(Workspace(work)) if run.model == "broken"} == {"validation"}


def test_shards_share_a_searchs_trials(work, mine, fits):
    for shard in ("0/2", "1/2"):
        bpbench("evaluate", *mine("tuned", "--shard", shard), workspace=work)
        assert len(fits()) in ((1, 2) if shard == "0/2" else (3,))
    row = own_rows(bpbench_json("evaluate", *mine("tuned"), workspace=work))["tuned"]
    assert (row["trials"], len(fits())) == (3, 3)


@pytest.mark.slow
@needs_slurm
def test_a_search_runs_on_slurm(work, mine, fits):
    rows = bpbench_json("evaluate", *mine("unstable", "--executor", "slurm"), workspace=work)
    assert (own_rows(rows)["unstable"]["trials"], len(fits())) == (2, 2)


def test_fewer_training_subjects_are_nested_and_leave_the_other_parts_alone(work):
    whole = make_split(open_dataset(Workspace(work)), split_settings())
    subsets = [replace(whole, train_subjects=count) for count in (1, 2, 4)]
    assert [split.count_trained(0) for split in (*subsets, whole)] == [1, 2, 4, 5]
    for smaller, larger in zip(subsets, [*subsets[1:], whole], strict=True):
        assert np.isin(windows_of(smaller, Part.TRAIN), windows_of(larger, Part.TRAIN)).all()
        for part in (Part.VALIDATION, Part.TEST):
            np.testing.assert_array_equal(windows_of(smaller, part), windows_of(whole, part))


def test_each_number_of_subjects_is_a_row_and_a_point_of_the_curve(work, mine):
    sizes = [flag for count in (1, 3, 5) for flag in ("--train-subjects", count)]
    rows = own_rows(bpbench_json("evaluate", *mine("tuned", *sizes), workspace=work))
    counts = {name: row["train_subjects"] for name, row in rows.items()}
    assert counts == {"tuned (1 subject)": 1, "tuned (3 subjects)": 3, "tuned": 5}
    assert len({row["sbp"]["subject_mae"] for row in rows.values()}) == 3
    assert len({(row["split"], row["windows"], row["trials"]) for row in rows.values()}) == 1
    exported = bpbench("export", "--what", "predictions", "--model", "tuned", workspace=work)
    assert "Using the run of tuned with protocol" in exported.stderr.replace("--", "")
    assert "Learning curve:" in bpbench("leaderboard", "--format", "html", workspace=work).stdout


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--on", "valdation"], "Did you mean 'validation'?"),
        (["--train-subjects", 0], "is too few"),
        (["--train-subjects", 6], "the split has 5 training subjects"),
        (["--train-subjects", 2, "--protocol", "random"], "tests on its training subjects"),
    ],
)
def test_a_wrong_flag_is_refused_before_any_training(work, mine, fits, flags, message):
    assert (
        message in bpbench("evaluate", *mine("plain", *flags), workspace=work, exit_code=2).stderr
    )
    assert not fits()


@pytest.mark.parametrize(
    ("losses", "is_falling"),
    [
        ([5, 4, 3, 2, 1], True),
        ([5, 4, 1, 2, 1.5], False),
        ([5, 2, 1.002, 1.001, 1], False),
        ([1], False),
        (["high", "low"], False),
    ],
)
def test_a_network_is_undertrained_if_its_loss_was_still_falling(losses, is_falling):
    settled = [{"network": "sbp", "validation_loss": loss} for loss in (0.2, 0.1, 0.15)]
    history = settled + [{"network": "dbp", "validation_loss": loss} for loss in losses]
    assert was_still_falling(history) == is_falling
