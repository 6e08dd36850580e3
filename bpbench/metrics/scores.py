"""Everything that can be said of one model's predictions, from arrays."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, is_dataclass, replace
from statistics import fmean
from typing import Any, Final

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bpbench.arrays import TARGETS, Indices, Samples, with_map
from bpbench.errors import UsageError
from bpbench.metrics.breakdown import Group, Grouping, break_down, by_change, by_pressure
from bpbench.metrics.error_stats import ErrorStats, error_stats, weigh
from bpbench.metrics.intervals import mean_interval, training_standard_error
from bpbench.metrics.readings import Readings, Values
from bpbench.metrics.standards import MET, NOT_MET, UNQUALIFIED, Verdict, check_standards
from bpbench.metrics.tracking import Tracking, change_slope, change_tracking

_BEST_FIRST: Final = (*"ABCD", "pass", "insufficient", "fail", MET, UNQUALIFIED, NOT_MET)


@dataclass(frozen=True)
class Scores:
    subjects: int
    windows: int
    stats: dict[str, ErrorStats]
    """For each of `TARGETS`, as are the other dictionaries."""
    subject_maes: dict[str, Values]
    """(trainings, subjects)."""
    change_slope: dict[str, float]
    """NaN without a calibration."""
    tracking: dict[str, Tracking] | None
    standards: list[Verdict]
    groups: list[Group]
    unit: str = "window"
    """What one row is, and so what `windows` counts: a window, a segment or a reading."""

    def content(self) -> dict[str, Any]:
        """The part of a board's row that needs no other row, as plain values."""
        content: dict[str, Any] = {"subjects": self.subjects, "windows": self.windows}
        for target, stats in self.stats.items():
            tracking = asdict(self.tracking[target]) if self.tracking else None
            content[target] = asdict(stats) | {
                "change_tracking": tracking,
                "change_slope": self.change_slope[target],
            }
        content["standards"] = [asdict(verdict) for verdict in self.standards]
        content["breakdowns"] = [asdict(group) for group in self.groups]
        for group in content["breakdowns"]:
            group.update(group.pop("errors"))
        return content

    def ungraded(self, why: str) -> "Scores":
        stats = {t: replace(s, bhs=None, ieee=None, aami=None) for t, s in self.stats.items()}
        standards = [replace(each, outcome=UNQUALIFIED, why=why) for each in self.standards]
        return replace(self, stats=stats, standards=standards)


def _pressures(what: str, values: ArrayLike, windows: int) -> NDArray[Any]:
    pressures = np.asarray(values)
    if pressures.shape not in ((windows, 2), (windows, 3)) or pressures.dtype.kind not in "fiu":
        raise UsageError(
            f"the {what} pressures have the shape {pressures.shape} and the type "
            f"{pressures.dtype}, for {windows} subject ids.",
            "Give one row of numbers per id, with SBP, DBP and, if you have it, MAP.",
        )
    if pressures.dtype.kind != "f":
        pressures = pressures.astype(np.float64)
    if not np.isfinite(pressures).all():
        row = np.flatnonzero(~np.isfinite(pressures).all(axis=1))[0]
        raise UsageError(
            f"the {what} pressures of row {row} are not all finite: {pressures[row].tolist()}.",
            "Leave out any window that has no reference. For a window with no prediction, give "
            "the training mean.",
        )
    return pressures


def _order(subject: Indices, time_s: Values | None) -> Indices | slice:
    step = np.diff(subject)
    if (step >= 0).all() and (time_s is None or (np.diff(time_s)[step == 0] >= 0).all()):
        return slice(None)
    return np.lexsort((subject,) if time_s is None else (time_s, subject))


def score_arrays(
    reference: ArrayLike,
    predicted: ArrayLike,
    subject: ArrayLike,
    *,
    time_s: ArrayLike | None = None,
    at_calibration: Samples | None = None,
    groupings: Sequence[Grouping] = (),
    unfit: Sequence[str] = (),
    unit: str = "window",
    brief: bool = False,
) -> Scores:
    """Score (n, 3) pressures in mmHg; if either is (n, 2), both MAPs follow from SBP and DBP.

    `subject` holds each row's id, as text or a number. Without `time_s`, a subject's rows are taken
    to be in order, and changes are not tracked. `at_calibration` holds the true pressures at each
    row's calibration. `unfit` gives reasons for which the test set qualifies for no standard.
    `unit` says what a row is. A `reading` comes from a cuff, and not from an arterial line.
    `brief` leaves out the slow parts that no board's tables show: change tracking, the standards'
    verdicts and the breakdowns by pressure.
    """
    number = np.unique(np.asarray(subject).ravel(), return_inverse=True)[1]
    if not len(number):
        raise UsageError("there are no predictions to score.")
    truth = _pressures("reference", reference, len(number))
    answers = _pressures("predicted", predicted, len(number))
    if truth.shape != answers.shape:
        truth, answers = truth[:, :2], answers[:, :2]
    truth, answers = with_map(truth), with_map(answers)
    times = None if time_s is None else np.asarray(time_s, np.float64)
    order = _order(number, times)
    number = number[order]
    first = np.flatnonzero(np.diff(number, prepend=-1))
    readings = {}
    for column, target in enumerate(TARGETS):
        values = truth[order, column].astype(np.float64)
        readings[target] = Readings(values, answers[order, column] - values, first)
    weighed = {target: weigh(readings[target]) for target in TARGETS}
    slopes = dict.fromkeys(TARGETS, math.nan)
    if at_calibration is not None:
        groupings = [*groupings, *by_change(truth - at_calibration)]
        for target, before in zip(TARGETS, at_calibration[order].T, strict=True):
            slopes[target] = change_slope(readings[target], before)
    tracking = None if brief or times is None else change_tracking(readings, times[order])
    by_cuff, groups = unit == "reading", []
    for grouping in groupings if brief else (*by_pressure(truth), *groupings):
        groups += break_down(readings, number, replace(grouping, group=grouping.group[order]))
    return Scores(
        subjects=len(first),
        windows=len(number),
        stats={target: error_stats(readings[target], weighed[target]) for target in TARGETS},
        subject_maes={t: each.subject_maes[None] for t, each in readings.items()},
        change_slope=slopes,
        tracking=tracking,
        standards=[] if brief else check_standards(readings, weighed, tracking, unfit, by_cuff),
        groups=groups,
        unit=unit,
    )


def _merged(values: Sequence[Any]) -> Any:
    """Of records with one shape: the mean of each figure, and the worst of each grade."""
    first = values[0]
    if isinstance(first, Verdict):
        return max(values, key=lambda verdict: _BEST_FIRST.index(verdict.outcome))
    if is_dataclass(first) and not isinstance(first, type):
        return replace(first, **_merged([vars(value) for value in values]))
    if isinstance(first, dict):
        return {key: _merged([value[key] for value in values]) for key in first}
    if isinstance(first, list | tuple):
        return type(first)(map(_merged, zip(*values, strict=True)))
    if isinstance(first, np.ndarray):
        return np.concatenate(values)
    if isinstance(first, float):
        return fmean(values)
    if len(set(values)) == 1:
        return first
    return max(values, key=_BEST_FIRST.index) if isinstance(first, str) else min(values)


def over_trainings(each: Sequence[Scores]) -> Scores:
    """The scores of one model that was trained several times. Its answers are never averaged."""
    if len(each) == 1:
        return each[0]
    merged: Scores = _merged(each)
    for target, maes in merged.subject_maes.items():
        ends = mean_interval(maes.mean(axis=0), training_standard_error(maes), lowest=0.0)
        merged.stats[target] = replace(merged.stats[target], subject_mae_ci=ends)
    return merged
