"""A verdict for each standard: met, not met, or the test set does not qualify."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Final

from bpbench.metrics.figures import Figures
from bpbench.metrics.grades import AAMI_SUBJECTS, exceeds, ieee_2025_grade, subject_sd_limit
from bpbench.metrics.qualification import (
    CONTINUOUS_SUBJECTS,
    bhs_shortfalls,
    continuous_shortfalls,
    cuff_shortfalls,
    too_few,
)
from bpbench.metrics.readings import Readings
from bpbench.metrics.tracking import LEAST_CHANGES, Tracking

MET: Final = "met"
NOT_MET: Final = "not met"
UNQUALIFIED: Final = "does not qualify"

Finding = tuple[bool, str]
"""Whether a limit is broken, and the numbers that say so."""


@dataclass(frozen=True)
class Verdict:
    standard: str
    outcome: str
    why: str
    second_hand: bool
    """The rule rests on one third party's account of the standard."""


def _limit(what: str, value: float, limit: float, unit: str = "") -> list[Finding]:
    if math.isnan(value):
        return []
    broken = exceeds(value, limit)
    # Show as many digits as it takes to see that the limit is broken.
    digits = next(n for n in range(2, 7) if not broken or round(abs(value), n) > limit)
    return [(broken, f"{what} {value:.{digits}f}{unit} (limit {limit:g}{unit})")]


def _grades(grades: Mapping[str, str], worst: str) -> list[Finding]:
    return [
        (grade > worst, f"{name} grade {grade} ({worst} needed)") for name, grade in grades.items()
    ]


def _criterion_1(name: str, figures: Figures) -> list[Finding]:
    return _limit(f"{name} mean error", figures.md, 5) + _limit(f"{name} SD", figures.sd, 8)


def _criterion_2(name: str, figures: Figures) -> list[Finding]:
    limit = subject_sd_limit(figures.md)
    if limit is None:
        return _limit(f"{name} mean error", figures.md, 5)
    return _limit(f"{name} SD of subjects' mean errors", figures.subject_md_sd, limit)


def _accuracy(name: str, figures: Figures) -> list[Finding]:
    bias = _limit(f"{name} mean error", figures.md, 6)
    return bias + _limit(f"{name} corrected SD", figures.repeated_sd, 10)


def _changes(tracking: Mapping[str, Tracking] | None) -> tuple[list[Finding], list[str]]:
    if tracking is None:
        return [], ["the readings have no times"]
    findings = []
    for target, found in tracking.items():
        findings += _limit(f"{target.upper()} median change error", found.p50, 25, "%")
        findings += _limit(f"{target.upper()} 85th percentile", found.p85, 50, "%")
    subjects = min(found.subjects for found in tracking.values())
    return findings, too_few(
        f"subjects with {LEAST_CHANGES} changes", subjects, CONTINUOUS_SUBJECTS
    )


def _verdict(
    standard: str, findings: list[Finding], shortfalls: list[str], second_hand: bool
) -> Verdict:
    broken = [text for over, text in findings if over]
    numbers = "; ".join(broken or [text for _, text in findings])
    lacks = "; ".join(shortfalls)
    if broken:
        also = f" Nor does the test set qualify: {lacks}." if lacks else ""
        return Verdict(standard, NOT_MET, f"{numbers}.{also}", second_hand)
    if shortfalls:
        also = f" The errors are within the limits: {numbers}." if numbers else ""
        return Verdict(standard, UNQUALIFIED, f"{lacks[0].upper()}{lacks[1:]}.{also}", second_hand)
    return Verdict(standard, MET, f"{numbers}.", second_hand)


def judge(
    readings: Mapping[str, Readings],
    figures: Mapping[str, Figures],
    tracking: Mapping[str, Tracking] | None,
    unfit: Sequence[str] = (),
) -> list[Verdict]:
    """`unfit` gives reasons, such as a leak, for which the test set qualifies for no standard."""
    three = {target.upper(): found for target, found in figures.items()}
    two = {name: three[name] for name in ("SBP", "DBP")}
    cuff = cuff_shortfalls(readings)
    ieee = too_few("subjects", len(readings["sbp"].first), AAMI_SUBJECTS)
    icc = max((found.icc for found in figures.values() if found.icc > 0), default=0.0)
    bhs_grades = {name: found.bhs for name, found in two.items()}
    ieee_grades = {name: found.ieee for name, found in two.items()}
    grades_2025 = {name: ieee_2025_grade(found.mae, found.md) for name, found in two.items()}
    first = [finding for item in two.items() for finding in _criterion_1(*item)]
    second = [finding for item in two.items() for finding in _criterion_2(*item)]
    accuracy = [finding for item in three.items() for finding in _accuracy(*item)]
    rules = (
        ("BHS 1993", _grades(bhs_grades, "B"), bhs_shortfalls(readings), False),
        ("AAMI / ISO 81060-2:2018 criterion 1", first, cuff, False),
        ("AAMI / ISO 81060-2:2018 criterion 2", second, cuff, False),
        ("IEEE 1708-2014 with 1708a-2019", _grades(ieee_grades, "C"), ieee, False),
        ("IEEE 1708-2025", _grades(grades_2025, "C"), ieee, True),
        ("ISO 81060-3:2022 accuracy", accuracy, continuous_shortfalls(readings, icc), True),
        ("ISO 81060-3:2022 change tracking", *_changes(tracking), True),
    )
    return [
        _verdict(standard, findings, [*unfit, *shortfalls], second_hand)
        for standard, findings, shortfalls, second_hand in rules
    ]
