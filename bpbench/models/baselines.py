"""What a model has to beat: a constant, and a straight line in one measurement."""

import time
from pathlib import Path
from typing import Literal

import numpy as np

from bpbench.arrays import Samples
from bpbench.models.protocol import Examples, FitReport, FitSettings, Inputs
from bpbench.segmentation.spec import InputSpec
from bpbench.storage.checksummed import read_json, write_json

_SWEEP_ROWS = 65_536


class Mean:
    """The mean of the training labels."""

    def __init__(self, spec: InputSpec | None) -> None:
        self._mean = np.full(3, np.nan, np.float32)

    def parameters(self) -> int:
        return 1

    def fit(self, train: Examples, validation: Examples, settings: FitSettings) -> FitReport:
        started = time.monotonic()
        self._mean = np.asarray(train.label_moments()[0], np.float32)
        return FitReport(time.monotonic() - started, len(train))

    def predict(self, inputs: Inputs) -> Samples:
        return np.tile(self._mean, (len(inputs.hr_bpm), 1))

    def finetuned(self, calibration: Examples, seed: int) -> None:
        return None

    def save(self, folder: Path) -> None:
        write_json(folder / "mean.json", "mean", {"mean": self._mean.tolist()})

    def load(self, folder: Path) -> None:
        self._mean = np.array(read_json(folder / "mean.json", "mean")["mean"], np.float32)


class Line:
    """Least squares on one measurement. It gives no answer where that is missing.

    For a calibration, the slope is that within people. Between them it would mostly follow their
    monitors' delays.
    """

    def __init__(self, spec: InputSpec | None, measurement: Literal["hr_bpm", "pat_s"]) -> None:
        self._measurement = measurement
        self._line: list[list[float]] | None = None
        """Intercepts and slopes; None if no training window had the measurement."""

    def parameters(self) -> int:
        return 2

    def fit(self, train: Examples, validation: Examples, settings: FitSettings) -> FitReport:
        started = time.monotonic()
        # For each group: the sums of 1, x and y, and of those times x.
        sums = np.zeros((0, 2, 5))
        for batch in train.sweep(_SWEEP_ROWS):
            value = getattr(batch.inputs, self._measurement).astype(np.float64)
            rows = np.column_stack([np.ones_like(value), value, batch.y])
            group = batch.person if settings.changes_only else None
            group = np.zeros(len(rows), np.int64) if group is None else group
            sums = np.pad(sums, [(0, max(group.max() + 1 - len(sums), 0)), (0, 0), (0, 0)])
            known = np.isfinite(rows).all(axis=1)
            np.add.at(sums, group[known], rows[known, :2, None] * rows[known, None])
        plain, products = sums[sums[:, 0, 0] > 0].transpose(1, 0, 2)
        count = int(plain[:, 0].sum())
        if count:
            centred = (products - plain * plain[:, 1:2] / plain[:, :1]).sum(axis=0)
            varies = centred[1] > 1e-9 * products[:, 1].sum()
            slope = centred[2:] / centred[1] if varies else np.zeros(3)
            means = plain.sum(axis=0) / count
            self._line = [(means[2:] - slope * means[1]).tolist(), slope.tolist()]
        return FitReport(time.monotonic() - started, count)

    def predict(self, inputs: Inputs) -> Samples:
        intercept, slope = np.array(self._line) if self._line else np.full((2, 3), np.nan)
        return (intercept + getattr(inputs, self._measurement)[:, None] * slope).astype(np.float32)

    def finetuned(self, calibration: Examples, seed: int) -> None:
        return None

    def save(self, folder: Path) -> None:
        write_json(folder / "line.json", "line", {"line": self._line})

    def load(self, folder: Path) -> None:
        self._line = read_json(folder / "line.json", "line")["line"]
