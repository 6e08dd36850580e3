"""How well predictions follow changes within a subject."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Final

import numpy as np
from numpy.typing import NDArray

from bpbench.metrics.readings import EDGE_MMHG, Readings, Values, ratio, sorted_quantile
from bpbench.signals.jit import kernel

Pairs = NDArray[np.uint32]
"""The earlier and the later row of each pair of one subject's readings."""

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


@kernel
def _find_pairs(time_s: Values, pairs: Pairs) -> int:
    """Fill `pairs` with the rows of pairs within the interval, and return how many there are.

    If they do not all fit, one is taken from each equal run of pairs. Its place in the run varies,
    since a fixed step could meet the same lag every time.
    """
    rows, most = len(time_s), len(pairs)
    stops, total, last = np.empty(rows, np.int64), 0, 0
    for row in range(rows):
        while last + 1 < rows and time_s[last + 1] <= time_s[row] + INTERVAL_S:
            last += 1
        total += last - row
        stops[row] = total
    row, step = 0, total / most
    for at in range(total if total < most else most):
        number = at
        if total > most:
            turns = at * (math.sqrt(5) - 1) / 2
            number = int((at + (turns - int(turns))) * step)
        while stops[row] <= number:
            row += 1
        pairs[at, 0], pairs[at, 1] = row, row + stops[row] - number
    return total


@kernel
def _missed_shares(
    reference: Values, error: Values, pairs: Pairs, least_mmhg: float, shares: Values
) -> tuple[int, bool]:
    """Write the error of each large change to `shares`, in per cent of that change.

    Return their number, and whether `LEAST_CHANGES` of them share no reading. Without that rule,
    one stray reading would be a change from all its neighbours.
    """
    used, count, separate = np.zeros(len(error), np.bool_), np.uint64(0), 0
    can_have_enough = len(error) >= 2 * LEAST_CHANGES
    for at in range(len(pairs)):
        earlier, later = pairs[at, 0], pairs[at, 1]
        change, missed = reference[later] - reference[earlier], error[later] - error[earlier]
        true, predicted = abs(change), abs(change + missed)
        larger = true if true > predicted else predicted
        # Every share is written, and the next overwrites a small change's. That saves a branch.
        shares[count], is_large = 100 * abs(missed) / larger, larger >= least_mmhg
        count += np.uint64(is_large)
        if can_have_enough and separate < LEAST_CHANGES and is_large > used[earlier] | used[later]:
            used[earlier] = used[later] = True
            separate += 1
    return int(count), separate == LEAST_CHANGES


def _percentiles(shares: Values) -> tuple[float, float]:
    shares.sort()
    return sorted_quantile(shares, 0.5), sorted_quantile(shares, 0.85)


def change_tracking(readings: Mapping[str, Readings], time_s: Values) -> dict[str, Tracking]:
    """Measure how well changes within a subject are tracked (ISO 81060-3:2022, clause 5.3)."""
    layout = next(iter(readings.values()))
    most = int(np.clip(_PAIRS_IN_ALL // len(layout.first), _LEAST_PAIRS_EACH, _MOST_PAIRS_EACH))
    enough = layout.counts * (layout.counts - 1) // 2 >= LEAST_CHANGES
    qualifying: dict[str, list[tuple[float, float]]] = {target: [] for target in readings}
    too_few: dict[str, list[tuple[float, float]]] = {target: [] for target in readings}
    room, shares, sampled = np.empty((most, 2), np.uint32), np.empty(most), False
    time_s = np.require(time_s, requirements=["C", "W"])
    for first, count in np.column_stack([layout.first, layout.counts])[enough].tolist():
        rows = slice(first, first + count)
        total = _find_pairs(time_s[rows], room)
        pairs, weight = room[:total], max(total / most, 1.0)
        sampled |= weight > 1
        for target, pressure in readings.items():
            least_mmhg = _LEAST_CHANGE_MMHG[target] - EDGE_MMHG
            changes, qualifies = _missed_shares(
                pressure.reference[rows], pressure.error[rows], pairs, least_mmhg, shares
            )
            if changes * weight >= LEAST_CHANGES:
                among = qualifying if qualifies else too_few
                among[target].append(_percentiles(shares[:changes]))
    tracking = {}
    for target, percentiles in qualifying.items():
        p50, p85 = np.mean(percentiles or too_few[target] or [(math.nan,) * 2], axis=0).tolist()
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
