"""Every plot as PNG and PDF, for a paper."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Final

from bpbench.console import log
from bpbench.execution.cores import allowed_cores
from bpbench.execution.run import raise_failures, run_tasks
from bpbench.execution.tasks import Execution, Task
from bpbench.leaderboard.board import Board, Row, row_label
from bpbench.reporting import notes
from bpbench.reporting.columns import marked_label
from bpbench.reporting.plots.chart import draw
from bpbench.reporting.plots.leak_chart import HOW_TO_GET, find_leaks, leak_figure
from bpbench.reporting.plots.model_plots import PLOTS, row_panels
from bpbench.reporting.plots.plotting import GREY, ORANGE, new_figure, save_for_paper
from bpbench.reporting.plots.row_charts import difference_charts, rows_figure
from bpbench.reporting.plots.subjects_curve import curve_figure, find_curves
from bpbench.storage.fingerprint import fingerprint
from bpbench.storage.workspace import Workspace
from bpbench.text.escape import one_line

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS_WORTH_A_JOB: Final = 4
# Each job holds one model's predictions in memory.
_MOST_JOBS: Final = 8
_PLAIN_NAME: Final = re.compile(r"\w[\w.+-]{0,63}", re.ASCII)


def _safe(label: str) -> str:
    """A file name that no other label gets, even where case is ignored."""
    name = re.sub(r"[^a-z0-9]+", "-", label.lower()).strip("-")[:60]
    return name if name == label else f"{name or 'model'}-{fingerprint(label)[:6]}"


def _folder(board: Board) -> str:
    run = board.sample
    name = run.dataset.name
    # A results file chooses its dataset's name, which must not act as a path.
    data = _safe(name) if run.origin and not _PLAIN_NAME.fullmatch(name) else name
    parts = (data, run.protocol, board.calibration, board.budget, f"seed{run.seed}")
    return "-".join(filter(None, (*parts, run.split[:6])))


def _caption(figure: "Figure", title: str, board: Board, row: Row) -> None:
    """Write on the figure itself, since an image travels without its page."""
    height_in = figure.get_figheight()
    if title:
        title = one_line(f"{marked_label(row.label, row.cut_short)}: {title}")
        figure.text(0.008, 1 - 0.07 / height_in, title, va="top", weight="bold", size=10)
        figure.text(0.008, 1 - 0.27 / height_in, notes.title(board), va="top", color=GREY, size=8)
    flags = ", ".join(notes.flags(board) + (["training stopped early"] if row.cut_short else []))
    figure.text(0.992, 0.04 / height_in, flags, ha="right", va="bottom", color=ORANGE, size=8)


def _write_row(workspace: Workspace, board: Board, row: Row, folder: Path, titled: bool) -> None:
    """Write each of a row's plots. Margins are fixed, because fitting them is slow."""
    name = _safe(row_label(row.run, board.calibration, with_origin=True))
    panels, top_in = row_panels(workspace, row), 0.7 if titled else 0.25
    for plot, (title, chart_of) in PLOTS.items():
        stacked, barred = plot == "trend", plot in ("bland-altman", "scatter")
        height_in = top_in + (5.4 if stacked else 2.35)
        margins = {"left": 0.075, "right": 0.985, "wspace": 0.34, "hspace": 0.55}
        margins |= {"left": 0.065, "right": 0.945, "wspace": 0.56} if barred else {}
        margins |= {"top": 1 - top_in / height_in, "bottom": 0.58 / height_in}
        shape = (len(panels), 1) if stacked else (1, len(panels))
        with new_figure(8.6 if barred else 7.5, height_in) as figure:
            figure.set_layout_engine("none")
            for axes, panel in zip(
                figure.subplots(*shape, gridspec_kw=margins), panels, strict=True
            ):
                draw(axes, chart_of(panel))
                axes.tick_params(labelsize=8, length=2.5, pad=2)
            _caption(figure, title if titled else "", board, row)
            save_for_paper(figure, folder / _folder(board), f"{name}-{plot}")


def _never_done() -> bool:
    return False


def write_figures(
    workspace: Workspace, boards: Sequence[Board], folder: Path, titled: bool = True
) -> int:
    """Return the number of figures."""
    folder.mkdir(parents=True, exist_ok=True)
    leaks = find_leaks(boards)
    if not leaks:
        log(HOW_TO_GET)
    for leak in leaks:
        with leak_figure(leak, titled) as figure:
            name = "leak" if len(leaks) == 1 else f"leak-{_folder(leak.subject)}"
            origin = leak.subject.sample.origin if len(leaks) > 1 else None
            save_for_paper(figure, folder, f"{name}-{_safe(origin)}" if origin else name)
    count, tasks = len(leaks), []
    for board in boards:
        if differences := difference_charts(board):
            with rows_figure(differences, board, titled) as figure:
                save_for_paper(figure, folder / _folder(board), "difference")
            count += 1
        if find_curves(board):
            with curve_figure(board, titled) as figure:
                save_for_paper(figure, folder / _folder(board), "learning-curve")
            count += 1
        for row in board.rows:
            alone = replace(board, rows=[row], hidden=[])
            write = partial(_write_row, workspace, alone, row, folder, titled)
            tasks.append(Task(row.label, write, _never_done))
    jobs = max(1, min(allowed_cores(), _MOST_JOBS, len(tasks) // _ROWS_WORTH_A_JOB))
    raise_failures("plot", run_tasks("plot", tasks, Execution(jobs), workspace.jobs))
    return count + len(tasks) * len(PLOTS)
