"""`bpbench leaderboard`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from bpbench.cli.options import Common, GroupsFile, given
from bpbench.cli.output import open_output, print_json, strict_json, write_through
from bpbench.cli.split_options import SplitFlags
from bpbench.console import log, printable
from bpbench.errors import BpbenchError, UsageError, counted

if TYPE_CHECKING:
    from bpbench.leaderboard.board import Board
    from bpbench.storage.results import Results
    from bpbench.storage.runs import RunInfo
    from bpbench.storage.workspace import Workspace


def _matching_results(
    paths: Sequence[Path],
    local: "Sequence[RunInfo]",
    wanted: dict[str, list[Any]],
    budget: str | None,
    calibration: str | None,
) -> "list[Results]":
    from bpbench.errors import first_few
    from bpbench.exchange.results import open_results
    from bpbench.leaderboard.merge_results import suite_in_words, with_local_labels
    from bpbench.leaderboard.query import matching_runs

    # Another lab's dataset may differ, and still have windows in common.
    wanted = {k: v for k, v in wanted.items() if k not in ("dataset", "test_dataset", "split")}
    matching = []
    for results in (with_local_labels(each, local) for each in open_results(paths)):
        if not (runs := matching_runs(results.runs, wanted, budget, calibration)):
            offered = sorted(
                {f"{run.protocol} runs of {suite_in_words(run)}" for run in results.runs}
            )
            raise UsageError(
                f"no run in {results.path} matches these flags. It has {first_few(offered)}.",
                "Runs of another suite, or of another version, are never ranked together.",
            )
        matching.append(replace(results, runs=runs))
    return matching


def _write(
    workspace: "Workspace",
    boards: "Sequence[Board]",
    chosen: str,
    output: Path | None,
    by: Sequence[str],
    details: Sequence[str],
) -> None:
    from bpbench.leaderboard.rows import board_rows
    from bpbench.reporting.formats import render

    if chosen == "json":
        text = strict_json(board_rows(boards))
    else:
        text = printable(render(chosen, workspace, boards, by, details))
    with open_output(output) as file:
        write_through(file, f"{text}\n".encode(errors="backslashreplace"))
    if output:
        log(f"Wrote {output}")


def command(
    common: Common,
    flags: SplitFlags,
    dataset: Annotated[
        str | None, Option("--dataset", metavar="NAME", help="Only this dataset's boards.")
    ] = None,
    budget: Annotated[
        str | None, Option("--budget", metavar="NAME", help="Only quick, standard or paper.")
    ] = None,
    models: Annotated[
        list[str] | None,
        Option(
            "--model", metavar="NAME", help="Only this one, in full, and baselines; repeatable."
        ),
    ] = None,
    format_name: Annotated[
        str | None,
        Option(
            "--format",
            metavar="NAME",
            help="table, csv, json, md, latex or html. Default: by --output's extension, or table.",
        ),
    ] = None,
    output: Annotated[
        Path | None, Option("--output", metavar="FILE", help="Write the boards to this file.")
    ] = None,
    figures: Annotated[
        Path | None, Option("--figures", metavar="DIR", help="Write the plots as PNG and PDF.")
    ] = None,
    no_title: Annotated[
        bool, Option("--no-title", help="Leave the titles off those plots, for a paper's captions.")
    ] = False,
    groups_file: GroupsFile = None,
    results: Annotated[
        list[Path] | None,
        Option(
            "--results",
            metavar="FILE",
            help="Rank the runs in another lab's `export --what results` too; repeatable.",
        ),
    ] = None,
) -> None:
    """Rank the evaluated models. Every board is shown, unless flags narrow them down."""
    from bpbench.errors import check_choice
    from bpbench.leaderboard.board import build_boards
    from bpbench.leaderboard.merge_results import merged_runs
    from bpbench.leaderboard.query import (
        choose_runs,
        groups_for,
        matching_runs,
        run_filters,
        runs_of_models,
    )
    from bpbench.leaderboard.rows import board_rows
    from bpbench.models.protocol import BUDGETS
    from bpbench.reporting.formats import choose_format
    from bpbench.reporting.notes import unfinished_note
    from bpbench.storage.runs import list_runs

    workspace, output = common.workspace, None if str(output) == "-" else output
    chosen = choose_format(format_name, output)
    if common.json and not output and format_name and chosen != "json":
        raise UsageError(
            f"--json and --format {chosen} both want standard output.",
            "Add --output FILE, or leave one of them out.",
        )
    if budget is not None:
        check_choice("budget", budget, BUDGETS)
    wanted, files = run_filters(workspace, dataset, given(flags), every_protocol=False), []
    if results:
        local = matching_runs(list_runs(workspace), wanted, budget, flags.calibration)
        files = _matching_results(results, local, wanted, budget, flags.calibration)
    else:
        local = choose_runs(workspace, wanted, budget, flags.calibration)
    with merged_runs(workspace, local, files) as (workspace, runs):
        runs = runs_of_models(runs, models) if models else runs
        groups = groups_for(workspace, runs, groups_file)
        boards = build_boards(workspace, runs, groups)
        if common.json or chosen != "table" or not any(board.rows for board in boards):
            notes = [unfinished_note(folds) for board in boards for folds in board.unfinished]
            for note in dict.fromkeys([*notes, *(r for b in boards for r in b.sample.remarks)]):
                log(note)
        if not any(board.rows for board in boards):
            raise BpbenchError("no model has all its folds.")
        if output or not common.json:
            _write(workspace, boards, chosen, output, groups.names if groups else (), models or ())
        if figures:
            from bpbench.reporting.figure_files import write_figures

            count = write_figures(workspace, boards, figures.expanduser(), not no_title)
            log(f"Wrote {counted(count, 'figure')} in {figures}, each as PNG and PDF.")
    if common.json:
        print_json(board_rows(boards))
