"""Finds the stored runs that a user means: for a board, for an export, or to predict with."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from bpbench.console import log
from bpbench.errors import BpbenchError, UsageError, check_choice, did_you_mean
from bpbench.experiment.build import build_experiment
from bpbench.experiment.datasets import current_labels
from bpbench.experiment.settings import Experiment
from bpbench.leaderboard.board import BASELINE_KINDS
from bpbench.leaderboard.groups import SubjectGroups, read_groups
from bpbench.leaderboard.scored import subjects_tested
from bpbench.models.protocol import BUDGETS
from bpbench.spelling import flag
from bpbench.splitting.protocols import (
    AS_INPUT,
    CALIBRATION_SETTINGS,
    CALIBRATIONS,
    CalibrationPlan,
    SplitSettings,
    check_seed,
)
from bpbench.splitting.splits import Split
from bpbench.storage.datasets import Dataset, dataset_names, is_replaced, open_dataset
from bpbench.storage.runs import Folds, RunInfo, latest_folds, list_runs, model_folder, run_folder
from bpbench.storage.splits import read_split
from bpbench.storage.workspace import Workspace


def _facts(run: RunInfo) -> dict[str, Any]:
    return run.split_settings | {
        "dataset": run.dataset.fingerprint,
        "test_dataset": run.test_dataset and run.test_dataset.fingerprint,
        "split": run.test_split,
        "on": run.on,
    }


def dataset_fingerprints(workspace: Workspace, name: str) -> list[str]:
    """What the name stands for now; or, once its dataset is gone, what it stood for."""
    if name in dataset_names(workspace):
        return [open_dataset(workspace, name).fingerprint]
    used = [
        info for run in list_runs(workspace) for info in (run.dataset, run.test_dataset) if info
    ]
    if fingerprints := [info.fingerprint for info in used if info.name == name]:
        return fingerprints
    known = sorted({*dataset_names(workspace), *(info.name for info in used)})
    raise UsageError(
        f"no dataset named '{name}'.{did_you_mean(name, known)}",
        f"The workspace has: {', '.join(known) or 'none'}.",
    )


def run_filters(
    workspace: Workspace, dataset: str | None, given: Mapping[str, Any], every_protocol: bool
) -> dict[str, list[Any]]:
    """Turn the settings that choose a split into filters. One that is not given allows any value.

    The exception is `on`, so runs on the validation part are shown only when they are asked for.
    A suite allows only its first protocol, unless `every_protocol` is set or another is given.
    """
    wanted: dict[str, list[Any]] = {"on": [Experiment(on=given.get("on", "test")).on]}
    if "calibration" in given:
        check_choice("calibration", given["calibration"], CALIBRATIONS)
    if "suite" in given:
        settings = {name: value for name, value in given.items() if name != "calibration"}
        experiment = build_experiment(settings, stored_in=workspace)
        wanted["suite"] = current_labels(workspace, experiment)
        if not every_protocol:
            wanted["protocol"] = experiment.protocols
    for name in ("protocol", "folds"):
        if name in given:
            wanted[name] = [SplitSettings(**{name: given[name]}).content()[name]]
    if "seed" in given:
        wanted["seed"] = list(map(check_seed, given["seed"]))
    for name in given.keys() & CALIBRATION_SETTINGS:
        wanted[name] = [CalibrationPlan(**{name: given[name]}).content().get(name)]
    if "split" in given:
        wanted["split"] = [read_split(given["split"])["fingerprint"]]
    for key, dataset_name in (("dataset", dataset), ("test_dataset", given.get("test_dataset"))):
        if dataset_name is not None and (key == "dataset" or wanted["on"] == ["test"]):
            wanted[key] = dataset_fingerprints(workspace, dataset_name)
    return wanted


def matching_runs(
    stored: Sequence[RunInfo],
    wanted: Mapping[str, Sequence[Any]],
    budget: str | None,
    calibration: str | None,
) -> list[RunInfo]:
    """`wanted` lists allowed values, by split setting, `dataset`, `test_dataset` or `split`."""
    runs = [
        run
        for run in stored
        if all(_facts(run).get(name) in values for name, values in wanted.items())
        and (not calibration or run.protocol == "calibrated")
    ]
    budgeted = [
        run
        for run in runs
        if run.budget and budget in (None, run.budget)
        if calibration is None or run.calibration in (calibration, AS_INPUT)
    ]
    # A split on which other budgets were run has nothing to show for this one.
    emptied = {run.split for run in runs if run.budget} - {run.split for run in budgeted}
    other_method = {"shrunk": "offset", None: ""}.get(calibration, "shrunk")
    baselines = [run for run in runs if not run.budget and run.calibration != other_method]
    return budgeted + [run for run in baselines if run.split not in emptied]


def choose_runs(
    workspace: Workspace,
    wanted: Mapping[str, Sequence[Any]],
    budget: str | None = None,
    calibration: str | None = None,
) -> list[RunInfo]:
    """As `matching_runs`, of a workspace that must have some."""
    stored = list_runs(workspace)
    if not stored:
        raise BpbenchError(
            f"there is no run in {workspace.root}.",
            "Make some with `bpbench evaluate`, or name another --workspace.",
        )
    if not (runs := matching_runs(stored, wanted, budget, calibration)):
        used = {(r.dataset.name, r.dataset.fingerprint, r.protocol, r.seed, r.on) for r in stored}
        have = [
            f"{'an earlier ' if is_replaced(workspace, name, data) else ''}"
            f"{name} {protocol} seed {seed}{' with --on validation' if on == 'validation' else ''}"
            for name, data, protocol, seed, on in sorted(used)
        ]
        raise BpbenchError(
            f"no run matches these flags. The workspace has runs on: {'; '.join(have)}.",
            "Leave out the flags to see every leaderboard, or give the same flags to `bpbench "
            "evaluate`.",
        )
    return runs


def runs_of_models(runs: Sequence[RunInfo], names: Sequence[str]) -> list[RunInfo]:
    """The named models, and the baselines of the splits that they were run on."""
    known = sorted({run.model for run in runs})
    for name in names:
        if name not in known:
            raise UsageError(
                f"no run of a model named '{name}'.{did_you_mean(name, known)}",
                f"These leaderboards have: {', '.join(known)}.",
            )
    splits = {run.split for run in runs if run.model in names}
    return [
        run
        for run in runs
        if run.model in names or (run.kind in BASELINE_KINDS and run.split in splits)
    ]


def groups_for(
    workspace: Workspace, runs: Sequence[RunInfo], path: Path | None
) -> SubjectGroups | None:
    """Read a table of subject groups, and check it against the subjects that the runs tested."""
    if path is None:
        return None
    groups = read_groups(path)
    groups.check_covers(subjects_tested(workspace, runs))
    return groups


def _flags(run: RunInfo) -> str:
    flags = {
        "on": run.split_settings.get("on"),
        "protocol": run.protocol,
        "seed": run.seed,
        "folds": run.folds if run.folds > 1 else None,
        **{name: run.split_settings.get(name) for name in CALIBRATION_SETTINGS},
        "calibration": None if run.calibration == AS_INPUT else run.calibration,
        "test_dataset": run.test_dataset.name if run.test_dataset else None,
        "budget": run.budget,
        "train_seed": None if run.train_seed == run.seed else run.train_seed,
    }
    return " ".join(f"{flag(name)} {value}" for name, value in flags.items() if value is not None)


def _plainness(run: RunInfo) -> tuple[float, float]:
    """Prefer more training subjects, and then a search's winner or else its best trial."""
    is_trial = run.trial and not run.trials
    return run.subset or math.inf, -run.validation_mae.get("sbp", math.inf) if is_trial else 0


def _whole_sets(runs: Sequence[RunInfo]) -> list[Folds]:
    """Those that have every fold, oldest first."""
    whole = [folds for folds in latest_folds(runs) if len(folds) == folds[0].folds]
    return sorted(whole, key=lambda folds: max(run.last_used for run in folds))


def find_runs(
    dataset: Dataset,
    model: str,
    split: Split | None,
    budget: str | None,
    calibration: str | None,
    train_seed: int | None,
) -> Folds:
    """One run per fold. With no `split`: the only one that the model has, or the default one."""
    runs = [
        run
        for run in list_runs(dataset.workspace)
        if run.dataset.fingerprint == dataset.fingerprint
    ]
    model_runs = _whole_sets([run for run in runs if model in (run.model, run.variant)])
    if split is None:
        model_runs = [folds for folds in model_runs if folds[0].on == "test"] or model_runs
    if not model_runs:
        raise UsageError(
            f"dataset '{dataset.name}' has no complete run of a model named '{model}'."
            + did_you_mean(model, {run.model for run in runs} - {model}),
            "Make one with `bpbench evaluate --model NAME`.",
        )
    if split is None and len({folds[0].split for folds in model_runs}) > 1:
        split = Split(dataset, SplitSettings())
    matching = [
        folds
        for folds in model_runs
        if (split is None or folds[0].split == split.fingerprint)
        and (budget is None or folds[0].budget in (None, budget))
        and (calibration is None or folds[0].calibration in (None, calibration, AS_INPUT))
        and (train_seed is None or folds[0].train_seed in (None, train_seed))
    ]
    if not matching:
        choices = "".join(f"\n  {_flags(folds[0])}" for folds in model_runs)
        raise UsageError(f"no run of '{model}' has these flags.", f"It has runs with:{choices}")
    chosen = max(reversed(matching), key=lambda folds: _plainness(folds[0]))
    if len(model_runs) > 1:
        log(f"Using the run of {chosen[0].variant} with {_flags(chosen[0])}.")
    return chosen


def tested_dataset(dataset: Dataset, run: RunInfo) -> Dataset:
    """The dataset whose windows a run of `dataset` answers."""
    if run.test_dataset is None:
        return dataset
    tested = open_dataset(dataset.workspace, run.test_dataset.name)
    if tested.fingerprint != run.test_dataset.fingerprint:
        raise UsageError(
            f"dataset '{tested.name}' has changed since run {run.fingerprint} was tested on it.",
            f"Run `bpbench evaluate --model {run.model} {_flags(run)}` again.",
        )
    return tested


def tested_records(workspace: Workspace, runs: Sequence[RunInfo]) -> dict[str, list[str]]:
    """By split: the record names of the dataset that was tested, unless that is gone."""
    tested = {run.split: (run.test_dataset or run.dataset).fingerprint for run in runs}
    names = {}
    for name in dataset_names(workspace) if runs else ():
        with suppress(BpbenchError):
            dataset = open_dataset(workspace, name)
            names[dataset.fingerprint] = [record.record for record in dataset.records]
    return {split: names[data] for split, data in tested.items() if data in names}


def _preference(run: RunInfo) -> tuple[object, ...]:
    """Never by test score: the test set has no say in the choice of a model."""
    budget = BUDGETS.index(run.budget or BUDGETS[0])
    return not run.dataset.simulated, not run.cut_short, budget, _plainness(run), run.last_used


def preferred_run(runs: Sequence[RunInfo]) -> RunInfo:
    return max(runs, key=_preference)


def runs_with_a_model(workspace: Workspace) -> list[RunInfo]:
    runs = list_runs(workspace)
    return [run for run in runs if (run_folder(workspace, run.fingerprint) / "model").is_dir()]


def runs_named(runs: Sequence[RunInfo], name: str) -> list[RunInfo]:
    """Keep the runs that a model's name, a row's name or a fingerprint means."""
    return [run for run in runs if name in (run.model, run.variant, run.fingerprint)]


def _at_path(path: Path) -> Path:
    folder = path if path.is_dir() else path.parent
    if (folder / "run.json").exists():
        if not (folder / "model").is_dir():
            raise UsageError(f"the run {folder} holds predictions, and no model.")
        return folder / "model"
    return folder


def find_model(workspace: Workspace, name_or_path: str, dataset: str | None = None) -> Path:
    """The folder of a saved model, given a model's name, a run's fingerprint, or a path.

    Of several runs of one model: on real data, whole, at the largest budget, and then the latest.
    """
    runs = [run for run in runs_with_a_model(workspace) if dataset in (None, run.dataset.name)]
    if named := runs_named(runs, name_or_path):
        run = preferred_run(named)
        data = run.dataset.name + (", simulated" if run.dataset.simulated else "")
        log(f"Using {run.variant} from run {run.fingerprint} ({data}).")
        return model_folder(workspace, run.fingerprint)
    if name_or_path and (path := Path(name_or_path).expanduser()).exists():
        return _at_path(path)
    names = sorted({run.model for run in runs})
    raise UsageError(
        f"no trained model named '{name_or_path}' in {workspace.root}, and no such folder."
        + did_you_mean(name_or_path, names),
        "Train one with `bpbench evaluate --model NAME`."
        + (f" The workspace has: {', '.join(names)}." if names else ""),
    )
