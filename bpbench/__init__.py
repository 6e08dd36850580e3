"""Curate ICU waveforms and benchmark cuffless blood-pressure models."""

from importlib import import_module
from typing import TYPE_CHECKING

from bpbench.errors import BpbenchError
from bpbench.version import __version__

__all__ = [
    "Arrays",
    "BpbenchError",
    "Dataset",
    "Split",
    "TrainedModel",
    "__version__",
    "curate",
    "load_model",
    "open_dataset",
    "run",
    "score",
]

if TYPE_CHECKING:
    from bpbench.api import Arrays, Dataset, Split, curate, open_dataset, run, score
    from bpbench.trained_model import TrainedModel, load_model
else:
    # Every command imports this package, and most have no use for the API's libraries.
    def __getattr__(name: str) -> object:
        if name in ("TrainedModel", "load_model"):
            return getattr(import_module("bpbench.trained_model"), name)
        if name in __all__:
            return getattr(import_module("bpbench.api"), name)
        raise AttributeError(f"module 'bpbench' has no attribute '{name}'")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
