"""Choosing the stored runs that a leaderboard shows."""

from collections.abc import Mapping, Sequence
from typing import Any

from bpbench.errors import BpbenchError, UsageError, did_you_mean
from bpbench.evaluation.board import BASELINE_KINDS
from bpbench.storage.datasets import dataset_names, open_dataset
from bpbench.storage.runs import RunInfo, list_runs
from bpbench.storage.workspace import Workspace


def _facts(run: RunInfo) -> dict[str, Any]:
    return run.split_settings | {
        "dataset": run.dataset.fingerprint,
        "test_dataset": run.test_dataset and run.test_dataset.fingerprint,
        "split": run.split,
    }


def dataset_fingerprints(workspace: Workspace, name: str) -> list[str]:
    """What the name stands for now; or, once its dataset is gone, what it stood for."""
    if name in dataset_names(workspace):
        return [open_dataset(workspace, name).fingerprint]
    used = [
        info for run in list_runs(workspace) for info in (run.dataset, run.test_dataset) if info
    ]
    if found := [info.fingerprint for info in used if info.name == name]:
        return found
    known = sorted({*dataset_names(workspace), *(info.name for info in used)})
    raise UsageError(
        f"no dataset named '{name}'.{did_you_mean(name, known)}",
        f"The workspace has: {', '.join(known) or 'none'}.",
    )


def choose_runs(
    workspace: Workspace,
    wanted: Mapping[str, Sequence[Any]],
    budget: str | None = None,
    calibration: str | None = None,
) -> list[RunInfo]:
    """`wanted` lists allowed values, by split setting, `dataset`, `test_dataset` or `split`."""
    stored = list_runs(workspace)
    if not stored:
        raise BpbenchError(
            f"there is no run in {workspace.root}.",
            "Make some with `bpbench evaluate`, or name another --workspace.",
        )
    runs = [
        run
        for run in stored
        if all(_facts(run).get(name) in values for name, values in wanted.items())
        and (not calibration or run.protocol == "calibrated")
    ]
    budgeted = [
        run
        for run in runs
        if run.budget and budget in (None, run.budget) and calibration in (None, run.calibration)
    ]
    # A split on which other budgets were run has nothing to show for this one.
    emptied = {run.split for run in runs if run.budget} - {run.split for run in budgeted}
    runs = budgeted + [run for run in runs if not run.budget and run.split not in emptied]
    if not runs:
        have = sorted({f"{run.dataset.name} {run.protocol} seed {run.seed}" for run in stored})
        raise BpbenchError(
            f"no run matches these flags. The workspace has runs on: {'; '.join(have)}.",
            "Leave flags out to see every board, or give the same ones to `bpbench evaluate`.",
        )
    return runs


def choose_models(runs: Sequence[RunInfo], names: Sequence[str]) -> list[RunInfo]:
    """The named models, and the baselines of the splits that they were run on."""
    known = sorted({run.model for run in runs})
    for name in names:
        if name not in known:
            raise UsageError(
                f"no run of a model named '{name}'.{did_you_mean(name, known)}",
                f"These boards have: {', '.join(known)}.",
            )
    splits = {run.split for run in runs if run.model in names}
    return [
        run
        for run in runs
        if run.model in names or (run.kind in BASELINE_KINDS and run.split in splits)
    ]
