"""Each model's error on shuffled windows, beside its error on unseen subjects."""

import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any, Final

import numpy as np

from bpbench.errors import counted
from bpbench.leaderboard.board import BASELINE_KINDS, Board, Row
from bpbench.metrics.error_stats import ErrorStats
from bpbench.reporting import notes
from bpbench.reporting.cells import number
from bpbench.reporting.plots.plotting import BLUE, GREY, INK, ORANGE, new_figure
from bpbench.text.escape import one_line

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

HOW_TO_GET: Final = (
    "The leak chart needs a model under both --protocol subject and --protocol random, "
    "at one budget."
)
_BAR: Final = 0.41
_LONGEST_LABEL: Final = 30


@dataclass(frozen=True)
class Leak:
    random: Board
    subject: Board

    @property
    def pairs(self) -> list[tuple[Row, Row]]:
        """Under `random` and under `subject`. The baselines come last."""
        unseen = {row.label: row for row in self.subject.rows}
        pairs = [(row, unseen[row.label]) for row in self.random.rows if row.label in unseen]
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
    for random, subject in product(boards, boards):
        data = [[dataset.fingerprint for dataset in b.datasets] for b in (random, subject)]
        alike = data[0] == data[1] and random.budget == subject.budget
        if alike and random.leaks and subject.sample.protocol == "subject":
            candidates.setdefault((*data[0], random.budget), []).append(Leak(random, subject))
    return [leak for leaks in candidates.values() if (leak := max(leaks, key=merit)).pairs]


def _reach(stats: ErrorStats) -> float:
    return float(np.fmax(stats.subject_mae, stats.subject_mae_ci[1]))


def _bars(axes: "Axes", rows: Sequence[Row], target: str, shift: float, colour: str) -> Any:
    """Draw MAE bars, each labelled at its base, or past its interval if there is no room."""
    stats = [row.scores.stats[target] for row in rows]
    places, width = np.arange(len(rows)) + shift, axes.get_xlim()[1]
    for place, errors in zip(places, stats, strict=True):
        axes.plot(errors.subject_mae_ci, (place, place), color=INK, linewidth=0.9)
        fits = np.fmin(errors.subject_mae, errors.subject_mae_ci[0]) > width * 0.1
        start, ink = (0, "white") if fits else (_reach(errors), INK)
        style: Any = {"va": "center_baseline", "size": 8.5, "weight": "bold", "color": ink}
        axes.text(start + width * 0.012, place, number(errors.subject_mae), **style)
    return axes.barh(places, [errors.subject_mae for errors in stats], _BAR * 0.94, color=colour)


def _panel(axes: "Axes", leak: Leak, target: str) -> dict[str, Any]:
    """Return the legend's entries."""
    shuffled, unseen = zip(*leak.pairs, strict=True)
    maes = np.array([row.scores.stats[target].subject_mae for row in leak.others])
    widest = max(_reach(row.scores.stats[target]) for row in (*shuffled, *unseen))
    # One diverged model among the others must not flatten the bars.
    limit = max(widest * 1.12, min(maes.max(initial=0) * 1.05, widest * 1.5), 1)
    axes.set(xlim=(0, limit), xlabel=f"{target.upper()} mean absolute error (mmHg)")
    keys = {
        "windows shuffled (random: leaks)": _bars(axes, shuffled, target, -_BAR / 2, ORANGE),
        "unseen subjects (subject)": _bars(axes, unseen, target, _BAR / 2, BLUE),
    }
    for board, dashes, on in ((leak.random, ":", "shuffled"), (leak.subject, "--", "unseen")):
        if naive := board.best_naive:
            level = naive.scores.stats[target].subject_mae
            line = axes.axvline(level, color=INK, linestyle=dashes, linewidth=0.9)
            keys[f"'{naive.run.model}', {on}"] = line
    places, beyond = len(shuffled) + (np.arange(len(maes)) % 3 - 1) * 0.17, maes > limit
    axes.plot(maes, places, "o", color=BLUE, markersize=4.5, markeredgecolor="white", mew=0.5)
    axes.plot(np.full(beyond.sum(), limit * 0.985), places[beyond], ">", color=BLUE, markersize=4)
    axes.grid(axis="x")
    axes.tick_params(axis="y", length=0)
    return keys


def _label(pair: tuple[Row, Row]) -> str:
    name = one_line(pair[0].label)
    name = name if len(name) <= _LONGEST_LABEL else name[: _LONGEST_LABEL - 1] + "…"
    name += " (baseline)" if pair[0].run.kind in BASELINE_KINDS else ""
    return f"{name} {notes.CUT_SHORT_MARK}" if any(row.cut_short for row in pair) else name


def leak_caption(leak: Leak) -> str:
    def tested(board: Board) -> str:
        run, scores = board.sample, board.rows[0].scores
        folds = f", {run.folds} folds" if run.folds > 1 else ""
        size = f"{counted(scores.windows, 'test window')} of {counted(scores.subjects, 'subject')}"
        return f"{run.protocol}: {size}{folds}, seed {run.seed}"

    budget = f", budget {leak.subject.budget}" if leak.subject.budget else ""
    cut_short = any(row.cut_short for pair in leak.pairs for row in pair)
    parts = [
        f"{notes.data_name(leak.subject)}{budget}.",
        f"Under {tested(leak.subject)}. Under {tested(leak.random)}.",
        "Subjects are weighted equally. Lines are 95% intervals.",
        f"{notes.CUT_SHORT_MARK} Training was cut short." if cut_short else "",
        *notes.caveats(leak.subject),
    ]
    return " ".join(filter(None, parts))


@contextmanager
def leak_figure(leak: Leak, titled: bool = True) -> Iterator["Figure"]:
    labels = [_label(pair) for pair in leak.pairs]
    if leak.others:
        labels.append(counted(len(leak.others), "other model"))
    caption = textwrap.wrap(leak_caption(leak), 160)
    title_in = 0.31 if titled else 0
    top_in, bottom_in = 0.37 + title_in, 0.1 + 0.15 * len(caption)
    height_in = top_in + 0.55 + 0.42 * len(labels) + bottom_in
    with new_figure(9, height_in) as figure:
        inside = (0, bottom_in / height_in, 1, 1 - (top_in + bottom_in) / height_in)
        figure.set_layout_engine("constrained", rect=inside)
        left, right = figure.subplots(1, 2, sharey=True)
        keys = _panel(left, leak, "sbp")
        _panel(right, leak, "dbp")
        left.set_yticks(range(len(labels)), labels)
        left.set_ylim(len(labels) - 0.45, -0.55)
        title = "The same models, tested on shuffled windows and on unseen subjects"
        title += " (simulated data)" if leak.subject.simulated else ""
        title = title if titled else ""
        figure.text(0.01, 1 - 0.1 / height_in, title, va="top", weight="bold", size=11.5)
        anchor = (0, 1 - title_in / height_in)
        figure.legend(keys.values(), keys, loc="upper left", bbox_to_anchor=anchor, ncols=4)
        figure.text(0.01, 0.06 / height_in, "\n".join(caption), va="bottom", color=GREY, size=7.5)
        yield figure
