"""How old the calibration is when a window is scored, and the warnings when it is too old."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Final

import numpy as np

from bpbench.arrays import Indices, Samples
from bpbench.errors import counted
from bpbench.spelling import setting
from bpbench.splitting.assignment import Assignment, Part
from bpbench.splitting.splits import Split
from bpbench.splitting.timeline import clock_s
from bpbench.storage.windows import key_record

DAY_S: Final = 24 * 3600


@dataclass(frozen=True)
class Affected:
    """A number of scored windows or readings, and the number of subjects that they belong to."""

    windows: int
    subjects: int

    @classmethod
    def of(cls, subject: Indices) -> "Affected":
        return cls(len(subject), len(np.unique(subject)))

    def in_words(self, unit: str) -> str:
        return f"{counted(self.windows, f'test {unit}')} of {counted(self.subjects, 'subject')}"


@dataclass(frozen=True)
class CalibrationAge:
    """The time from the end of a calibration to the windows or readings that are scored with it."""

    median_s: float
    over_a_day: Affected


def calibration_age(since_s: Samples, subject: Indices) -> CalibrationAge | None:
    """Summarise the times since calibration of a run. Return None if it had no calibration."""
    if not (len(since_s) and np.isfinite(since_s).all()):
        return None
    return CalibrationAge(float(np.median(since_s)), Affected.of(subject[since_s > DAY_S]))


def over_a_day_note(affected: Affected, unit: str) -> str:
    if not affected.windows:
        return ""
    return f"The calibration is more than a day old for {affected.in_words(unit)}."


def recalibration_advice(settings: dict[str, Any], unit: str) -> str:
    """Say how to calibrate daily, unless a split with these stored settings would refuse that."""
    if settings.get("suite") or settings.get("calibration_gap_s", 0) >= DAY_S:
        return ""
    advice = f"{setting('recalibrate_min', DAY_S // 60)} calibrates again after a day."
    if unit == "window":
        return advice
    return f"{advice} That takes a {unit}, so only days with two or more are then tested."


def _scored_keys(testing: Assignment) -> Iterator[Indices]:
    for windows, parts in testing.shards():
        yield np.unique(testing.timeline.scored_key(windows.key[parts == Part.TEST]))


def _affected(split: Split) -> list[Affected]:
    """Count what has a calibration that is over a day old, is of unknown age, or spans a day."""
    records = split.datasets[-1].records
    undated = np.array([clock_s(record.start_time) is None for record in records])
    old, unknown, spanning = [], [], []
    for testing in map(split.testing, range(split.settings.folds)):
        timeline, calibrations = testing.timeline, testing.calibrations
        length_s = calibrations.end_s - calibrations.start.imag
        for key in _scored_keys(testing):
            subject, latest = timeline.subject_of(key), testing.calibration_of(key)
            now, then = key_record(key), key_record(calibrations.key[latest])
            old.append(subject[calibrations.since_s(timeline.moment(key)) > DAY_S])
            unknown.append(subject[(now != then) & (undated[now] | undated[then])])
            spanning.append(subject[length_s[latest] > DAY_S])
    return [Affected.of(np.concatenate(subjects)) for subjects in (old, unknown, spanning)]


def _unknown_age_note(affected: Affected, unit: str) -> str:
    if not affected.windows:
        return ""
    return (
        f"The calibration of {affected.in_words(unit)} comes from another record, and one of the "
        "two has no date. Such records are taken to follow each other without a gap, so the true "
        "time since calibration may be much longer."
    )


def _spanning_note(affected: Affected, unit: str) -> str:
    if not affected.windows:
        return ""
    return f"The calibration of {affected.in_words(unit)} joins signal from more than a day apart."


def calibration_remarks(split: Split) -> list[str]:
    """Describe what a board cannot tell from its times since calibration. Each run stores this."""
    if not split.settings.calibration:
        return []
    (_, unknown, spanning), unit = _affected(split), split.datasets[-1].info.unit
    return list(filter(None, [_unknown_age_note(unknown, unit), _spanning_note(spanning, unit)]))


def calibration_warnings(split: Split) -> list[str]:
    """Describe each long or unknown gap that a calibration is carried across, with its fix.

    A suite's split cannot be changed, so only its board mentions them.
    """
    if not split.settings.calibration or split.settings.suite:
        return []
    (old, unknown, spanning), unit = _affected(split), split.datasets[-1].info.unit
    recalibrate = recalibration_advice(split.content(), unit)
    fixes = [
        (over_a_day_note(old, unit), recalibrate),
        (_spanning_note(spanning, unit), recalibrate),
        (_unknown_age_note(unknown, unit), "Give each record its start date, and curate again."),
    ]
    return [f"{note} {fix}".strip() for note, fix in fixes if note]
