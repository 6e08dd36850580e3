"""The formats that boards are written in."""

from collections.abc import Sequence
from pathlib import Path
from typing import Final

from bpbench.errors import UsageError, did_you_mean
from bpbench.leaderboard.board import Board
from bpbench.reporting.board_page import format_page
from bpbench.reporting.documents import format_csv, format_markdown
from bpbench.reporting.latex import format_latex
from bpbench.reporting.terminal import format_boards
from bpbench.storage.workspace import Workspace

FORMATS: Final = ("table", "csv", "json", "md", "latex", "html")
_ALSO: Final = {"markdown": "md", "tex": "latex", "htm": "html", "txt": "table"}


def choose_format(name: str | None, output: Path | None) -> str:
    """The named format, or else the one that the file's extension stands for."""
    text = (name if name is not None else output.suffix[1:] if output else "").lower()
    chosen = _ALSO.get(text, text)
    if chosen in FORMATS:
        return chosen
    if name is None and not text:
        return "table"
    raise UsageError(
        f"no format named '{text}'.{did_you_mean(text, FORMATS)}",
        f"Give --format as one of: {', '.join(FORMATS)}.",
    )


def render(
    name: str,
    workspace: Workspace,
    boards: Sequence[Board],
    by: Sequence[str],
    details: Sequence[str],
    columns: Sequence[str] = (),
) -> str:
    """Write the boards in any format but JSON.

    `by` names the user's groupings, and `details` the models to show in full. With no `columns`,
    each format has its own.
    """
    if name == "html":
        return format_page(workspace, boards, by, columns)
    if name == "table":
        return format_boards(boards, by, details, columns)
    if name == "csv":
        return format_csv(boards, by)
    return {"md": format_markdown, "latex": format_latex}[name](boards, by, columns)
