"""`bpbench compare`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from bpbench.cli.board_options import OnlyBudget, OnlyDataset, ResultsFiles, selected_runs
from bpbench.cli.options import Common
from bpbench.cli.output import IMAGE_SUFFIXES, print_json, print_text
from bpbench.cli.split_options import SplitFlags
from bpbench.console import log
from bpbench.errors import UsageError

if TYPE_CHECKING:
    from bpbench.leaderboard.board import Board
    from bpbench.leaderboard.pairs import Pair


def _find_pair(boards: "Sequence[Board]", a: str, b: str) -> "Pair":
    from bpbench.leaderboard.named_rows import row_named, rows_named
    from bpbench.leaderboard.pairs import Pair
    from bpbench.reporting.notes import title

    def compared_runs(board: "Board") -> tuple[str, ...]:
        rows = (*rows_named(board, a), *rows_named(board, b))
        return board.sample.split, *(run.stored_as for row in rows for run in row.runs)

    # Two baselines stand on the board of every budget, and give the same answer on each.
    board, *others = choices = list({compared_runs(each): each for each in boards}.values())
    if others:
        raise UsageError(
            f"'{a}' and '{b}' appear together on {len(choices)} leaderboards.",
            "Choose one with --protocol, --budget, --dataset or another split flag:"
            + "".join(f"\n  {title(each)}" for each in choices),
        )
    pair = Pair(board, row_named(board, a), row_named(board, b))
    if pair.a is pair.b:
        raise UsageError(f"A and B are both the row '{pair.a.label}'.", "Name two different rows.")
    return pair


def command(
    common: Common,
    flags: SplitFlags,
    a: Annotated[
        str,
        Argument(
            metavar="A", help="The first model, named as in its leaderboard row, such as `pat`."
        ),
    ],
    b: Annotated[str, Argument(metavar="B", help="The second model, which A is compared with.")],
    dataset: OnlyDataset = None,
    budget: OnlyBudget = None,
    results: ResultsFiles = None,
    plot: Annotated[
        Path | None,
        Option(
            "--plot",
            metavar="FILE",
            help="Plot both models' errors for each subject, and save the plot in this .png, .pdf "
            "or .svg file.",
        ),
    ] = None,
) -> None:
    """Test whether one model is better than another, on the same test subjects."""
    from bpbench.leaderboard.named_rows import boards_with
    from bpbench.leaderboard.scored import pooled_predictions
    from bpbench.reporting.comparison.plot import save_comparison
    from bpbench.reporting.comparison.text import comparison_content, format_comparison

    if plot and plot.suffix.lower() not in IMAGE_SUFFIXES:
        raise UsageError(
            f"cannot save a plot as {plot}.", "Give a file name that ends in .png, .pdf or .svg."
        )
    with selected_runs(common.workspace, flags, dataset, budget, results) as (workspace, runs):
        pair = _find_pair(boards_with(workspace, runs, [a, b]), a, b)
        if plot:
            subjects = pooled_predictions(workspace, pair.a.replicates[0]).subjects
            save_comparison(pair, subjects, plot.expanduser())
            log(f"Wrote {plot}")
    if common.json:
        content = comparison_content(pair)
        for caveat in content["caveats"]:
            log(f"warning: {caveat}")
        print_json(content)
    else:
        print_text(format_comparison(pair))
