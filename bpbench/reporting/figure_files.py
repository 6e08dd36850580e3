"""Every plot as PNG and PDF, for a paper."""

import re
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Final

from bpbench.console import log, progress
from bpbench.evaluation.board import Board
from bpbench.evaluation.board_pooling import pooled_predictions
from bpbench.reporting.leak_chart import HOW_TO_GET, find_leaks, leak_figure
from bpbench.reporting.model_figures import single
from bpbench.reporting.model_plots import PLOTS, panels
from bpbench.reporting.plotting import save_figure
from bpbench.storage.fingerprint import fingerprint
from bpbench.storage.workspace import Workspace

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_EXTENSIONS: Final = ("png", "pdf")
Drawing = tuple[str, AbstractContextManager["Figure"]]


def _safe(label: str) -> str:
    """A file name that no other label gets, even where case is ignored."""
    name = re.sub(r"[^a-z0-9]+", "-", label.lower()).strip("-")[:60]
    return name if name == label else f"{name or 'model'}-{fingerprint(label)[:6]}"


def _folder(board: Board) -> str:
    run = board.sample
    parts = (run.dataset.name, run.protocol, board.calibration, board.budget, f"seed{run.seed}")
    return "-".join(filter(None, (*parts, run.split[:6])))


def _drawings(workspace: Workspace, boards: Sequence[Board]) -> Iterator[Drawing]:
    leaks = find_leaks(boards)
    if not leaks:
        log(HOW_TO_GET)
    for leak in leaks:
        name = "leak" if len(leaks) == 1 else f"leak-{_folder(leak.subject)}"
        yield name, leak_figure(leak)
    with progress("Plotting", sum(len(board.rows) for board in boards)) as advance:
        for board in boards:
            for row in board.rows:
                shown = panels(pooled_predictions(workspace, row.runs), row.scores)
                for plot in PLOTS:
                    name = f"{_folder(board)}/{_safe(row.label)}-{plot}"
                    yield name, single(plot, board, row, shown)
                advance(1)


def write_figures(workspace: Workspace, boards: Sequence[Board], folder: Path) -> int:
    """Return the number of files."""
    written = 0
    for name, drawing in _drawings(workspace, boards):
        with drawing as figure:
            for extension in _EXTENSIONS:
                save_figure(figure, folder / f"{name}.{extension}")
                written += 1
    return written
