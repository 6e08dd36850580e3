"""The plot by subject that `compare --plot` draws."""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Final

import numpy as np

from bpbench.arrays import TARGETS
from bpbench.leaderboard.pairs import Pair
from bpbench.reporting import notes
from bpbench.reporting.cells import NOTHING, number, span
from bpbench.reporting.plots.plotting import (
    GREY,
    INK,
    ORANGE,
    RULE,
    TARGET_COLOURS,
    new_figure,
    save_figure,
)

_MOST_NAMED_SUBJECTS: Final = 40


def _draw_errors(axes: Any, pair: Pair, target: str) -> None:
    a, b = pair.subject_maes(target)
    limits = 0, 1.05 * max(a.max(), b.max(), 1)
    axes.plot(limits, limits, color=GREY, linewidth=0.6)
    axes.scatter(b, a, 14, TARGET_COLOURS[target], alpha=0.7, linewidths=0)
    axes.set(xlim=limits, ylim=limits, xlabel="MAE of B (mmHg)", ylabel="MAE of A (mmHg)")
    axes.set_title(f"{target.upper()}: dots below the line favour A")


def _draw_differences(axes: Any, pair: Pair, target: str, subjects: Sequence[str]) -> None:
    a, b = pair.subject_maes(target)
    order, difference = np.argsort(a - b), pair.difference(target)
    places, interval = np.arange(len(order)), span(difference.ci, 2, signed=True)
    if interval != NOTHING:
        axes.axhspan(*difference.ci, color=RULE, zorder=0, label=f"95% CI, {interval}")
    if len(order) <= _MOST_NAMED_SUBJECTS:
        axes.bar(places, (a - b)[order], color=TARGET_COLOURS[target])
        names = [subjects[at][-24:] for at in order]
        axes.set_xticks(places, names, rotation=60, ha="right", rotation_mode="anchor", size=7)
    else:
        axes.stairs((a - b)[order], fill=True, color=TARGET_COLOURS[target])
        axes.set_xlabel("Subjects, in order of the difference")
    axes.axhline(0, color=GREY, linewidth=0.6)
    mean = f"mean, {number(difference.mae, 2, signed=True)}"
    axes.axhline(difference.mae, color=INK, linestyle="--", linewidth=0.9, label=mean)
    verdict = "tied" if difference.verdict == "tied" else f"A is {difference.verdict}"
    axes.set(ylabel="MAE of A − MAE of B (mmHg)", title=f"{target.upper()} by subject: {verdict}")
    axes.legend(loc="best")


def save_comparison(pair: Pair, subjects: Sequence[str], path: Path) -> None:
    """Draw each subject's two errors and their difference. `subjects` are in the scores' order."""
    flags = notes.flags(pair.board)
    flags += [] if pair.board.can_rank else ["too few subjects to rank"]
    flags += [f"{row.label} has no rank" for row in (pair.a, pair.b) if not row.competes]
    lines = (f"A: {pair.a.label}    B: {pair.b.label}", notes.title(pair.board))
    with new_figure(10, 7.5) as figure:
        grid = figure.subplots(2, 2, width_ratios=(1, 2.2))
        for (left, right), target in zip(grid, TARGETS[:2], strict=True):
            _draw_errors(left, pair, target)
            _draw_differences(right, pair, target, subjects)
        figure.suptitle("\n".join(textwrap.fill(line, 110) for line in lines))
        if flags:
            figure.supxlabel("; ".join(flags), x=0.99, ha="right", color=ORANGE, size=8)
        save_figure(figure, path)
