"""How much of a calibration to keep as time passes: the `shrunk` method, and `hold-shrunk`.

A model's error at the calibration predicts only a share k of its later error. k is the slope of
the one on the other, in calibrations that are simulated on subjects who are not tested.
docs/evaluation.md gives the method.
"""

from dataclasses import dataclass
from typing import Final

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import WINDOW_S, Indices, Samples, with_map
from bpbench.splitting.assignment import Assignment, Part
from bpbench.splitting.protocols import CalibrationPlan
from bpbench.storage.windows import Windows, join_windows

Table = NDArray[np.float64]

_CALIBRATIONS_EACH: Final = 16
_LATER_WINDOWS_EACH: Final = 256
_OCTAVES: Final = np.arange(24.0)
"""Times since a calibration, as log2(1 + t / 5 s)."""
_NEIGHBOUR_WEIGHT: Final = 0.3
_ENOUGH_PAIRS: Final = 200


def _octave(since_s: NDArray[np.floating]) -> Table:
    return np.log2(1 + np.maximum(since_s, 0, dtype=np.float64) / WINDOW_S)


@dataclass(frozen=True)
class Shrinkage:
    k: Table
    """(octaves, 2): for SBP and DBP."""

    def calibrated(self, now: Samples, error: Samples, since_s: Samples) -> Samples:
        """Add to the answers `now` the share of the `error` at the calibration that is left."""
        k = np.column_stack([np.interp(_octave(since_s), _OCTAVES, each) for each in self.k.T])
        return with_map(now[:, :2] + k * error[:, :2]).astype(np.float32)


@dataclass(frozen=True)
class Sample:
    """Some windows of the untested subjects, ordered by person and then by time."""

    windows: Windows
    person: Indices
    time_s: Table
    calibration: Indices
    """Which of its person's simulated calibrations a window is part of, or −1."""


def draw_sample(training: Assignment, plan: CalibrationPlan) -> Sample:
    """Take evenly spread calibrations of each person, and evenly spread windows between them."""
    timeline, pieces = training.timeline, []
    length = timeline.in_a_calibration(plan)
    for windows, parts in training.shards():
        rank = timeline.rank(windows.key)
        count = timeline.person_windows[timeline.person_of(windows.key)]
        number, place = np.divmod(rank, np.maximum(-(-count // _CALIBRATIONS_EACH), length))
        calibration = np.where(place < length, number, -1)
        taken = (calibration >= 0) | (rank % -(-count // _LATER_WINDOWS_EACH) == 0)
        taken &= np.isin(parts, [Part.TRAIN, Part.VALIDATION])
        pieces.append((windows.take(taken), calibration[taken]))
    windows = join_windows([piece[0] for piece in pieces])
    order = np.argsort(timeline.moment(windows.key))
    key, calibration = windows.key[order], np.concatenate([piece[1] for piece in pieces])[order]
    return Sample(windows.take(order), timeline.person_of(key), timeline.time_s(key), calibration)


def _slopes(sample: Sample, errors: Table, cuff_error: float) -> Table:
    """Regress later errors on the mean error at a calibration. NaN errors are left out."""
    # For each octave: the sums of x·y, of x² and of 1, in which each person weighs the same.
    sums, pairs = np.zeros((len(_OCTAVES), 3, 2)), np.zeros(len(_OCTAVES))
    known = np.flatnonzero(np.isfinite(errors).all(axis=1))
    for rows in np.split(known, np.flatnonzero(np.diff(sample.person[known])) + 1):
        own = np.zeros_like(sums)
        for number in np.setdiff1d(sample.calibration[rows], [-1]):
            during = rows[sample.calibration[rows] == number]
            later, x = rows[rows > during[-1]], errors[during].mean(axis=0)
            since_s = sample.time_s[later] - sample.time_s[during[-1]] - WINDOW_S
            octave = _octave(since_s).round().clip(max=_OCTAVES[-1]).astype(int)
            for column, values in enumerate((x * errors[later], x**2 + cuff_error**2, 1)):
                np.add.at(own[:, column], octave, values)
        pairs += own[:, 2, 0]
        sums += own / max(own[:, 2, 0].sum(), 1)
    # Octaves that have enough pairs weigh the same. One that has few leans on its neighbours.
    weights = np.minimum(pairs, _ENOUGH_PAIRS) / np.fmax(sums[:, 2, 0], 1e-12)
    near = _NEIGHBOUR_WEIGHT ** np.abs(_OCTAVES[:, None] - _OCTAVES) * weights
    products, squares = np.einsum("ab,bst->sat", near, sums[:, :2])
    return np.divide(products, squares, out=np.ones_like(products), where=squares > 0)


def fit_shrinkage(
    sample: Sample, mean: Samples, plan: CalibrationPlan, answers: Samples | None = None
) -> Shrinkage:
    """Fit k for the constant `mean`, or for a model's `answers`, which are NaN outside validation.

    A few validation subjects give a noisy k. The constant's k is known from all the untested
    subjects, so its miss on those few is taken off the model's k, as far as their errors are
    alike. A model that only gives the mean thus gets exactly the constant's k.
    """
    labels = sample.windows.labels[:, :2].astype(np.float64)
    deviations = labels - mean[:2]
    k = _slopes(sample, deviations, plan.cuff_error)
    if answers is not None and not np.isnan(answers).all():
        errors = labels - answers[:, :2]
        known = np.asarray(np.isfinite(errors).all(axis=1))
        k_of_few = _slopes(sample, np.where(known[:, None], deviations, np.nan), plan.cuff_error)
        a, b = errors[known], deviations[known]
        alike = (a * b).sum(axis=0) ** 2 / np.fmax((a * a).sum(axis=0) * (b * b).sum(axis=0), 1e-9)
        k = _slopes(sample, errors, plan.cuff_error) + alike * (k - k_of_few)
    return Shrinkage(k.clip(0, 1))
