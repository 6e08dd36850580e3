"""`bpbench score`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from bpbench.cli.options import Common, DatasetName, GroupsFile, given
from bpbench.cli.output import print_json, print_text
from bpbench.cli.split_options import SplitFlags
from bpbench.console import log
from bpbench.errors import UsageError

if TYPE_CHECKING:
    from bpbench.text.tables import Table


def _score_alone(common: Common, table: "Table", name: str, groups_file: Path | None) -> None:
    from bpbench.exchange.score_file import score_table
    from bpbench.leaderboard.groups import read_groups
    from bpbench.reporting.terminal import format_file_scores

    scores = score_table(table, read_groups(groups_file) if groups_file else None)
    if common.json:
        print_json(scores.row(name))
    else:
        print_text(format_file_scores(name, scores))


def _join(
    common: Common,
    table: "Table",
    name: str,
    dataset_name: str | None,
    flags: SplitFlags,
    groups_file: Path | None,
) -> None:
    from bpbench.exchange.joining import join_board, joined_row
    from bpbench.exchange.score_file import predicted_pressures, window_ids
    from bpbench.experiment.build import build_experiment
    from bpbench.experiment.datasets import only_split, stored_dataset
    from bpbench.leaderboard.board import build_boards
    from bpbench.leaderboard.query import groups_for
    from bpbench.reporting.terminal import format_boards

    ids, predicted = window_ids(table), predicted_pressures(table)
    if "map_pred" in table:
        log("map_pred is not used: a board derives every row's MAP from its SBP and DBP.")
    experiment = build_experiment(given(flags))
    dataset = stored_dataset(common.workspace, experiment, dataset_name)
    runs = join_board(only_split(experiment, dataset), name, ids, predicted)
    groups = groups_for(common.workspace, runs, groups_file)
    boards = build_boards(common.workspace, runs, groups)
    if common.json:
        print_json(joined_row(boards, name))
    else:
        print_text(format_boards(boards, groups.names if groups else ()))


def command(
    file: Annotated[
        Path,
        Argument(
            metavar="FILE",
            help="A CSV, XLSX, Parquet, NPZ or MAT table of subject,sbp,dbp,sbp_pred,dbp_pred; or "
            "of window_id,sbp_pred,dbp_pred to join a board. - reads standard input.",
        ),
    ],
    common: Common,
    flags: SplitFlags,
    name: Annotated[
        str | None, Option("--name", metavar="NAME", help="The model's name on the board.")
    ] = None,
    dataset_name: DatasetName = None,
    groups_file: GroupsFile = None,
) -> None:
    """Grade predictions from any tool, alone or on a board."""
    from bpbench.exchange.score_file import read_predictions_file

    table = read_predictions_file(file)
    wants_board = given(flags) or dataset_name is not None
    if "window_id" in table and name is not None:
        _join(common, table, name, dataset_name, flags, groups_file)
    elif "window_id" in table and (wants_board or "sbp" not in table):
        raise UsageError("predictions need a name to join a board.", "Give one with --name.")
    elif wants_board:
        raise UsageError(
            f"{table.name} has no window_id column, so it cannot join a board.",
            "Use the ids that `bpbench export` wrote, or leave out --dataset and the split flags.",
        )
    else:
        _score_alone(common, table, name or Path(table.name).stem, groups_file)
