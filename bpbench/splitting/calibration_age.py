"""How old the calibration is when a window is scored, and the warnings when it is too old."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import Indices, Samples
from bpbench.errors import counted
from bpbench.spelling import setting
from bpbench.splitting.assignment import Assignment, Part
from bpbench.splitting.timeline import clock_s
from bpbench.storage.datasets import Dataset
from bpbench.storage.windows import key_record

DAY_S: Final = 24 * 3600
_GIVE_DATES: Final = "Give each record its start date, and curate again."


@dataclass(frozen=True)
class Affected:
    """A number of scored windows or readings, and the number of subjects that they belong to."""

    windows: int
    subjects: int

    @classmethod
    def of(cls, subject: NDArray[np.integer]) -> "Affected":
        return cls(len(subject), len(np.unique(subject)))

    def in_words(self, unit: str) -> str:
        return f"{counted(self.windows, f'test {unit}')} of {counted(self.subjects, 'subject')}"


@dataclass(frozen=True)
class CalibrationAge:
    """The time from the end of a calibration to the windows or readings that are scored with it."""

    median_s: float
    over_a_day: Affected


def calibration_age(since_s: Samples, subject: NDArray[np.integer]) -> CalibrationAge | None:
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
    return (
        f"{advice} Each calibration uses up one {unit}, so only days with two or more are then "
        "tested."
    )


NO_DATE: Final = "has no date"
"""A stored run's remark on records with no date is recognised by these words."""


def _undated_note(affected: Affected, unit: str) -> str:
    if not affected.windows:
        return ""
    return (
        f"The calibration of {affected.in_words(unit)} comes from another record, and one of the "
        f"two {NO_DATE}. Such records are assumed to follow each other without a gap, so the "
        "true time since calibration may be much longer."
    )


def _spanning_note(affected: Affected, unit: str) -> str:
    if not affected.windows:
        return ""
    return f"The calibration of {affected.in_words(unit)} joins signal from more than a day apart."


@dataclass(frozen=True)
class CalibrationGaps:
    """The scored windows or readings whose calibration crosses a long or unknown gap."""

    unit: str
    over_a_day: Affected
    undated: Affected
    spanning: Affected
    """The calibration's own windows lie more than a day apart."""

    def remarks(self) -> list[str]:
        """Describe what a board cannot tell from its times since calibration."""
        notes = [_undated_note(self.undated, self.unit), _spanning_note(self.spanning, self.unit)]
        return list(filter(None, notes))

    def warnings(self, settings: dict[str, Any]) -> list[str]:
        """Describe each kind of gap with its fix, for a split with these stored settings."""
        recalibrate = recalibration_advice(settings, self.unit)
        fixes = [
            (over_a_day_note(self.over_a_day, self.unit), recalibrate),
            (_spanning_note(self.spanning, self.unit), recalibrate),
            (_undated_note(self.undated, self.unit), _GIVE_DATES),
        ]
        return [f"{note} {fix}".strip() for note, fix in fixes if note]


def _scored_keys(testing: Assignment) -> Iterator[Indices]:
    for windows, parts in testing.shards():
        yield np.unique(testing.timeline.scored_key(windows.key[parts == Part.TEST]))


def find_gaps(dataset: Dataset, folds: Iterable[Assignment]) -> CalibrationGaps:
    """Count the gaps in the test parts of all of a calibrated split's folds."""
    undated = np.array([clock_s(record.start_time) is None for record in dataset.records])
    old, unknown, spanning = [], [], []
    for testing in folds:
        timeline, calibrations = testing.timeline, testing.calibrations
        length_s = calibrations.end_s - calibrations.start.imag
        for key in _scored_keys(testing):
            subject, latest = timeline.subject_of(key), testing.calibration_of(key)
            now, then = key_record(key), key_record(calibrations.key[latest])
            old.append(subject[calibrations.since_s(timeline.moment(key)) > DAY_S])
            unknown.append(subject[(now != then) & (undated[now] | undated[then])])
            spanning.append(subject[length_s[latest] > DAY_S])
    counts = (Affected.of(np.concatenate(subjects)) for subjects in (old, unknown, spanning))
    return CalibrationGaps(dataset.info.unit, *counts)
