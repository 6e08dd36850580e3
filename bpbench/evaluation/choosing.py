"""Finds the stored runs that a user means by a model's name and some flags."""

from collections import defaultdict
from collections.abc import Sequence

from bpbench.console import log
from bpbench.errors import UsageError, did_you_mean
from bpbench.evaluation.splits import Split, SplitSettings
from bpbench.storage.datasets import Dataset, open_dataset
from bpbench.storage.runs import RunInfo, list_runs


def _flags(run: RunInfo) -> str:
    flags = {
        "protocol": run.protocol,
        "seed": run.seed,
        "folds": run.folds if run.folds > 1 else None,
        "calibration-s": run.split_settings["calibration_s"],
        "calibration": run.calibration,
        "test-dataset": run.test_dataset.name if run.test_dataset else None,
        "budget": run.budget,
    }
    return " ".join(f"--{name} {value}" for name, value in flags.items() if value is not None)


def _whole_sets(runs: Sequence[RunInfo]) -> list[list[RunInfo]]:
    """Each set of runs that has every fold, with the latest run of each fold; oldest set first."""
    sets: dict[str, dict[int, RunInfo]] = defaultdict(dict)
    for run in sorted(runs, key=lambda run: run.created):
        sets[run.split + _flags(run)][run.fold] = run
    found = [[folds[fold] for fold in sorted(folds)] for folds in sets.values()]
    whole = [folds for folds in found if len(folds) == folds[0].folds]
    return sorted(whole, key=lambda folds: max(run.created for run in folds))


def find_runs(
    dataset: Dataset, model: str, split: Split | None, budget: str | None, calibration: str | None
) -> list[RunInfo]:
    """One run per fold. With no `split`: the only one that the model has, or the default one."""
    runs = [
        run
        for run in list_runs(dataset.workspace)
        if run.dataset.fingerprint == dataset.fingerprint
    ]
    own = _whole_sets([run for run in runs if run.model == model])
    if not own:
        raise UsageError(
            f"dataset '{dataset.name}' has no whole run of a model named '{model}'."
            + did_you_mean(model, {run.model for run in runs} - {model}),
            "Make one with `bpbench evaluate --model NAME`.",
        )
    if split is None and len({folds[0].split for folds in own}) > 1:
        split = Split(dataset, SplitSettings())
    matching = [
        folds
        for folds in own
        if (split is None or folds[0].split == split.fingerprint)
        and (budget is None or folds[0].budget in (None, budget))
        and (calibration is None or folds[0].calibration in (None, calibration))
    ]
    if not matching:
        choices = "".join(f"\n  {_flags(folds[0])}" for folds in own)
        raise UsageError(f"no run of '{model}' has these flags.", f"It has runs with:{choices}")
    if len(own) > 1:
        log(f"Using the run of {model} with {_flags(matching[-1][0])}.")
    return matching[-1]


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
