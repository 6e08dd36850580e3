"""How well predictions follow changes within a subject."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Final

import numpy as np

from bpbench.arrays import Indices
from bpbench.metrics.readings import EDGE_MMHG, Readings, Values, ratio

INTERVAL_S: Final = 30 * 60
LEAST_CHANGES: Final = 50
_LEAST_CHANGE_MMHG: Final = {"sbp": 15, "dbp": 10, "map": 12}
# A 5 s window has 360 partners in 30 minutes, so a large test set has billions of pairs.
_PAIRS_IN_ALL: Final = 3_000_000
_LEAST_PAIRS_EACH: Final = 2000
_MOST_PAIRS_EACH: Final = 1_000_000


@dataclass(frozen=True)
class Tracking:
    subjects: int
    """Those with at least `LEAST_CHANGES` changes of which no two share a reading."""
    p50: float
    p85: float
    """The mean over those subjects of that percentile of their errors, in per cent.

    With no such subject, it is over those who have as many changes that do share readings.
    """
    sampled: bool
    """Whether some subject had too many pairs to look at them all."""


def _pairs(time_s: Values, most: int) -> tuple[Indices, Indices, float]:
    """The rows of pairs within the interval, and how many pairs each one stands for."""
    partners = np.searchsorted(time_s, time_s + INTERVAL_S, "right") - np.arange(len(time_s)) - 1
    stops = np.cumsum(partners)
    total = int(stops[-1])
    if total <= most:
        number = np.arange(total)
    else:
        # One from each equal run of pairs. A fixed step could meet the same lag every time.
        jitter = np.arange(most) * (math.sqrt(5) - 1) / 2 % 1
        number = ((np.arange(most) + jitter) * (total / most)).astype(np.int64)
    earlier = np.searchsorted(stops, number, "right")
    return earlier, earlier + stops[earlier] - number, max(total / most, 1.0)


def _enough_changes(earlier: Indices, later: Indices) -> bool:
    """Use each reading once, or one stray reading would be a change from all its neighbours."""
    used: set[int] = set()
    for pair in zip(earlier.data, later.data, strict=True):
        if used.isdisjoint(pair):
            used.update(pair)
            if len(used) == 2 * LEAST_CHANGES:
                return True
    return False


def change_tracking(readings: Mapping[str, Readings], time_s: Values) -> dict[str, Tracking]:
    """Measure how well changes within a subject are tracked (ISO 81060-3:2022, clause 5.3)."""
    layout = next(iter(readings.values()))
    most = int(np.clip(_PAIRS_IN_ALL // len(layout.first), _LEAST_PAIRS_EACH, _MOST_PAIRS_EACH))
    enough = layout.counts * (layout.counts - 1) // 2 >= LEAST_CHANGES
    qualifying: dict[str, list[Values]] = {target: [] for target in readings}
    too_few: dict[str, list[Values]] = {target: [] for target in readings}
    sampled = False
    for first, count in zip(layout.first[enough], layout.counts[enough], strict=True):
        rows = slice(first, first + count)
        earlier, later, weight = _pairs(time_s[rows], most)
        sampled |= weight > 1
        for target, pressure in readings.items():
            reference, error = pressure.reference[rows], pressure.error[rows]
            change, missed = reference[later] - reference[earlier], error[later] - error[earlier]
            larger = np.maximum(np.abs(change), np.abs(change + missed))
            counted = np.flatnonzero(larger >= _LEAST_CHANGE_MMHG[target] - EDGE_MMHG)
            if len(counted) * weight >= LEAST_CHANGES:
                shares = 100 * np.abs(missed[counted]) / larger[counted]
                among = qualifying if _enough_changes(earlier[counted], later[counted]) else too_few
                among[target].append(np.percentile(shares, [50, 85]))
    tracking = {}
    for target, percentiles in qualifying.items():
        p50, p85 = np.mean(percentiles or too_few[target] or [np.full(2, np.nan)], axis=0).tolist()
        tracking[target] = Tracking(len(percentiles), p50, p85, sampled)
    return tracking


def change_slope(readings: Readings, at_calibration: Values) -> float:
    """Of the predicted change against the true one: 1 follows it, and 0 does not.

    Each calibration has its own intercept. Otherwise a constant would seem to follow, since a
    pressure that is high at its calibration tends to fall.
    """
    first = np.union1d(readings.first, np.flatnonzero(np.diff(at_calibration)) + 1)
    stretches = Readings(readings.reference, readings.error, first)
    true, predicted = (
        values - np.repeat(stretches.subject_means(values), stretches.counts)
        for values in (readings.reference, readings.reference + readings.error)
    )
    variance = readings.equal_mean(true**2)
    return ratio(readings.equal_mean(true * predicted), variance * (variance > EDGE_MMHG**2))
