"""`bpbench leaderboard`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from bpbench.cli.board_options import OnlyBudget, OnlyDataset, ResultsFiles, selected_runs
from bpbench.cli.options import Common, GroupsFile
from bpbench.cli.output import open_output, print_json, strict_json, write_through
from bpbench.cli.split_options import SplitFlags
from bpbench.console import log, printable
from bpbench.errors import BpbenchError, UsageError, counted

if TYPE_CHECKING:
    from bpbench.leaderboard.board import Board
    from bpbench.storage.workspace import Workspace


def _write(
    workspace: "Workspace",
    boards: "Sequence[Board]",
    chosen: str,
    output: Path | None,
    by: Sequence[str],
    details: Sequence[str],
    columns: Sequence[str],
) -> None:
    from bpbench.leaderboard.rows import board_rows
    from bpbench.reporting.formats import render

    if chosen == "json":
        text = strict_json(board_rows(boards))
    else:
        text = printable(render(chosen, workspace, boards, by, details, columns))
    with open_output(output) as file:
        write_through(file, f"{text}\n".encode(errors="backslashreplace"))
    if output:
        log(f"Wrote {output}")


def command(
    common: Common,
    flags: SplitFlags,
    dataset: OnlyDataset = None,
    budget: OnlyBudget = None,
    models: Annotated[
        list[str] | None,
        Option(
            "--model",
            metavar="NAME",
            help="Show only this model and the baselines, with the model's full details. Repeat "
            "the flag to show several models. Default: all models.",
        ),
    ] = None,
    format_name: Annotated[
        str | None,
        Option(
            "--format",
            metavar="NAME",
            help="Write the leaderboards in this format: table, csv, json, md, latex or html. "
            "Default: the format that the extension of --output names, or else table.",
        ),
    ] = None,
    column_names: Annotated[
        str | None,
        Option(
            "--columns",
            metavar="NAMES",
            help="Choose the table's columns, as a list with commas, such as "
            "sbp,sbp_error,dbp,dbp_error,bhs. CSV and JSON always have every column.",
        ),
    ] = None,
    output: Annotated[
        Path | None,
        Option(
            "--output",
            metavar="FILE",
            help="Write the leaderboards to this file. Default: standard output.",
        ),
    ] = None,
    figures: Annotated[
        Path | None,
        Option(
            "--figures",
            metavar="DIR",
            help="Also save the plots in this folder, each as PNG and PDF.",
        ),
    ] = None,
    no_title: Annotated[
        bool,
        Option(
            "--no-title",
            help="Leave the titles off the plots of --figures, such as for a paper that has its "
            "own captions.",
        ),
    ] = False,
    groups_file: GroupsFile = None,
    results: ResultsFiles = None,
) -> None:
    """Rank the evaluated models. All leaderboards are shown, unless you filter them by flags."""
    from bpbench.leaderboard.board import build_boards
    from bpbench.leaderboard.query import groups_for, runs_of_models
    from bpbench.leaderboard.rows import board_rows
    from bpbench.reporting.columns import choose_columns
    from bpbench.reporting.formats import choose_format
    from bpbench.reporting.notes import hidden_note, unfinished_note

    output = None if str(output) == "-" else output
    chosen = choose_format(format_name, output)
    if common.json and not output and format_name and chosen != "json":
        raise UsageError(
            f"--json and --format {chosen} cannot both write to standard output.",
            "Add --output FILE, or leave one of them out.",
        )
    if column_names is not None and (chosen in ("csv", "json") or (common.json and not output)):
        raise UsageError(
            "--columns does not apply to CSV and JSON, which always hold every figure.",
            "Leave it out, or give --format table, md, latex or html.",
        )
    columns = [] if column_names is None else choose_columns(column_names)
    with selected_runs(common.workspace, flags, dataset, budget, results) as (workspace, runs):
        shown = runs_of_models(runs, models) if models else runs
        groups = groups_for(workspace, shown, groups_file)
        brief = chosen in ("table", "md", "latex") and not (common.json or models)
        boards = build_boards(workspace, shown, groups, among=runs, brief=brief)
        if common.json or chosen != "table" or not any(board.rows for board in boards):
            notes = [unfinished_note(folds) for board in boards for folds in board.unfinished]
            notes += filter(None, map(hidden_note, boards))
            for note in dict.fromkeys([*notes, *(r for b in boards for r in b.sample.remarks)]):
                log(note)
        if not any(board.rows for board in boards):
            raise BpbenchError("no model has finished all its folds.")
        if output or not common.json:
            by = groups.names if groups else ()
            _write(workspace, boards, chosen, output, by, models or (), columns)
        if figures:
            from bpbench.reporting.plots.figure_files import write_figures

            count = write_figures(workspace, boards, figures.expanduser(), not no_title)
            log(f"Wrote {counted(count, 'figure')} in {figures}, each as PNG and PDF.")
    if common.json:
        print_json(board_rows(boards))
