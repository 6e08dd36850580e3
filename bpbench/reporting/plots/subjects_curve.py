"""The learning curve: each model's error against the number of subjects that it trained on."""

import textwrap
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import cycle
from typing import TYPE_CHECKING, Final

from bpbench.leaderboard.board import Board, Row
from bpbench.reporting import notes
from bpbench.reporting.plots.plotting import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, new_figure
from bpbench.text.escape import one_line

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CAPTION: Final = (
    "Each smaller set of training subjects is part of the larger ones. The validation and test "
    "subjects are the same throughout. Bars are 95% intervals."
)
_STYLES: Final = [(c, m) for m in "os^" for c in (BLUE, ORANGE, GREEN, PURPLE, INK)]


def find_curves(board: Board) -> dict[str, list[Row]]:
    """Return the rows of each model that was trained on two or more numbers of subjects."""
    models = defaultdict(list)
    for row in sorted(board.rows, key=lambda row: row.train_subjects or 0):
        if row.train_subjects and not row.cut_short:
            models[row.run.name_at_any_size].append(row)
    return {
        name: rows for name, rows in models.items() if len({r.train_subjects for r in rows}) > 1
    }


@contextmanager
def curve_figure(board: Board, titled: bool = True) -> Iterator["Figure"]:
    curves = find_curves(board)
    sizes = sorted({row.train_subjects or 0 for rows in curves.values() for row in rows})
    with new_figure(8, 3.2 + 0.1 * len(curves)) as figure:
        for axes, target in zip(figure.subplots(1, 2), ("sbp", "dbp"), strict=True):
            keys = {}
            for at, (name, (colour, marker)) in enumerate(zip(curves, cycle(_STYLES))):
                # The models stand slightly apart, so that their intervals do not hide each other.
                apart = (sizes[-1] / sizes[0]) ** (0.012 * (at - (len(curves) - 1) / 2))
                x = [(row.train_subjects or 0) * apart for row in curves[name]]
                stats = [row.scores.stats[target] for row in curves[name]]
                lows, highs = zip(*(each.subject_mae_ci for each in stats), strict=True)
                axes.vlines(x, lows, highs, color=colour, alpha=0.45)
                maes = [each.subject_mae for each in stats]
                (keys[one_line(name)],) = axes.plot(x, maes, color=colour, marker=marker, ms=4)
            if naive := board.best_naive:
                level = naive.scores.stats[target].subject_mae
                keys[f"{one_line(naive.label)}, from all the training subjects"] = axes.axhline(
                    level, color=GREY, linestyle="--", linewidth=0.9
                )
            axes.set(xscale="log", xlabel="Training subjects")
            axes.set_ylabel(f"{target.upper()} mean absolute error (mmHg)")
            axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
            axes.set_xticks([], minor=True)
            axes.grid(axis="y")
        figure.legend(keys.values(), keys, loc="outside lower center", ncols=2)
        title = [notes.title(board)] if titled else []
        text = one_line("; ".join([*title, *notes.flags(board)]))
        figure.suptitle(textwrap.fill(text, 120), x=0.01, ha="left", size=9)
        yield figure
