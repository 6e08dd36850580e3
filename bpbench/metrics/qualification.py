"""What each standard asks of a test set. Each function lists the ways in which one falls short."""

from collections.abc import Mapping
from typing import Final

import numpy as np

from bpbench.metrics.grades import AAMI_SUBJECTS
from bpbench.metrics.readings import Readings, percent

CONTINUOUS_SUBJECTS: Final = 30
_LEAST_PAIRS: Final = 255
_LEAST_INDEPENDENT: Final = 278

Shares = Mapping[str, tuple[tuple[int | None, int | None, int], ...]]
"""Per pressure, bands as (from, to, least per cent of readings). With two ends, both are open."""

_CUFF_SHARES: Final[Shares] = {
    "sbp": ((None, 100, 5), (140, None, 20), (160, None, 5)),
    "dbp": ((None, 60, 5), (85, None, 20), (100, None, 5)),
}
_CONTINUOUS_SHARES: Final[Shares] = {
    "sbp": ((None, 90, 5), (None, 110, 20), (110, 140, 20), (140, None, 20), (160, None, 5)),
    "dbp": ((None, 50, 5), (None, 60, 20), (60, 80, 20), (80, None, 20), (90, None, 5)),
    "map": ((None, 65, 5), (None, 75, 20), (75, 100, 20), (100, None, 20), (115, None, 5)),
}
_BHS_EDGES_MMHG: Final = {"sbp": (90, 130, 161, 181), "dbp": (60, 80, 101, 111)}
_BHS_SUBJECTS: Final = (8, 20, 20, 20, 8)


def too_few(what: str, found: float, needed: int) -> list[str]:
    return [f"too few {what} ({int(found):,} of {needed})"] if found < needed else []


def _narrow(missing: list[str]) -> list[str]:
    return [f"too narrow a range of pressures ({', '.join(missing)})"] if missing else []


def _spread(readings: Mapping[str, Readings], shares: Shares) -> list[str]:
    missing = []
    for target, bands in shares.items():
        reference = readings[target].reference
        for low, high, least in bands:
            if low and high:
                band, inside = f"{low}–{high}", (reference > low) & (reference < high)
            elif low:
                band, inside = f">= {low}", reference >= low
            elif high:
                band, inside = f"<= {high}", reference <= high
            if (share := percent(inside)) < least:
                missing.append(f"{target.upper()} {band} in {int(share)}% where {least}% is needed")
    return _narrow(missing)


def _size(readings: Readings) -> list[str]:
    subjects = too_few("subjects", len(readings.first), AAMI_SUBJECTS)
    return subjects + too_few("readings", len(readings.error), _LEAST_PAIRS)


def bhs_shortfalls(readings: Mapping[str, Readings]) -> list[str]:
    """A subject's mean reference stands for the pressure at recruitment."""
    missing = []
    for target, edges in _BHS_EDGES_MMHG.items():
        entry = readings[target].subject_means(readings[target].reference).round()
        found = np.bincount(np.searchsorted(edges, entry, "right"), minlength=len(_BHS_SUBJECTS))
        if short := int(np.count_nonzero(found < _BHS_SUBJECTS)):
            missing.append(f"{short} of the 5 {target.upper()} bands lack subjects")
    return _size(readings["sbp"]) or _narrow(missing)


def cuff_shortfalls(readings: Mapping[str, Readings]) -> list[str]:
    """ISO 81060-2."""
    return _size(readings["sbp"]) or _spread(readings, _CUFF_SHARES)


def continuous_shortfalls(readings: Mapping[str, Readings], highest_icc: float) -> list[str]:
    """ISO 81060-3, whose count of independent readings is no guide to an interval's width."""
    subjects, windows = len(readings["sbp"].first), len(readings["sbp"].error)
    independent = subjects + (1 - highest_icc) * (windows - subjects)
    size = too_few("subjects", subjects, CONTINUOUS_SUBJECTS)
    size += too_few("independent readings", independent, _LEAST_INDEPENDENT)
    return size or _spread(readings, _CONTINUOUS_SHARES)
