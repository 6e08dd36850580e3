"""A training's place, kept on disk so that a killed job loses little."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bpbench.console import log
from bpbench.storage.checksummed import DamagedFileError, check_hdf5, read_hdf5, write_hdf5


@dataclass
class Progress:
    step: int = 0
    spent_s: float = 0.0
    loss_sum: float = 0.0
    """Since the last check."""
    best_loss: float | None = None
    checks_since_best: int = 0
    finished: bool = False
    cut_short: bool = False
    history: list[dict[str, float | str]] = field(default_factory=list)


@dataclass
class Checkpoint:
    progress: Progress
    arrays: dict[str, list[NDArray[Any]]]


def write_checkpoint(path: Path, key: str, checkpoint: Checkpoint) -> None:
    with write_hdf5(path, "checkpoint") as file:
        file.attrs["key"] = key
        file["progress"] = json.dumps(asdict(checkpoint.progress))
        for name, arrays in checkpoint.arrays.items():
            group = file.create_group(f"arrays/{name}")
            for number, array in enumerate(arrays):
                group[str(number)] = array


def read_checkpoint(path: Path, key: str) -> Checkpoint | None:
    """None unless it is whole, and was left by the same training."""
    try:
        check_hdf5(path)
        with read_hdf5(path, "checkpoint") as file:
            if file.attrs["key"] != key:
                return None
            arrays = {
                name: [np.asarray(group[str(number)]) for number in range(len(group))]
                for name, group in file["arrays"].items()
            }
            return Checkpoint(Progress(**json.loads(file["progress"][()])), arrays)
    except FileNotFoundError:
        return None
    except DamagedFileError:
        log(f"{path} is damaged, so this network's training starts again.")
        return None
