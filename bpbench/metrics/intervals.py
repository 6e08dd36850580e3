"""95 % intervals in which the subject is the unit, since one subject's windows are much alike."""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Final

import numpy as np
from scipy.special import ndtri, stdtrit

from bpbench.arrays import Indices
from bpbench.metrics.readings import Values, sorted_quantile

Interval = tuple[float, float]

RESAMPLES: Final = 2000
_SEED: Final = 0
ALPHA: Final = 0.05
_TAIL: Final = ALPHA / 2
_MOST_UNITS: Final = 4000


@lru_cache(maxsize=1)
def _weights(units: int) -> Values:
    """How often each resample draws each unit. NumPy has frozen `RandomState`'s stream."""
    drawn = np.random.RandomState(_SEED).randint(units, size=(RESAMPLES, units), dtype=np.int32)
    return np.array([np.bincount(row, minlength=units) for row in drawn], np.float64)


def _units(per_subject: Values) -> Values:
    """Deal very many subjects at random into bundles, which are as independent as they are."""
    if len(per_subject) <= _MOST_UNITS:
        return per_subject
    bundle = np.random.RandomState(_SEED).permutation(len(per_subject)) % _MOST_UNITS
    bundled = np.zeros((_MOST_UNITS, *per_subject.shape[1:]))
    np.add.at(bundled, bundle, per_subject)
    return bundled


def resampled_means(sums: Sequence[Values], counts: Indices) -> Values:
    """The mean over windows in each resample, from each subject's sum and number of windows.

    `counts` is (subjects,) or (subjects, groups), and `sums` stacks several arrays of that shape.
    In the result, the resamples take the subjects' place. One with no window of a group gives NaN.
    """
    units = _units(np.stack([counts, *sums], axis=1, dtype=np.float64))
    # One product for all of them, since most of its time goes to reading the weights.
    totals = np.tensordot(_weights(len(units)), units, 1).swapaxes(0, 1)
    with np.errstate(invalid="ignore"):
        return totals[1:] / totals[0]


def interval(estimate: float, draws: Values, subjects: int, lowest: float = -math.inf) -> Interval:
    """The 95 % percentile interval, widened as Student's t widens a normal one.

    Plain percentiles are far too narrow for the few subjects that many test sets have.
    """
    if subjects < 2:
        return math.nan, math.nan
    draws = np.sort(draws[np.isfinite(draws)])
    ends = np.array([sorted_quantile(draws, share) for share in (_TAIL, 1 - _TAIL)])
    widen = math.sqrt(subjects / (subjects - 1)) * stdtrit(subjects - 1, _TAIL) / ndtri(_TAIL)
    low, high = estimate + widen * (ends - estimate)
    return max(min(float(low), estimate), lowest), max(float(high), estimate)


def mean_interval(
    values: Values,
    trainings: Iterable[tuple[float, int]] = (),
    alpha: float = ALPHA,
    lowest: float = -math.inf,
) -> Interval:
    """For the mean of one value per subject: Student's, lengthened on the side of its long tail.

    The correction for skew is Hall's (1992). `trainings` adds training variance: for each model,
    the standard error that it gives the mean, and that error's degrees of freedom. The margins add
    as squares (Banerjee 1961), which errs on the wide side.
    """
    count, mean = len(values), float(values.mean())
    if count < 2:
        return math.nan, math.nan
    sd, t = float(values.std(ddof=1)), -stdtrit(count - 1, alpha / 2)
    reach = np.array([t, t])
    if count > 2 and sd > 0:
        scaled = (values - mean) / sd
        skew = scaled**2 @ scaled * count / ((count - 1) * (count - 2))
        if abs(a := skew / (6 * math.sqrt(count))) > 1e-9:
            reach = np.fmax(t, abs((np.cbrt(1 + 6 * a * (np.array([t, -t]) - a)) - 1) / (2 * a)))
    training_term = sum((error * stdtrit(freedom, alpha / 2)) ** 2 for error, freedom in trainings)
    below, above = np.sqrt(reach**2 * sd**2 / count + training_term).tolist()
    return max(mean - below, lowest), mean + above


def training_standard_error(subject_maes: Values) -> list[tuple[float, int]]:
    """For `mean_interval`, from (trainings, subjects) errors. One training shows none."""
    count = len(subject_maes)
    if count < 2:
        return []
    return [(float(subject_maes.mean(axis=1).std(ddof=1)) / math.sqrt(count), count - 1)]
