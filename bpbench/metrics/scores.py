"""Everything that can be said of one model's predictions, from arrays."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bpbench.arrays import TARGETS, Indices, with_map
from bpbench.errors import UsageError
from bpbench.metrics.breakdown import Group, Grouping, break_down, by_pressure
from bpbench.metrics.error_stats import ErrorStats, error_stats, mae_draws
from bpbench.metrics.readings import Readings, Values
from bpbench.metrics.standards import Verdict, judge
from bpbench.metrics.tracking import Tracking, change_tracking


@dataclass(frozen=True)
class Scores:
    subjects: int
    windows: int
    stats: dict[str, ErrorStats]
    """For each of `TARGETS`, as are the other dictionaries."""
    mae_draws: dict[str, Values]
    """The MAE in each resample of the subjects."""
    tracking: dict[str, Tracking] | None
    standards: list[Verdict]
    groups: list[Group]

    def content(self) -> dict[str, Any]:
        """The part of a board's row that needs no other row, as plain values."""
        content: dict[str, Any] = {"subjects": self.subjects, "windows": self.windows}
        for target, stats in self.stats.items():
            tracking = asdict(self.tracking[target]) if self.tracking else None
            content[target] = asdict(stats) | {"change_tracking": tracking}
        content["standards"] = [asdict(verdict) for verdict in self.standards]
        content["breakdowns"] = [asdict(group) for group in self.groups]
        for group in content["breakdowns"]:
            group.update(group.pop("errors"))
        return content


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
            "Leave out a window with no reference, and give one with no answer the training mean.",
        )
    return with_map(pressures)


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
    groupings: Sequence[Grouping] = (),
    unfit: Sequence[str] = (),
) -> Scores:
    """Score (n, 3) pressures in mmHg; for (n, 2), MAP is derived from SBP and DBP.

    `subject` holds each row's id, as text or a number. Without `time_s`, a subject's rows are taken
    to be in order, and changes are not tracked. `unfit` gives reasons for which the test set
    qualifies for no standard.
    """
    number = np.unique(np.asarray(subject).ravel(), return_inverse=True)[1]
    if not len(number):
        raise UsageError("there are no predictions to score.")
    truth = _pressures("reference", reference, len(number))
    answers = _pressures("predicted", predicted, len(number))
    times = None if time_s is None else np.asarray(time_s, np.float64)
    order = _order(number, times)
    number = number[order]
    first = np.flatnonzero(np.diff(number, prepend=-1))
    readings = {}
    for column, target in enumerate(TARGETS):
        values = truth[order, column].astype(np.float64)
        readings[target] = Readings(values, answers[order, column] - values, first)
    stats = {target: error_stats(readings[target]) for target in TARGETS}
    tracking = None if times is None else change_tracking(readings, times[order])
    groups = []
    for grouping in (*by_pressure(truth), *groupings):
        groups += break_down(readings, number, replace(grouping, group=grouping.group[order]))
    return Scores(
        subjects=len(first),
        windows=len(number),
        stats=stats,
        mae_draws={target: mae_draws(readings[target]) for target in TARGETS},
        tracking=tracking,
        standards=judge(readings, stats, tracking, unfit),
        groups=groups,
    )
