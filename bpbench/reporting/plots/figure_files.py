"""Every plot as PNG and PDF, for a paper."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Final

from bpbench.console import log
from bpbench.leaderboard.board import Board, Row
from bpbench.reporting.plots.leak_chart import HOW_TO_GET, find_leaks, leak_figure
from bpbench.reporting.plots.model_figures import draw_rows, single
from bpbench.reporting.plots.model_plots import PLOTS, Panel
from bpbench.reporting.plots.plotting import save_for_paper
from bpbench.reporting.plots.subjects_curve import curve_figure, find_curves
from bpbench.storage.fingerprint import fingerprint
from bpbench.storage.workspace import Workspace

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


def _write_row(folder: Path, titled: bool, board: Board, row: Row, shown: list[Panel]) -> None:
    for plot in PLOTS:
        with single(plot, board, row, shown, titled) as figure:
            save_for_paper(figure, folder / _folder(board), f"{_safe(row.label)}-{plot}")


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
    with_curves = list(filter(find_curves, boards))
    for board in with_curves:
        with curve_figure(board, titled) as figure:
            save_for_paper(figure, folder / _folder(board), "learning-curve")
    rows = [
        (board, row, partial(_write_row, folder, titled)) for board in boards for row in board.rows
    ]
    draw_rows(workspace, rows)
    return len(leaks) + len(with_curves) + len(rows) * len(PLOTS)
