"""`bpbench leaderboard`."""

from collections.abc import Iterable, Sequence
from contextlib import redirect_stdout
from dataclasses import replace
from io import StringIO
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from bpbench.cli.options import Common
from bpbench.cli.output import open_output, print_json, print_text
from bpbench.cli.split_options import SplitFlags
from bpbench.console import log
from bpbench.errors import BpbenchError, UsageError, counted

if TYPE_CHECKING:
    from bpbench.leaderboard.board import Board
    from bpbench.leaderboard.groups import SubjectGroups
    from bpbench.storage.results import Results
    from bpbench.storage.runs import RunInfo
    from bpbench.storage.workspace import Workspace

GroupsFile = Annotated[
    Path | None,
    Option(
        "--groups", metavar="FILE", help="Break errors down by a table such as subject,age,sex."
    ),
]


def print_boards(common: Common, runs: "Iterable[RunInfo]") -> None:
    """Print the table, or the JSON list of rows, for these runs alone."""
    from bpbench.leaderboard.board import build_boards
    from bpbench.leaderboard.rows import board_rows
    from bpbench.reporting.terminal import format_boards

    boards = build_boards(common.workspace, runs)
    if common.json:
        print_json(board_rows(boards))
    else:
        print_text(format_boards(boards))


def groups_for(
    workspace: "Workspace", runs: "Iterable[RunInfo]", path: Path | None
) -> "SubjectGroups | None":
    from bpbench.leaderboard.groups import read_groups
    from bpbench.leaderboard.scored import subjects_tested

    if path is None:
        return None
    groups = read_groups(path)
    groups.check_covers(subjects_tested(workspace, runs))
    return groups


def filters(workspace: "Workspace", dataset: str | None, flags: SplitFlags) -> dict[str, list[Any]]:
    """The flags as filters: one that is not given allows every value."""
    from bpbench.errors import check_choice
    from bpbench.leaderboard.query import dataset_fingerprints
    from bpbench.splitting.protocols import CALIBRATION_LIMITS, CALIBRATIONS, SplitSettings
    from bpbench.storage.splits import read_split

    wanted: dict[str, list[Any]] = {}
    if flags.suite:
        wanted["suite"] = [flags.suite.info.label]
    if flags.protocol is not None:
        wanted["protocol"] = [SplitSettings(flags.protocol).protocol]
    if flags.seeds:
        wanted["seed"] = [SplitSettings(seed=seed).seed for seed in flags.seeds]
    if flags.folds is not None:
        wanted["folds"] = [SplitSettings(folds=flags.folds).folds]
    if flags.calibration_s is not None:
        settings = SplitSettings("calibrated", calibration_s=flags.calibration_s)
        wanted["calibration_s"] = [settings.content()["calibration_s"]]
    for key in CALIBRATION_LIMITS:
        if (value := getattr(flags, key)) is not None:
            wanted[key] = [value or None]
    if flags.calibration is not None:
        check_choice("calibration", flags.calibration, CALIBRATIONS)
    if flags.split_file:
        wanted["split"] = [read_split(flags.split_file)["fingerprint"]]
    for key, name in (("dataset", dataset), ("test_dataset", flags.test_dataset)):
        if name is not None:
            wanted[key] = dataset_fingerprints(workspace, name)
    return wanted


def _visitors(
    paths: Sequence[Path], wanted: dict[str, list[Any]], budget: str | None, calibration: str | None
) -> "list[Results]":
    from bpbench.errors import first_few
    from bpbench.exchange.results import open_results
    from bpbench.leaderboard.merge_results import suite_in_words
    from bpbench.leaderboard.query import matching_runs

    # Another lab's dataset may differ, and still have windows in common.
    wanted = {k: v for k, v in wanted.items() if k not in ("dataset", "test_dataset", "split")}
    found = []
    for results in open_results(paths):
        if not (runs := matching_runs(results.runs, wanted, budget, calibration)):
            held = sorted({f"{run.protocol} runs of {suite_in_words(run)}" for run in results.runs})
            raise UsageError(
                f"no run in {results.path} matches these flags. It has {first_few(held)}.",
                "Runs of another suite, or of another version, are never ranked together.",
            )
        found.append(replace(results, runs=runs))
    return found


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

    with open_output(output) as file, redirect_stdout(StringIO()) as text:
        if chosen == "json":
            print_json(board_rows(boards))
        else:
            print_text(render(chosen, workspace, boards, by, details))
        file.write(text.getvalue().encode(errors="backslashreplace"))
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
    from bpbench.leaderboard.query import choose_runs, matching_runs, runs_of_models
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
    wanted, files = filters(workspace, dataset, flags), []
    if flags.suite:
        wanted["protocol"] = [flags.suite.settings(flags.protocol).protocol]
    if results:
        files = _visitors(results, wanted, budget, flags.calibration)
        own = matching_runs(list_runs(workspace), wanted, budget, flags.calibration)
    else:
        own = choose_runs(workspace, wanted, budget, flags.calibration)
    with merged_runs(workspace, own, files) as (workspace, runs):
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
