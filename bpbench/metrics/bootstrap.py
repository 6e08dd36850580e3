"""Intervals from resampling subjects.

The resamples depend only on the number of subjects. Two models scored on the same windows
therefore meet the same resamples, and the difference of their draws is a paired bootstrap.
"""

import math
from functools import lru_cache
from typing import Final

import numpy as np
from scipy.special import ndtri, stdtrit

from bpbench.arrays import Indices
from bpbench.metrics.readings import Values

Interval = tuple[float, float]

RESAMPLES: Final = 2000
_SEED: Final = 0
_TAIL: Final = 0.025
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


def resampled_means(sums: Values, counts: Indices) -> Values:
    """The mean over windows in each resample, from each subject's sum and number of windows.

    Both are (subjects,) or (subjects, groups). A resample with no window of a group gives NaN.
    """
    weights = _weights(min(len(sums), _MOST_UNITS))
    with np.errstate(invalid="ignore"):
        return (weights @ _units(sums)) / (weights @ _units(counts.astype(np.float64)))


def interval(estimate: float, draws: Values, subjects: int, lowest: float = -math.inf) -> Interval:
    """The 95 % percentile interval, widened as Student's t widens a normal one.

    Plain percentiles are far too narrow for the few subjects that many test sets have.
    """
    if subjects < 2:
        return math.nan, math.nan
    ends = np.quantile(draws[np.isfinite(draws)], [_TAIL, 1 - _TAIL])
    widen = math.sqrt(subjects / (subjects - 1)) * stdtrit(subjects - 1, _TAIL) / ndtri(_TAIL)
    low, high = estimate + widen * (ends - estimate)
    return max(min(float(low), estimate), lowest), max(float(high), estimate)
