"""What a run records about when, where and with what it was made."""

import platform
import sys
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, Final

from bpbench.models.neural.devices import usable_gpus
from bpbench.splitting.split_file import store_split
from bpbench.splitting.splits import Split, calibration_remarks, suite_departures
from bpbench.storage.runs import RunInfo, now
from bpbench.version import __version__

_ALWAYS: Final = ("numpy", "scipy", "numba", "h5py")
_IF_LOADED: Final = {
    "keras": "keras",
    "tensorflow": "tensorflow",
    "jax": "jax",
    "sklearn": "scikit-learn",
}
_GPU_LIBRARIES: Final = {"tensorflow", "jax", "torch", "cupy", "xgboost", "lightgbm", "catboost"}


def _versions() -> dict[str, str]:
    versions = {"bpbench": __version__, "python": platform.python_version()}
    loaded = [package for module, package in _IF_LOADED.items() if module in sys.modules]
    for package in (*_ALWAYS, *loaded):
        try:
            versions[package] = version(package)
        except PackageNotFoundError:
            # tensorflow-cpu and its kin install the same module under another name.
            versions[package] = getattr(sys.modules.get(package), "__version__", "unknown")
    return versions


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or "unknown processor")


def unreported_device(may_use_gpu: bool) -> str:
    """Say what a model trained on, if its `FitReport` did not. Ask after the training."""
    could_use_gpu = may_use_gpu and sys.modules.keys() & _GPU_LIBRARIES and usable_gpus()
    return "not reported" if could_use_gpu else "CPU"


def provenance(backend: str, threads: int, device: str = "CPU") -> dict[str, Any]:
    return {
        "versions": _versions(),
        "hardware": f"{_processor()} ({platform.system()} {platform.machine()})",
        "device": device,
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
        split_settings=split.content(),
        seed=split.settings.seed,
        fold=fold,
        folds=split.settings.folds,
        audit=store_split(split)["audit"],
        created=now(),
        remarks=suite_departures(split) + calibration_remarks(split),
    )
