"""The baseline that knows who a person is, and sees none of their signals."""

import time
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import Samples
from bpbench.models.protocol import DEMOGRAPHICS, Examples, FitReport, FitSettings, Inputs
from bpbench.segmentation.spec import InputSpec
from bpbench.storage.checksummed import read_json, write_json

_SWEEP_ROWS = 65_536
_PRIOR_PEOPLE = 1.0
"""The ridge penalty. It matters only where there are hardly more people than coefficients."""


def _table(inputs: Inputs) -> NDArray[np.float64]:
    return np.column_stack([getattr(inputs, name) for name in DEMOGRAPHICS]).astype(np.float64)


class Linear:
    """Least squares on age, sex and BMI, with one row for each person.

    A missing value counts as the training mean.
    """

    def __init__(self, spec: InputSpec | None) -> None:
        self._centre, self._mean = np.zeros(len(DEMOGRAPHICS)), np.full(3, np.nan)
        self._slopes = np.zeros((len(DEMOGRAPHICS), 3))

    def parameters(self) -> int:
        return len(DEMOGRAPHICS) + 1

    def fit(self, train: Examples, validation: Examples, settings: FitSettings) -> FitReport:
        started, sums = time.monotonic(), np.zeros((0, 2, len(DEMOGRAPHICS) + 3))
        for batch in train.sweep(_SWEEP_ROWS):
            person = np.arange(len(batch.y)) + len(sums) if batch.person is None else batch.person
            rows = np.hstack([_table(batch.inputs), batch.y])
            sums = np.pad(sums, [(0, max(person.max() + 1 - len(sums), 0)), (0, 0), (0, 0)])
            np.add.at(sums, person, np.stack([np.nan_to_num(rows), np.isfinite(rows)], 1))
        totals, counts = sums[sums[:, 1, -1] > 0].transpose(1, 0, 2)
        people = totals / np.maximum(counts, 1)
        means = people.sum(axis=0) / np.maximum((counts > 0).sum(axis=0), 1)
        x, y = np.split(np.where(counts > 0, people - means, 0), [len(DEMOGRAPHICS)], axis=1)
        self._centre, self._mean = np.split(means, [len(DEMOGRAPHICS)])
        ridge = np.diag(_PRIOR_PEOPLE * x.var(axis=0) + 1e-9)
        self._slopes = np.linalg.solve(x.T @ x + ridge, x.T @ y)
        return FitReport(time.monotonic() - started, len(train))

    def predict(self, inputs: Inputs) -> Samples:
        x = np.nan_to_num(_table(inputs) - self._centre)
        return np.asarray(self._mean + np.einsum("nf,ft->nt", x, self._slopes), np.float32)

    def finetuned(self, calibration: Examples, seed: int) -> None:
        return None

    def save(self, folder: Path) -> None:
        fitted = {"centre": self._centre, "mean": self._mean, "slopes": self._slopes}
        write_json(folder / "linear.json", "linear", {k: v.tolist() for k, v in fitted.items()})

    def load(self, folder: Path) -> None:
        fitted = read_json(folder / "linear.json", "linear")
        self._centre, self._mean = np.array(fitted["centre"]), np.array(fitted["mean"])
        self._slopes = np.array(fitted["slopes"])
