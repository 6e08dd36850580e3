"""Each model's skill on shuffled windows, beside its skill on unseen subjects."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Final

import numpy as np
from numpy.typing import NDArray

from bpbench.errors import counted
from bpbench.leaderboard.board import BASELINE_KINDS, Board, Row
from bpbench.metrics.ranking import compare
from bpbench.metrics.readings import ratio
from bpbench.reporting import notes
from bpbench.reporting.plots.chart import Axis, Chart, Dots, Line, Mark, segments
from bpbench.reporting.plots.plotting import BLUE, INK, ORANGE
from bpbench.reporting.plots.row_charts import (
    OFF_SCALE,
    RowCharts,
    inside,
    rows_axis,
    rows_figure,
    short_label,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

HOW_TO_GET: Final = (
    "The leak chart needs a model under both --protocol subject and --protocol random, "
    "at one budget."
)
_SHIFT: Final = 0.19
_LEAST_SKILL: Final = -1.0


def _mean_of(board: Board) -> Row | None:
    """Return the training mean's row.

    Skill is measured against it on both boards. Their best baselines would not do, because under
    `random` that is one that copies the neighbouring label, which an unseen subject does not have.
    """
    rows = (*board.rows, *board.hidden)
    return next((row for row in rows if (row.run.model, row.run.kind) == ("mean", "naive")), None)


@dataclass(frozen=True)
class Leak:
    random: Board
    subject: Board

    @property
    def pairs(self) -> list[tuple[Row, Row]]:
        """Under `random` and under `subject`. The baselines come last."""
        unseen = {row.label: row for row in self.subject.rows}
        rows = (row for row in self.random.rows if row is not _mean_of(self.random))
        pairs = [(row, unseen[row.label]) for row in rows if row.label in unseen]
        return sorted(pairs, key=lambda pair: pair[0].run.kind in BASELINE_KINDS)

    @property
    def others(self) -> list[Row]:
        """The models that were tested on unseen subjects alone."""
        shuffled = {row.label for row in self.random.rows}
        return [row for row in self.subject.rows if row.label not in shuffled]


def find_leaks(boards: Sequence[Board]) -> list[Leak]:
    """For each dataset and budget, the two boards that have most models in common.

    The user's own boards go before those that hold only other labs' runs.
    """

    def merit(leak: Leak) -> tuple[bool, int, int, bool]:
        samples, pairs = (leak.random.sample, leak.subject.sample), len(leak.pairs)
        local = sum(not run.origin for run in samples)
        return pairs > 0, local, pairs, samples[0].seed == samples[1].seed

    candidates: dict[object, list[Leak]] = {}
    for random, subject in product(filter(_mean_of, boards), repeat=2):
        data = [[dataset.fingerprint for dataset in b.datasets] for b in (random, subject)]
        alike = data[0] == data[1] and random.budget == subject.budget
        if alike and random.leaks and subject.sample.protocol == "subject":
            candidates.setdefault((*data[0], random.budget), []).append(Leak(random, subject))
    return [leak for leaks in candidates.values() if (leak := max(leaks, key=merit)).pairs]


def skills(board: Board, rows: Sequence[Row], target: str) -> NDArray[np.float64]:
    """Return each row's skill against the training mean, with the two ends of its interval."""
    mean = _mean_of(board)
    assert mean
    scale = -ratio(1, mean.scores.stats[target].subject_mae)
    differences = (compare(row.contender(target), mean.contender(target)) for row in rows)
    return scale * np.reshape([[each.mae, *each.ci] for each in differences], (-1, 3))


def _chart(leak: Leak, target: str) -> tuple[Chart, bool]:
    """Return the chart, and whether a value lies beyond its axis."""
    shuffled, unseen = zip(*leak.pairs, strict=True)
    bars = skills(leak.random, shuffled, target), skills(leak.subject, unseen, target)
    others = skills(leak.subject, leak.others, target)[:, 0]
    values = np.nan_to_num(np.concatenate([*bars, others], axis=None))
    ends = max(values.min(), _LEAST_SKILL) - 0.05, values.max(initial=0) + 0.05
    labels = [
        short_label(random if random.cut_short else subject)
        + (" (baseline)" if random.run.kind in BASELINE_KINDS else "")
        for random, subject in leak.pairs
    ]
    y = rows_axis([*labels, counted(len(others), "other model")] if len(others) else labels)
    marks: list[Mark] = []
    names = "shuffled windows, which leak", "unseen subjects"
    for each, name, colour, shift in zip(bars, names, (ORANGE, BLUE), (-1, 1), strict=True):
        rows = [(x, (at + shift * _SHIFT,) * 2) for at, x in enumerate(inside(each, ends))]
        marks.append(segments([((0, x[0]), at) for x, at in rows], colour, width_pt=9, label=name))
        marks.append(segments([(x[1:], at) for x, at in rows], INK, width_pt=0.9))
    places = len(labels) + (np.arange(len(others)) % 3 - 1) * _SHIFT
    marks += [Dots(inside(others, ends), places, BLUE, 4, 0.7), Line((0, 0), y.ends, INK, 0.8)]
    x = Axis(f"{target.upper()} skill against the training mean", ends)
    return Chart(x, y, marks), bool(values.min() < ends[0])


def leak_charts(leak: Leak) -> RowCharts:
    def tested(board: Board) -> str:
        scores = board.rows[0].scores
        return f"{counted(scores.windows, board.unit)} of {counted(scores.subjects, 'subject')}"

    charts = [_chart(leak, target) for target in ("sbp", "dbp")]
    cut_short = any(row.cut_short for pair in leak.pairs for row in pair)
    caption = [
        "Skill is the share of the training mean's error that a model removes on the same test "
        "set: 0 is no better than that mean, and 1 is perfect. Thin lines are 95% confidence "
        f"intervals. The shuffled test has {tested(leak.random)}, and the unseen test has "
        f"{tested(leak.subject)}.",
        "Each dot is a model that was tested only on unseen subjects." if leak.others else "",
        OFF_SCALE if any(is_cut for _, is_cut in charts) else "",
        f"{notes.CUT_SHORT_MARK} Training was stopped early." if cut_short else "",
    ]
    title = "The same models, tested on shuffled windows and on unseen subjects"
    budget = f", budget {leak.subject.budget}" if leak.subject.budget else ""
    source = f"{notes.data_name(leak.subject)}{budget}"
    return RowCharts(title, [chart for chart, _ in charts], " ".join(filter(None, caption)), source)


@contextmanager
def leak_figure(leak: Leak, titled: bool = True) -> Iterator["Figure"]:
    with rows_figure(leak_charts(leak), leak.subject, titled, row_in=0.4) as figure:
        yield figure
