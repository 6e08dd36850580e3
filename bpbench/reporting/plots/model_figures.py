"""A model's plots, laid out on one sheet for the page, or one to a figure for a paper.

Margins are fixed, because fitting them takes longer than drawing.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Final

from bpbench.execution.cores import allowed_cores
from bpbench.execution.run import raise_failures, run_tasks
from bpbench.execution.tasks import Execution, Task
from bpbench.leaderboard.board import Board, Row
from bpbench.leaderboard.scored import pooled_predictions
from bpbench.metrics.scores import score_arrays
from bpbench.reporting import notes
from bpbench.reporting.plots.model_plots import PLOTS, Panel, panels
from bpbench.reporting.plots.plotting import GREY, ORANGE, new_figure
from bpbench.reporting.tables import marked_label
from bpbench.storage.workspace import Workspace
from bpbench.text.escape import one_line

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Draw = Callable[[Board, Row, list[Panel]], None]

_ROWS_WORTH_A_JOB: Final = 4
# Each job holds one model's predictions in memory.
_MOST_JOBS: Final = 8


def _caption(figure: "Figure", title: str, board: Board, row: Row) -> None:
    """On the figure itself, since an image travels without its page. The caveats always stay."""
    height_in = figure.get_figheight()
    if title:
        figure.text(0.008, 1 - 0.07 / height_in, one_line(title), va="top", weight="bold", size=10)
        figure.text(0.008, 1 - 0.27 / height_in, notes.title(board), va="top", color=GREY, size=8)
    flags = ", ".join(notes.flags(board) + (["training cut short"] if row.cut_short else []))
    figure.text(0.992, 0.04 / height_in, flags, ha="right", va="bottom", color=ORANGE, size=8)
    for axes in figure.axes:
        axes.tick_params(labelsize=8, length=2.5, pad=2)


def _name(row: Row) -> str:
    return marked_label(row.label, row.cut_short) + (" cut short" if row.cut_short else "")


@contextmanager
def sheet(board: Board, row: Row, panels: Sequence[Panel]) -> Iterator["Figure"]:
    with new_figure(13, 7) as figure:
        figure.set_layout_engine("none")
        margins = {"left": 0.045, "right": 0.992, "top": 0.885, "bottom": 0.085}
        spaces = {"wspace": 0.3, "hspace": 0.36, "width_ratios": [1, 1, 1, 1, 1.55]}
        grid = figure.subplots(len(panels), len(PLOTS), gridspec_kw=margins | spaces)
        for column, (title, draw) in zip(grid.T, PLOTS.values(), strict=True):
            column[0].set_title(title)
            for axes, panel in zip(column, panels, strict=True):
                axes.locator_params(nbins=4)
                draw(axes, panel)
        _caption(figure, _name(row), board, row)
        yield figure


@contextmanager
def single(
    plot: str, board: Board, row: Row, panels: Sequence[Panel], titled: bool
) -> Iterator["Figure"]:
    title, draw = PLOTS[plot]
    stacked, barred = plot == "trend", plot in ("bland-altman", "scatter")
    top_in = 0.1 + (0.45 if titled else 0)
    with new_figure(8.6 if barred else 7.5, top_in + (5 if stacked else 2.35)) as figure:
        figure.set_layout_engine("none")
        height_in = figure.get_figheight()
        margins = {"left": 0.075, "right": 0.985, "wspace": 0.34, "hspace": 0.4}
        margins |= {"left": 0.065, "right": 0.945, "wspace": 0.56} if barred else {}
        margins |= {"top": 1 - top_in / height_in, "bottom": 0.58 / height_in}
        shape = (len(panels), 1) if stacked else (1, len(panels))
        for axes, panel in zip(figure.subplots(*shape, gridspec_kw=margins), panels, strict=True):
            axes.locator_params(nbins=5)
            draw(axes, replace(panel, for_paper=True))
        _caption(figure, f"{_name(row)}: {title}" if titled else "", board, row)
        yield figure


def _draw(workspace: Workspace, board: Board, row: Row, draw: Draw) -> None:
    """Of a row's first training, with that training's own figures."""
    first, scores = pooled_predictions(workspace, row.replicates[0]), row.scores
    if len(row.replicates) > 1:
        scores = score_arrays(first.reference, first.predicted, first.subject)
        scores = scores.ungraded("") if row.cut_short else scores
    draw(board, row, panels(first, scores))


def _never_done() -> bool:
    return False


def draw_rows(workspace: Workspace, rows: Sequence[tuple[Board, Row, Draw]]) -> None:
    """Call each row's function on its predictions, on several cores if there are many rows."""
    tasks = [
        Task(row.label, partial(_draw, workspace, replace(board, rows=[]), row, draw), _never_done)
        for board, row, draw in rows
    ]
    jobs = max(1, min(allowed_cores(), _MOST_JOBS, len(tasks) // _ROWS_WORTH_A_JOB))
    raise_failures("plot", run_tasks("plot", tasks, Execution(jobs), workspace.jobs))
