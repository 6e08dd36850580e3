"""Poon and Zhang 2005: pressure from the arrival time's ratio to its value at the calibration."""

from pathlib import Path

import numpy as np

from bpbench.arrays import Samples, derived_map, with_map
from bpbench.models.protocol import Cost, Examples, FitReport, FitSettings, Inputs, Workload
from bpbench.segmentation.spec import InputSpec

_STIFFENING_PER_MMHG = 0.031


class Equations:
    """Nothing is trained, so nothing is stored."""

    def __init__(self, spec: InputSpec | None) -> None: ...

    def parameters(self) -> int:
        return 0

    def fit(self, train: Examples, validation: Examples, settings: FitSettings) -> FitReport:
        return FitReport(0.0, 0)

    def forecast(self, sample: Examples, workload: Workload, settings: FitSettings) -> Cost:
        return Cost(0, 0.0, 0.0)

    def predict(self, inputs: Inputs) -> Samples:
        then = inputs.calibration
        assert then
        before_s, now_s = (np.where(t > 0, t, np.nan) for t in (then.inputs.pat_s, inputs.pat_s))
        ratio = before_s / now_s
        pulse = (then.bp[:, 0] - then.bp[:, 1]) * ratio**2
        dbp = derived_map(then.bp) + 2 / _STIFFENING_PER_MMHG * np.log(ratio) - pulse / 3
        return with_map(np.column_stack([dbp + pulse, dbp])).astype(np.float32)

    def finetuned(self, calibration: Examples, seed: int) -> None: ...

    def save(self, folder: Path) -> None: ...

    def load(self, folder: Path) -> None: ...
