"""Reference and predicted pressures, in the order that every metric expects."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Final

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import Indices, Mask

Values = NDArray[np.float64]

EDGE_MMHG: Final = 3e-5
"""Allowed past a limit, since 125.3 − 120.3 is not 5 in floating point. It is the most by which
the difference of two float32 pressures can be off."""
FEWEST_SUBJECTS: Final = 10
"""With fewer, an interval's 95 % cannot be trusted, so no two rows are told apart."""


@dataclass(frozen=True)
class Readings:
    """One pressure, sorted by subject and then by time."""

    reference: Values
    error: Values
    """Predicted − reference."""
    first: Indices
    """The row at which each subject begins."""

    @cached_property
    def counts(self) -> Indices:
        return np.diff(self.first, append=len(self.error))

    def subject_sums(self, values: Values) -> Values:
        return np.add.reduceat(values, self.first)

    def subject_means(self, values: Values) -> Values:
        return self.subject_sums(values) / self.counts

    @cached_property
    def subject_maes(self) -> Values:
        return self.subject_means(np.abs(self.error))

    def equal_mean(self, values: Values) -> float:
        """The mean in which each subject weighs the same, however long its records."""
        return float(self.subject_means(values).mean())

    def equal_percent(self, marked: Mask) -> float:
        # Rounded, so that exactly 60 in 100 is never a hair under a limit of 60.
        return round(100 * self.equal_mean(marked.astype(np.float64)), 9)

    @cached_property
    def usual_count(self) -> float:
        """The harmonic mean of the subjects' readings: what equal weights leave of their number."""
        return round(1 / float(np.mean(1 / self.counts)), 9)


def ratio(top: float, bottom: float) -> float:
    """NaN where the quotient has no meaning."""
    return float(top / bottom) if bottom > 0 else float("nan")


def sorted_quantile(values: Values, share: float) -> float:
    """Return `np.quantile`'s answer for sorted values, without its 0.1 ms of overhead."""
    place = share * (len(values) - 1)
    low, high = values.item(math.floor(place)), values.item(math.ceil(place))
    return low + (high - low) * (place % 1)


def percent(marked: NDArray[np.bool_]) -> float:
    return 100 * int(np.count_nonzero(marked)) / len(marked)
