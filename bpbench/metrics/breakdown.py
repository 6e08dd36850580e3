"""Errors by pressure band, rhythm, time since calibration, or any other grouping of windows."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import Indices, Mask
from bpbench.metrics.intervals import Interval, interval, resampled_means
from bpbench.metrics.readings import Readings, Values, ratio

RHYTHM: Final = "rhythm"
SINCE_CALIBRATION: Final = "time since calibration"
_BAND_EDGES_MMHG: Final = {"sbp": (90, 120, 140, 160), "dbp": (50, 60, 80, 90)}
_CHANGE_EDGES_MMHG: Final = {"sbp": (-15, -5, 5, 15), "dbp": (-10, -5, 5, 10)}
CHANGES: Final = tuple(f"true {t.upper()} change since calibration" for t in _CHANGE_EDGES_MMHG)
AGE: Final = "age"
SEX: Final = "sex"
NOT_GIVEN: Final = "not given"
_SINCE_EDGES_MIN: Final = (1, 2, 5, 15, 60, 240, 1440)
_AGE_EDGES_YEARS: Final = (40, 60, 75)


@dataclass(frozen=True)
class Grouping:
    by: str
    names: Sequence[str]
    group: NDArray[Any]
    """Each window's index into `names`."""


@dataclass(frozen=True)
class GroupErrors:
    mae: float
    mae_ci: Interval
    md: float
    sd: float


@dataclass(frozen=True)
class Group:
    by: str
    name: str
    subjects: int
    windows: int
    errors: dict[str, GroupErrors]


def banded(by: str, values: NDArray[Any], edges: Sequence[float], unit: str = "") -> Grouping:
    """A value on an edge goes to the band above it."""
    to = " to " if edges[0] < 0 else "–"
    inner = [f"{low:g}{to}{high:g}" for low, high in pairwise(edges)]
    names = [f"{name}{unit}" for name in (f"<{edges[0]:g}", *inner, f"{edges[-1]:g}+")]
    group = np.zeros(len(values), np.int8)
    for edge in edges:
        group += values >= edge
    return Grouping(by, names, group)


def by_pressure(reference: NDArray[Any]) -> list[Grouping]:
    return [
        banded(f"reference {target.upper()}", reference[:, column], edges)
        for column, (target, edges) in enumerate(_BAND_EDGES_MMHG.items())
    ]


def by_rhythm(irregular: Mask) -> Grouping:
    return Grouping(RHYTHM, ("regular", "irregular"), irregular.astype(np.int8))


def by_time_since_calibration(since_s: NDArray[Any]) -> Grouping:
    return banded(SINCE_CALIBRATION, since_s / 60, _SINCE_EDGES_MIN, " min")


def by_age(years: NDArray[Any]) -> Grouping:
    bands = banded(AGE, years, _AGE_EDGES_YEARS)
    group = np.where(np.isnan(years), len(bands.names), bands.group)
    return Grouping(AGE, [*bands.names, NOT_GIVEN], group)


def shown_groupings(given: Sequence[str]) -> list[str]:
    """Those that a board shows if it has them, and then the user's."""
    return list(dict.fromkeys((SINCE_CALIBRATION, CHANGES[0], AGE, SEX, *given)))


def by_change(change: NDArray[Any]) -> list[Grouping]:
    """Of (n, 3) pressures less those at their calibration."""
    bands = zip(CHANGES, change.T, _CHANGE_EDGES_MMHG.values(), strict=False)
    return [banded(*band) for band in bands]


def break_down(
    readings: Mapping[str, Readings], subject: Indices, grouping: Grouping
) -> list[Group]:
    """The errors of each group that has a window. `subject` numbers the readings' subjects."""
    shape = int(subject[-1]) + 1, len(grouping.names)
    cell = subject * shape[1] + grouping.group
    counts = np.bincount(cell, minlength=math.prod(shape)).reshape(shape)
    windows, subjects = counts.sum(axis=0).tolist(), np.count_nonzero(counts, axis=0).tolist()
    groups = {
        index: Group(grouping.by, name, subjects[index], windows[index], {})
        for index, name in enumerate(grouping.names)
        if windows[index]
    }

    def by_cell(values: Values) -> Values:
        return np.asarray(np.bincount(cell, values, counts.size), np.float64).reshape(shape)

    all_sizes = [by_cell(np.abs(pressure.error)) for pressure in readings.values()]
    all_draws = resampled_means(all_sizes, counts)
    for target, sizes, draws in zip(readings, all_sizes, all_draws, strict=True):
        sums, squares = by_cell(readings[target].error), by_cell(readings[target].error ** 2)
        for index, group in groups.items():
            mae, md = (float(each[:, index].sum()) / group.windows for each in (sizes, sums))
            spread = max(float(squares[:, index].sum()) - group.windows * md**2, 0.0)
            sd = math.sqrt(ratio(spread, group.windows - 1))
            mae_ci = interval(mae, draws[:, index], group.subjects, lowest=0.0)
            group.errors[target] = GroupErrors(mae, mae_ci, md, sd)
    return list(groups.values())
