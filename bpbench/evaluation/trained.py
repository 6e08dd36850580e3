"""Finds a trained model for someone who wants to use it."""

from pathlib import Path
from typing import Final

from bpbench.console import log
from bpbench.errors import UsageError, did_you_mean
from bpbench.storage.runs import RunInfo, list_runs, model_folder, run_folder
from bpbench.storage.workspace import Workspace

_BUDGET_RANK: Final = {None: 0, "quick": 0, "standard": 1, "paper": 2}


def _preference(run: RunInfo) -> tuple[object, ...]:
    """Never by score: the test set has no say in the choice of a model."""
    return not run.dataset.simulated, not run.cut_short, _BUDGET_RANK[run.budget], run.created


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
    runs = [
        run
        for run in list_runs(workspace)
        if (run_folder(workspace, run.fingerprint) / "model").is_dir()
        and dataset in (None, run.dataset.name)
    ]
    found = [run for run in runs if name_or_path in (run.model, run.fingerprint)]
    if found:
        run = max(found, key=_preference)
        data = run.dataset.name + (", simulated" if run.dataset.simulated else "")
        log(f"Using {run.model} from run {run.fingerprint} ({data}; {run.protocol} protocol).")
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
