"""Finds the rows that a user names, and the boards that hold them."""

from collections.abc import Sequence

from bpbench.errors import UsageError, did_you_mean, first_few
from bpbench.leaderboard.board import BASELINE_KINDS, Board, Row, build_boards
from bpbench.storage.runs import RunInfo
from bpbench.storage.workspace import Workspace

_MOST_LISTED = 40


def rows_named(board: Board, name: str) -> list[Row]:
    """Return the rows with this label, or else those with ever shorter forms of their names."""
    matches = (
        [row for row in board.rows if row.label == name],
        [row for row in board.rows if row.run.name == name],
        [row for row in board.rows if row.run.variant == name],
        [row for row in board.rows if row.run.model == name],
    )
    return next(filter(None, matches), [])


def row_named(board: Board, name: str) -> Row:
    """Return the one row that a name means, on a board that `boards_with` gave."""
    row, *others = rows = rows_named(board, name)
    if others:
        choices = "".join(f"\n  '{each.label}'" for each in rows)
        raise UsageError(f"'{name}' names {len(rows)} rows.", f"Give one of these:{choices}")
    return row


def _worth_scoring(runs: Sequence[RunInfo], names: Sequence[str]) -> Sequence[RunInfo]:
    """Leave out the models that no name can mean, unless an error will have to list them."""
    known = {run.model for run in runs}
    meant = [{model for model in known if f"{name} ".startswith(f"{model} ")} for name in names]
    if not (meant and all(meant)):
        return runs
    models = set().union(*meant)
    # Each board keeps one of its models, since they decide which boards there are.
    named_last = sorted(runs, key=lambda run: run.model in models)
    keepers = {(r.origin, r.split, r.budget, r.calibration): r.model for r in named_last}
    models.update(keepers.values())
    return [run for run in runs if run.model in models or run.kind in BASELINE_KINDS]


def boards_with(workspace: Workspace, runs: Sequence[RunInfo], names: Sequence[str]) -> list[Board]:
    """Build the boards that have a row for every name. There is at least one.

    They may lack other models' rows, so their ranks are not those of the whole boards.
    """
    boards = build_boards(workspace, _worth_scoring(runs, names), brief=True)
    labels = sorted({row.label for board in boards for row in board.rows})
    for name in names:
        if not any(rows_named(board, name) for board in boards):
            unfinished = {folds[0].model for board in boards for folds in board.unfinished}
            hint = (
                " One of its folds is missing."
                if name in unfinished
                else did_you_mean(name, labels)
            )
            raise UsageError(
                f"no row is named '{name}'.{hint}",
                f"These leaderboards have: {first_few(labels, _MOST_LISTED) or 'no row'}.",
            )
    holding = [b for b in boards if b.rows and all(rows_named(b, name) for name in names)]
    if not holding:
        raise UsageError(
            f"no leaderboard has {' and '.join(map(repr, names)) or 'a row'}.",
            "Evaluate the models with the same split flags and budget. `bpbench leaderboard` "
            "shows the leaderboards.",
        )
    return holding
