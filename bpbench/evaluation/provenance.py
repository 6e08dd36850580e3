"""What a run records about when, where and with what it was made."""

import platform
import sys
from dataclasses import replace
from datetime import UTC, datetime
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, Final

from bpbench.models.neural.devices import usable_gpus
from bpbench.splitting.split_file import store_split
from bpbench.splitting.splits import Split, suite_departures
from bpbench.storage.checksummed import read_json, write_json
from bpbench.storage.runs import RunInfo, latest_folds, list_runs, run_folder
from bpbench.storage.workspace import Workspace
from bpbench.version import __version__

_ALWAYS: Final = ("numpy", "scipy", "numba", "h5py")
_IF_LOADED: Final = {
    "keras": "keras",
    "tensorflow": "tensorflow",
    "jax": "jax",
    "sklearn": "scikit-learn",
}


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="microseconds")


def _versions() -> dict[str, str]:
    found = {"bpbench": __version__, "python": platform.python_version()}
    loaded = [package for module, package in _IF_LOADED.items() if module in sys.modules]
    for package in (*_ALWAYS, *loaded):
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            # tensorflow-cpu and its kin install the same module under another name.
            found[package] = getattr(sys.modules.get(package), "__version__", "unknown")
    return found


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or "unknown processor")


def provenance(backend: str, threads: int, may_use_gpu: bool = False) -> dict[str, Any]:
    gpus = usable_gpus() if may_use_gpu else ()
    return {
        "versions": _versions(),
        "hardware": f"{_processor()} ({platform.system()} {platform.machine()})",
        "device": f"GPU ({gpus[0].name})" if gpus else "CPU",
        "backend": backend,
        "threads": threads,
    }


def new_run(fingerprint: str, model: str, kind: str, split: Split, fold: int) -> RunInfo:
    """A run's description, as far as its split gives it."""
    return RunInfo(
        fingerprint=fingerprint,
        model=model,
        kind=kind,
        dataset=split.dataset.info,
        test_dataset=split.test_dataset.info if split.test_dataset else None,
        protocol=split.settings.protocol,
        split=split.fingerprint,
        split_settings=split.settings.content(),
        seed=split.settings.seed,
        fold=fold,
        folds=split.settings.folds,
        audit=store_split(split)["audit"],
        created=now(),
        remarks=suite_departures(split),
    )


def as_latest(workspace: Workspace, fingerprints: list[str]) -> list[RunInfo]:
    """Return stored runs, and date anew any that a later run has pushed off its board.

    Someone who undoes a change and runs again expects the board to follow.
    """
    stored = {run.fingerprint: run for run in list_runs(workspace)}
    shown = {run.fingerprint for folds in latest_folds(stored.values()) for run in folds}
    for name in fingerprints:
        if name not in shown:
            stored[name] = replace(stored[name], created=now())
            path = run_folder(workspace, name) / "run.json"
            write_json(path, "run", read_json(path, "run") | {"created": stored[name].created})
    return [stored[name] for name in fingerprints]
