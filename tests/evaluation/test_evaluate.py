import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from importlib.util import find_spec

import h5py
import numpy as np
import pytest

from bpbench.errors import UsageError
from bpbench.evaluation.example_sources import open_source
from bpbench.evaluation.inference import part_windows
from bpbench.evaluation.jobs import TrainingOptions
from bpbench.evaluation.stage import evaluate, models_to_evaluate
from bpbench.execution.tasks import Execution, Shard
from bpbench.leaderboard.query import find_model
from bpbench.models.protocol import Calibration, Inputs
from bpbench.models.registry import Entry, load_registry
from bpbench.models.saved import load_model
from bpbench.sources.simulator import write_cohort
from bpbench.splitting.assignment import Part
from bpbench.splitting.protocols import SplitSettings, split_settings
from bpbench.splitting.splits import make_split
from bpbench.storage.datasets import open_dataset
from bpbench.storage.runs import list_runs, read_predictions
from bpbench.storage.segments import read_segments
from bpbench.storage.workspace import Workspace
from tests.support.cli import bpbench, bpbench_json, command

BASELINES = {"mean", "heart-rate", "pat"}


@pytest.fixture
def run(own_registry):
    def run(root, models, settings=None, execution=None, **options):
        split = make_split(open_dataset(Workspace(root)), settings or SplitSettings())
        registry = load_registry([own_registry])
        entries = models_to_evaluate(registry, models, split.settings.protocol, split.datasets)
        return evaluate([split], entries, TrainingOptions(**options), execution or Execution())

    return run


def stored(root):
    workspace = Workspace(root)
    return {
        run.fingerprint: read_predictions(workspace, run.fingerprint)
        for run in list_runs(workspace)
    }


def assert_same_predictions(one, other):
    assert one
    assert one.keys() == other.keys()
    for name in one:
        np.testing.assert_array_equal(one[name].predicted, other[name].predicted)


def raise_labels(root, settings, part):
    """Add 30 mmHg to the labels of a part's windows, and of the segments centred in them."""
    dataset = open_dataset(Workspace(root))
    key = part_windows(make_split(dataset, settings).testing(0), part).key
    for shard in range(len(dataset.shards)):
        rows, windows = dataset.shard(shard).kept()
        with h5py.File(dataset.shard_path(shard), "r+") as file:
            file["windows/labels"][rows[np.isin(windows.key, key)]] += 30
    for manifest in dataset.workspace.segments.glob("*/segments.json"):
        for path in read_segments(manifest.parent).shards:
            with h5py.File(path, "r+") as file:
                file["segments/y"][:] += 30 * np.isin(file["segments/key"][:], key)[:, None]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("protocol", "calibration", "models"),
    [
        ("subject", "offset", ["linear", "long"]),
        (
            "calibrated",
            "offset",
            ["linear", "long", "paired", "poon2005", "bpbench2026-calibrated"],
        ),
        pytest.param(
            "calibrated", "finetune", ["linear", "long", "network"], marks=pytest.mark.late
        ),
        ("temporal", "offset", ["linear", "long", "paired"]),
        ("random", "offset", ["linear", "long"]),
    ],
)
def test_changing_the_test_labels_changes_no_prediction(
    work, run, own_registry, protocol, calibration, models, request
):
    if "network" in models:
        request.getfixturevalue("unisolated")
    settings, changed = SplitSettings(protocol), shutil.copytree(work, work.with_name("changed"))
    for spec in filter(
        None, (entry.input for entry in load_registry([own_registry]).select(models))
    ):
        open_source(open_dataset(Workspace(changed)), spec)
    raise_labels(changed, settings, Part.TEST)
    for root in (work, changed):
        done = run(root, models, settings, budget="paper", calibration=calibration)
        assert not done.outcome.failed
    before, after = stored(work), stored(changed)
    assert_same_predictions(before, after)
    for name in before:
        np.testing.assert_allclose(after[name].reference - before[name].reference, 30, atol=1e-3)


@pytest.mark.slow
def test_a_model_that_takes_the_calibration_gets_no_offset_and_its_intervals_travel(
    work, own_registry, tmp_path
):
    flags = ["--registry", own_registry, "--model", "paired"]
    assert (
        "calibrated or temporal" in bpbench("evaluate", *flags, workspace=work, exit_code=2).stderr
    )
    flags += ["--protocol", "calibrated"]
    rows = {row["model"]: row for row in bpbench_json("evaluate", *flags, workspace=work)}
    own = rows["paired"]
    assert (own["calibration"], rows["hold"]["sbp"]["interval"]) == ("input", None)

    bpbench("export", "--what", "segments", *flags, "--output", tmp_path / "s.npz", workspace=work)
    saved, run = np.load(tmp_path / "s.npz"), own["runs"][0]["fingerprint"]
    test = {name: saved[name][saved["part"] == "test"] for name in saved}
    now, then = (
        Inputs(*(test[of + name] for name in ("x", "rr_s", "hr", "pat_s")))
        for of in ("", "calibration_")
    )
    known = Calibration(test["calibration_y"], test["since_calibration_s"], then)
    model = load_model(work / "runs" / run / "model", [own_registry])[1]
    answers, found = model.predict(replace(now, calibration=known)), stored(work)[run]
    np.testing.assert_allclose(found.predicted[:, :2], answers[:, :2], atol=1e-3)

    held = np.abs(found.predicted - found.reference)[:, 0] <= 10
    share = np.mean([held[found.subject == each].mean() for each in range(len(found.subjects))])
    assert 0 < share < 1
    assert own["sbp"]["interval"] == pytest.approx({"coverage": share, "width": 20})
    bpbench("export", "--what", "results", "--output", tmp_path / "r.zip", workspace=work)
    theirs = bpbench_json("leaderboard", "--results", tmp_path / "r.zip", workspace=tmp_path)
    assert [row["sbp"]["interval"] for row in theirs] == [
        r["sbp"]["interval"] for r in rows.values()
    ]
    assert f"contained {share:.0%} of SBPs" in " ".join(
        bpbench("leaderboard", workspace=work).stdout.split()
    )


@pytest.mark.slow
def test_changing_the_calibration_labels_moves_all_but_the_mean(work, run):
    settings, changed = SplitSettings("calibrated"), shutil.copytree(work, work.with_name("other"))
    raise_labels(changed, settings, Part.CALIBRATION)
    runs = run(work, ["linear"], settings).runs
    run(changed, ["linear"], settings)
    before, after = stored(work), stored(changed)
    moved = {
        each.model: np.median(
            after[each.fingerprint].predicted - before[each.fingerprint].predicted
        )
        for each in runs
    }
    assert 0 < moved.pop("hold-shrunk") <= 30.001
    expected = {"mean": 0, "hold": 30, "heart-rate": 30, "pat": 30, "linear": 30}
    assert moved == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("protocol", ["subject", "calibrated", "temporal", "random"])
def test_the_baselines_that_apply_always_run_with_no_budget(work, run, protocol):
    runs = run(work, ["linear"], SplitSettings(protocol)).runs
    naive = {
        "calibrated": {"hold", "hold-shrunk"},
        "temporal": {"hold", "subject-mean"},
        "random": {"subject-mean", "nearest-label"},
    }
    baselines = BASELINES | naive.get(protocol, set())
    budgets = dict.fromkeys(baselines) | {"linear": "standard"}
    assert {each.model: each.budget for each in runs} == budgets


@pytest.mark.slow
def test_a_second_identical_command_does_no_work(work, own_registry, fits):
    flags = [
        "--model",
        "linear",
        "--registry",
        own_registry,
        "--folds",
        2,
        "--seed",
        1,
        "--seed",
        2,
    ]
    rows = bpbench_json("evaluate", *flags, "--threads", 1, "--budget", "quick", workspace=work)
    written = {path: path.stat().st_mtime_ns for path in work.rglob("*")}
    assert fits() == ["1 quick"] * 4
    assert bpbench_json("evaluate", *flags, "--budget", "quick", workspace=work) == rows
    assert {path: path.stat().st_mtime_ns for path in work.rglob("*")} == written
    assert sorted((row["seed"], row["subjects"]) for row in rows) == [(1, 8)] * 4 + [(2, 8)] * 4
    assert not list((work / "checkpoints").iterdir())


@pytest.mark.slow
def test_one_training_serves_subject_offset_and_finetune(work, run, fits):
    alone, calibrated = shutil.copytree(work, work.with_name("alone")), SplitSettings("calibrated")
    run(work, ["linear"])
    run(work, ["linear"], calibrated)
    run(work, ["linear"], calibrated, calibration="finetune")
    assert len(fits()) == 1
    run(alone, ["linear"], calibrated, calibration="finetune")
    assert_same_predictions(stored(alone), {name: stored(work)[name] for name in stored(alone)})
    run(work, ["linear"], budget="quick")
    run(work, ["linear"], SplitSettings("temporal"))
    assert len(fits()) == 4


@pytest.mark.slow
def test_a_run_that_was_cut_short_is_never_served_as_a_whole_one(work, run, fits):
    def cut_short(**options):
        return run(work, ["linear"], **options).runs[-1].cut_short

    assert [cut_short(max_minutes=1), cut_short(max_minutes=1), len(fits())] == [True, True, 1]
    assert [cut_short(max_minutes=2), len(fits())] == [True, 2]
    assert [cut_short(), len(fits())] == [False, 3]
    assert [cut_short(max_minutes=5), len(fits())] == [False, 3]


@pytest.mark.slow
def test_failing_models_are_named_and_the_rest_are_printed(work, own_registry):
    models = ["--model", "raises,dies,diverges", "--model", "linear", "--registry", own_registry]
    done = bpbench("evaluate", *models, workspace=work, exit_code=1)
    for cause in ("a fault of the model", "exited with code 3", "it diverged"):
        assert cause in done.stderr
    assert all(f"{name} (subject, seed 0):" in done.stderr for name in ("raises", "dies"))
    assert "linear" in done.stdout
    assert {run.model for run in list_runs(Workspace(work))} == BASELINES | {"linear"}


@pytest.mark.parametrize(
    "spec", [{"seconds": 2}, {"seconds": 10}, {"seconds": 90}, {"mode": "beatpair"}]
)
def test_a_constant_with_an_offset_is_hold_for_any_input(work, spec):
    mean, hold = load_registry().select(["mean", "hold"])
    constant = Entry(name="constant", kind="baseline", builder=mean.builder, input=spec)
    split = make_split(
        open_dataset(Workspace(work)), split_settings(protocol="calibrated", calibration_s=5)
    )
    offset, held = (
        read_predictions(Workspace(work), each.fingerprint)
        for each in evaluate([split], [constant, hold], TrainingOptions(), Execution()).runs
    )
    assert offset.answered.mean() > 0.95
    np.testing.assert_array_equal(offset.predicted, held.predicted)


@pytest.mark.slow
def test_training_seeds_share_a_split_and_a_row_and_each_can_be_exported(work, own_registry, fits):
    flags = ["--model", "linear", "--registry", own_registry]
    alone = bpbench_json("evaluate", *flags, workspace=work)
    seeds = ["--train-seed", 0, "--train-seed", 7]
    rows = bpbench_json("evaluate", *flags, *seeds, workspace=work)
    assert len(fits()) == 2 and len(rows) == len(alone)
    (one,), (both,) = ([row for row in each if row["model"] == "linear"] for each in (alone, rows))
    first, second = both["sbp"]["subject_mae_by_training"]
    assert (both["train_seeds"], both["split"]) == ([0, 7], one["split"])
    assert first == one["sbp"]["subject_mae"] != second
    export = ["export", "--what", "predictions", "--model", "linear", "--train-seed"]
    assert len({bpbench(*export, seed, workspace=work).stdout for seed in (0, 7)}) == 2


def test_all_names_every_model_that_applies():
    registry = load_registry()
    names = {entry.name for entry in models_to_evaluate(registry, ["all"], "subject")}
    assert names == {entry.name for entry in registry.entries if not entry.calibration} - {
        "hold",
        "hold-shrunk",
        "subject-mean",
        "nearest-label",
    }


@pytest.mark.slow
def test_shards_and_workers_give_the_same_runs_as_one_process(work, run, fits):
    sharded, pooled = (shutil.copytree(work, work.with_name(name)) for name in "ab")
    shutil.rmtree(sharded / "segments")
    settings = SplitSettings(folds=3)
    for index in range(2):
        assert not run(sharded, ["linear"], settings, Execution(1, Shard(index, 2))).runs
        assert len(fits()) == [2, 3][index]
    assert run(sharded, ["linear"], settings).outcome.ran == 0
    run(pooled, ["linear"], settings, Execution(jobs=2))
    run(work, ["linear"], settings)
    assert_same_predictions(stored(work), stored(sharded))
    assert_same_predictions(stored(work), stored(pooled))


@pytest.mark.slow
def test_two_identical_commands_at_once_both_succeed(work, own_registry):
    flags = ["--model", "linear", "--registry", own_registry, "--folds", 3, "--json"]
    both = [
        subprocess.Popen(command("evaluate", *flags, workspace=work), stdout=subprocess.PIPE)
        for _ in range(2)
    ]
    one, other = (process.communicate(timeout=300)[0] for process in both)
    assert [process.returncode for process in both] == [0, 0]
    assert one == other
    assert len(list((work / "runs").iterdir())) == 12


@pytest.mark.slow
def test_the_parent_never_loads_keras(work, own_registry):
    script = (
        "import sys, atexit; from bpbench.cli.main import main;"
        "atexit.register(lambda: print('keras' in sys.modules)); main()"
    )
    flags = ["--model", "network", "--registry", own_registry, "--budget", "paper", "--jobs", 1]
    arguments = map(str, ["evaluate", *flags, "--workspace", work])
    printed = subprocess.check_output([sys.executable, "-c", script, *arguments], text=True)
    assert "network" in printed
    assert printed.endswith("False\n")


@pytest.mark.slow
def test_a_test_dataset_is_tested_whole_and_must_hold_other_people(work, own_registry, tmp_path):
    write_cohort(tmp_path / "more", subjects=10, minutes=2, seed=5)
    (tmp_path / "new.txt").write_text("sim009\nsim010\n")
    source = ["curate", "--db", "local", "--from", tmp_path / "more"]
    bpbench(*source, "--name", "new", "--records", tmp_path / "new.txt", workspace=work)
    flags = ["--model", "linear", "--registry", own_registry, "--dataset", "local"]
    rows = bpbench_json("evaluate", *flags, "--test-dataset", "new", workspace=work)
    kept = open_dataset(Workspace(work), "new").windows_kept
    assert {(row["subjects"], row["windows"]) for row in rows} == {(2, kept)}
    done = bpbench("evaluate", *flags, "--test-dataset", "local", workspace=work, exit_code=2)
    assert "share subjects: sim001" in done.stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--model", "kamanditya2023"], "Did you mean 'kamanditya2024'"),
        (["--model", "hold"], "Use --protocol calibrated"),
        (["--budget", "quik"], "Did you mean 'quick'"),
        (["--max-minutes", "nan"], "above 0"),
        (["--calibration", "finetune"], "Add --protocol calibrated"),
        (["--cuff-error", "5"], "leave out --cuff-error"),
        (["--protocol", "calibrated", "--cuff-error", "nan"], "--cuff-error cannot be nan"),
        (["--protocol", "calibrated", "--recalibrate-min", "1"], "leaves nothing to test"),
        (["--protocol", "calibrated", "--calibration-gap-s", "999"], "leave nothing to test"),
        (["--train-seed", "-1"], "cannot be a seed"),
    ],
)
def test_wrong_flags_are_refused_before_any_work(work, flags, message):
    assert message in bpbench("evaluate", *flags, workspace=work, exit_code=2).stderr
    assert not (work / "runs").exists()


@pytest.mark.slow
def test_a_trained_model_is_found_by_name_run_or_path_and_never_by_score(work, run):
    workspace = Workspace(work)
    whole = run(work, ["linear"]).runs[-1]
    quick = run(work, ["linear"], budget="quick").runs[-1]
    run(work, ["linear"], budget="paper", max_minutes=1)
    assert find_model(workspace, "linear") == work / "runs" / whole.fingerprint / "model"
    folder = find_model(workspace, quick.fingerprint)
    assert find_model(workspace, str(folder.parent)) == find_model(workspace, str(folder)) == folder
    with pytest.raises(UsageError, match="Did you mean 'linear'"):
        find_model(workspace, "linea")


def test_the_entry_and_not_its_name_makes_a_baseline_repeat_the_reading(work):
    hold = load_registry().get("hold")
    entries = [hold, hold.model_copy(update={"name": "renamed"}), load_registry().get("mean")]
    split = make_split(open_dataset(Workspace(work)), SplitSettings("calibrated"))
    held, renamed, mean = (
        read_predictions(Workspace(work), each.fingerprint).predicted.tolist()
        for each in evaluate([split], entries, TrainingOptions(), Execution()).runs
    )
    assert held == renamed != mean


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("jax"), reason="jax is not installed")
def test_a_registry_model_learns_under_jax_and_predicts_under_tensorflow(work, curated):
    shorter = "from bpbench.models.budgets import EXAMPLES; EXAMPLES['quick'] = 8_000"
    program = [sys.executable, "-c", f"{shorter}; from bpbench.cli.main import main; main()"]
    flags = ["--model", "kamanditya2024", "--budget", "quick", "--protocol", "random", "--json"]
    its_own, tensorflow = (os.environ | {"BPBENCH_BACKEND": name} for name in ("", "tensorflow"))
    line = [*program, "evaluate", *flags, "--workspace", work]
    rows = {row["model"]: row for row in json.loads(subprocess.check_output(line, env=its_own))}
    assert rows["kamanditya2024"]["runs"][0]["backend"] == "jax"
    assert rows["kamanditya2024"]["sbp"]["mae"] < 0.6 * rows["mean"]["sbp"]["mae"]

    record = curated.parent / "records/sim001"
    by_jax, by_tensorflow = (
        [row["sbp"] for row in bpbench_json("predict", record, workspace=work, env=environ)]
        for environ in (its_own, tensorflow)
    )
    assert any(by_jax) and by_tensorflow == pytest.approx(by_jax, abs=0.2)
