"""What each standard asks of a test set, and its verdict: met, not met, or does not qualify.

The standards ask for as many readings of one subject as of another, so subjects weigh the same.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Final

import numpy as np

from bpbench.metrics.error_stats import WeightedStats
from bpbench.metrics.grades import (
    AAMI_SUBJECTS,
    bhs_grade,
    exceeds,
    ieee_2025_grade,
    ieee_grade,
    subject_sd_limit,
)
from bpbench.metrics.readings import Readings
from bpbench.metrics.tracking import LEAST_CHANGES, Tracking

CONTINUOUS_SUBJECTS: Final = 30
_LEAST_PAIRS: Final = 255
_LEAST_INDEPENDENT: Final = 278

Shares = Mapping[str, tuple[tuple[int | None, int | None, int], ...]]
"""Per pressure, bands as (from, to, least per cent of readings). With two ends, both are open."""

_CUFF_SHARES: Final[Shares] = {
    "sbp": ((None, 100, 5), (140, None, 20), (160, None, 5)),
    "dbp": ((None, 60, 5), (85, None, 20), (100, None, 5)),
}
_ARTERIAL_SHARES: Final[Shares] = {
    "sbp": ((None, 100, 10), (160, None, 10)),
    "dbp": ((None, 70, 10), (85, None, 10)),
}
_CONTINUOUS_SHARES: Final[Shares] = {
    "sbp": ((None, 90, 5), (None, 110, 20), (110, 140, 20), (140, None, 20), (160, None, 5)),
    "dbp": ((None, 50, 5), (None, 60, 20), (60, 80, 20), (80, None, 20), (90, None, 5)),
    "map": ((None, 65, 5), (None, 75, 20), (75, 100, 20), (100, None, 20), (115, None, 5)),
}
_BHS_EDGES_MMHG: Final = {"sbp": (90, 130, 161, 181), "dbp": (60, 80, 101, 111)}
_BHS_SUBJECTS: Final = (8, 20, 20, 20, 8)
_CUFF_UNCHECKED: Final = (
    "the standard's requirements on sex, age and a cuff reference are not checked"
)
_IEEE_UNCHECKED: Final = (
    "the standard's requirements on sex, age, range and induced changes are not checked"
)
MET: Final = "met"
NOT_MET: Final = "not met"
UNQUALIFIED: Final = "does not qualify"

LimitCheck = tuple[bool, str]
"""Whether a limit is broken, and the numbers that say so."""


def too_few(what: str, count: float, needed: int) -> list[str]:
    return [f"too few {what} ({int(count):,} of {needed})"] if count < needed else []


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
            if (share := readings[target].equal_percent(inside)) < least:
                missing.append(f"{target.upper()} {band} in {int(share)}% where {least}% is needed")
    return _narrow(missing)


def _size(readings: Readings) -> list[str]:
    subjects = too_few("subjects", len(readings.first), AAMI_SUBJECTS)
    return subjects + too_few("readings", len(readings.first) * readings.usual_count, _LEAST_PAIRS)


def bhs_shortfalls(readings: Mapping[str, Readings]) -> list[str]:
    """List what the test set lacks for BHS 1993, taking a subject's mean as its entry pressure."""
    missing = []
    for target, edges in _BHS_EDGES_MMHG.items():
        entry = readings[target].subject_means(readings[target].reference).round()
        counts = np.bincount(np.searchsorted(edges, entry, "right"), minlength=len(_BHS_SUBJECTS))
        if short := int(np.count_nonzero(counts < _BHS_SUBJECTS)):
            missing.append(f"{short} of the 5 {target.upper()} bands have too few subjects")
    return _size(readings["sbp"]) or _narrow(missing)


def route_shortfalls(readings: Mapping[str, Readings], shares: Shares) -> list[str]:
    """ISO 81060-2, whose routes for a cuff and for an arterial line ask for different ranges."""
    return _size(readings["sbp"]) or _spread(readings, shares)


def continuous_shortfalls(readings: Mapping[str, Readings], highest_icc: float) -> list[str]:
    """ISO 81060-3, whose count of independent readings is no guide to an interval's width."""
    subjects = len(readings["sbp"].first)
    independent = subjects * (1 + (1 - highest_icc) * (readings["sbp"].usual_count - 1))
    size = too_few("subjects", subjects, CONTINUOUS_SUBJECTS)
    size += too_few("independent readings", independent, _LEAST_INDEPENDENT)
    return size or _spread(readings, _CONTINUOUS_SHARES)


@dataclass(frozen=True)
class Verdict:
    standard: str
    outcome: str
    why: str
    second_hand: bool
    """The rule rests on one third party's account of the standard."""


def _limit(what: str, value: float, limit: float, unit: str = "") -> list[LimitCheck]:
    if math.isnan(value):
        return []
    broken = exceeds(value, limit)
    # Show as many digits as it takes to see that the limit is broken.
    digits = next(n for n in range(2, 7) if not broken or round(abs(value), n) > limit)
    return [(broken, f"{what} {value:.{digits}f}{unit} (limit {limit:g}{unit})")]


def _grades(grades: Mapping[str, str], worst: str) -> list[LimitCheck]:
    return [
        (grade > worst, f"{name} grade {grade} ({worst} needed)") for name, grade in grades.items()
    ]


def _criterion_1(name: str, stats: WeightedStats) -> list[LimitCheck]:
    return _limit(f"{name} mean error", stats.md, 5) + _limit(f"{name} SD", stats.sd, 8)


def _criterion_2(name: str, stats: WeightedStats) -> list[LimitCheck]:
    limit = subject_sd_limit(stats.md)
    if limit is None:
        return _limit(f"{name} mean error", stats.md, 5)
    return _limit(f"{name} SD of subjects' mean errors", stats.subject_md_sd, limit)


def _accuracy(name: str, stats: WeightedStats) -> list[LimitCheck]:
    bias = _limit(f"{name} mean error", stats.md, 6)
    return bias + _limit(f"{name} corrected SD", stats.repeated_sd, 10)


def _changes(tracking: Mapping[str, Tracking] | None) -> tuple[list[LimitCheck], list[str]]:
    if tracking is None:
        return [], ["the readings have no times"]
    findings = []
    for target, tracked in tracking.items():
        findings += _limit(f"{target.upper()} median change error", tracked.p50, 25, "%")
        findings += _limit(f"{target.upper()} 85th percentile", tracked.p85, 50, "%")
    subjects = min(tracked.subjects for tracked in tracking.values())
    return findings, too_few(
        f"subjects with {LEAST_CHANGES} separate changes", subjects, CONTINUOUS_SUBJECTS
    )


def _verdict(
    standard: str, findings: list[LimitCheck], shortfalls: list[str], second_hand: bool
) -> Verdict:
    broken = [text for over, text in findings if over]
    numbers = "; ".join(broken or [text for _, text in findings])
    lacks = "; ".join(shortfalls)
    if broken:
        also = f" The test set also does not qualify: {lacks}." if lacks else ""
        return Verdict(standard, NOT_MET, f"{numbers}.{also}", second_hand)
    if shortfalls:
        also = f" The errors are within the limits: {numbers}." if numbers else ""
        return Verdict(standard, UNQUALIFIED, f"{lacks[0].upper()}{lacks[1:]}.{also}", second_hand)
    return Verdict(standard, MET, f"{numbers}.", second_hand)


def check_standards(
    readings: Mapping[str, Readings],
    stats: Mapping[str, WeightedStats],
    tracking: Mapping[str, Tracking] | None,
    unfit: Sequence[str] = (),
    by_cuff: bool = False,
) -> list[Verdict]:
    """Give each standard's verdict. `unfit` lists reasons, such as a leak, to qualify for none."""
    three = {target.upper(): errors for target, errors in stats.items()}
    two = {name: three[name] for name in ("SBP", "DBP")}
    arterial = route_shortfalls(readings, _ARTERIAL_SHARES)
    cuff = [*route_shortfalls(readings, _CUFF_SHARES), _CUFF_UNCHECKED]
    ieee = [*too_few("subjects", len(readings["sbp"].first), AAMI_SUBJECTS), _IEEE_UNCHECKED]
    icc = max((errors.icc for errors in stats.values() if errors.icc > 0), default=0.0)
    bhs_grades = {name: bhs_grade(*errors.within) for name, errors in two.items()}
    ieee_grades = {name: ieee_grade(errors.mae) for name, errors in two.items()}
    grades_2025 = {name: ieee_2025_grade(errors.mae, errors.md) for name, errors in two.items()}
    first = [finding for item in two.items() for finding in _criterion_1(*item)]
    second = [finding for item in two.items() for finding in _criterion_2(*item)]
    accuracy = [finding for item in three.items() for finding in _accuracy(*item)]
    line = ["the standard's reference must be an arterial line"] if by_cuff else []
    continuous, (changes, changing) = continuous_shortfalls(readings, icc), _changes(tracking)
    rules = (
        ("BHS 1993", _grades(bhs_grades, "B"), bhs_shortfalls(readings), False),
        ("AAMI / ISO 81060-2:2018 criterion 1", first, cuff if by_cuff else arterial, False),
        ("AAMI / ISO 81060-2:2018 criterion 2", second, cuff, False),
        ("IEEE 1708-2014 with 1708a-2019", _grades(ieee_grades, "C"), ieee, False),
        ("IEEE 1708-2025", _grades(grades_2025, "C"), ieee, True),
        ("ISO 81060-3:2022 accuracy", accuracy, [*line, *continuous], True),
        ("ISO 81060-3:2022 change tracking", changes, [*line, *changing], True),
    )
    return [
        _verdict(standard, findings, [*unfit, *shortfalls], second_hand)
        for standard, findings, shortfalls, second_hand in rules
    ]
