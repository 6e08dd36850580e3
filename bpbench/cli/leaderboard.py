"""`bpbench leaderboard`."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from bpbench.cli.options import Common
from bpbench.cli.output import print_json, print_text
from bpbench.cli.split_options import SplitFlags

if TYPE_CHECKING:
    from bpbench.storage.runs import RunInfo


def print_boards(common: Common, runs: "Iterable[RunInfo]") -> None:
    """Print the table, or the JSON list of rows, for these runs alone."""
    from bpbench.evaluation.board import build_boards
    from bpbench.evaluation.board_rows import board_rows
    from bpbench.reporting.terminal import format_boards

    boards = build_boards(common.workspace, runs)
    if common.json:
        print_json(board_rows(boards))
    else:
        print_text(format_boards(boards))


def command(common: Common, flags: SplitFlags) -> None:
    """Rank the models that were evaluated."""
    from bpbench.evaluation.board_choice import choose_runs

    print_boards(
        common,
        choose_runs(common.workspace, {"protocol": [flags.protocol]} if flags.protocol else {}),
    )
