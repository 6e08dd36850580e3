"""`bpbench score`."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from bpbench.cli.options import Common, DatasetName, GroupsFile, given
from bpbench.cli.output import print_json, print_text
from bpbench.cli.split_options import SplitFlags
from bpbench.console import log
from bpbench.errors import UsageError, check_choice, first_few

if TYPE_CHECKING:
    from bpbench.text.tables import Table


def _score_alone(common: Common, models: "dict[str, Table]", groups_file: Path | None) -> None:
    from bpbench.exchange.score_file import score_models
    from bpbench.leaderboard.groups import read_groups
    from bpbench.reporting.terminal import format_file_scores

    scores = score_models(models, read_groups(groups_file) if groups_file else None)
    if common.json:
        rows = [each.row(name) for name, each in scores.items()]
        print_json(rows if len(rows) > 1 else rows[0])
    else:
        print_text(format_file_scores(scores))


def _choose_models(
    models: "dict[str, Table]", chosen: str | None, name: str | None
) -> "dict[str, Table]":
    """Apply --model and --name. Without them, a table's only model takes the file's name."""
    is_alone = len(models) == 1 and chosen is None
    models = {(not is_alone and key) or Path(t.name).stem: t for key, t in models.items()}
    if chosen is not None:
        check_choice("model", chosen, list(models))
        models = {chosen: models[chosen]}
    if name is not None and len(models) > 1:
        raise UsageError(
            f"--name is for one model, but the table has {len(models)}: {first_few([*models])}.",
            f"Choose one with --model, such as --model {shlex.quote(next(iter(models)))}.",
        )
    return {name or key: table for key, table in models.items()}


def _joins_a_board(table: "Table", name: str | None, wants_board: bool) -> bool:
    """Tell whether a table is to join a board. Otherwise it is scored against its own reference."""
    from bpbench.exchange.score_columns import has_reference

    # Other tools number their windows. The ids that `export` writes are RECORD@SECOND.
    is_exported = any("@" in cell for cell in table.columns.get("window_id", ()))
    has_ids = is_exported or (
        "window_id" in table and not {"subject", "record_id"} & {*table.columns}
    )
    if wants_board and not has_ids:
        raise UsageError(
            f"{table.name} has no window_id column of exported ids, so it cannot join a "
            "leaderboard.",
            "Use the ids that `bpbench export` wrote, or leave out --dataset and the split flags.",
        )
    if has_ids and name is None and (wants_board or not has_reference(table)):
        raise UsageError(
            "predictions need a name to join a leaderboard.",
            "Give one with --name. To score them alone, add columns subject, sbp and dbp.",
        )
    return has_ids and name is not None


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
        log("map_pred is not used: a leaderboard derives every row's MAP from its SBP and DBP.")
    experiment = build_experiment(given(flags), stored_in=common.workspace)
    dataset = stored_dataset(common.workspace, experiment, dataset_name)
    runs = join_board(only_split(experiment, dataset), name, ids, predicted)
    groups = groups_for(common.workspace, runs, groups_file)
    boards = build_boards(common.workspace, runs, groups, brief=not common.json)
    if common.json:
        print_json(joined_row(boards, name))
    else:
        print_text(format_boards(boards, groups.names if groups else ()))


def command(
    file: Annotated[
        Path,
        Argument(
            metavar="FILE",
            help="The table of predictions, as a CSV, XLSX, Parquet, NPZ or MAT file. To score it "
            "alone, give it the columns subject,sbp,dbp,sbp_pred,dbp_pred. To add it to a "
            "leaderboard, give it the columns window_id,sbp_pred,dbp_pred. Give - to read "
            "standard input.",
        ),
    ],
    common: Common,
    flags: SplitFlags,
    name: Annotated[
        str | None,
        Option(
            "--name",
            metavar="NAME",
            help="Show the predictions under this model name. A name is required to join a "
            "leaderboard. Default: the name in the table, or else the file's name.",
        ),
    ] = None,
    dataset_name: DatasetName = None,
    groups_file: GroupsFile = None,
    model: Annotated[
        str | None,
        Option(
            "--model",
            metavar="NAME",
            help="If the table has predictions from several models, score only this model. "
            "Default: all the models.",
        ),
    ] = None,
    model_columns: Annotated[
        list[str] | None,
        Option(
            "--model-column",
            metavar="COLUMN",
            help="Treat each distinct value in this column as a separate model. Repeat the flag "
            "to combine several columns.",
        ),
    ] = None,
    reference: Annotated[
        str | None,
        Option(
            "--reference",
            metavar="COLUMN",
            help="Take the true systolic pressure (SBP) from this column. You need this flag only "
            "if several columns could be the reference.",
        ),
    ] = None,
) -> None:
    """Score predictions made by any tool, either alone or as a row of a leaderboard."""
    from bpbench.exchange.score_columns import read_predictions_file, split_models, with_reference

    table = read_predictions_file(file)
    wants_board = bool(given(flags)) or dataset_name is not None
    if reference is not None and wants_board:
        raise UsageError(
            "--reference cannot be used on a leaderboard, where the dataset's labels are the "
            "reference.",
            "Leave out --reference, or --dataset and the split flags.",
        )
    joins = reference is None and _joins_a_board(table, name, wants_board)
    table = table if joins else with_reference(table, reference)
    models = _choose_models(split_models(table, model_columns or ()), model, name)
    if joins and name is not None:
        _join(common, next(iter(models.values())), name, dataset_name, flags, groups_file)
    else:
        _score_alone(common, models, groups_file)
