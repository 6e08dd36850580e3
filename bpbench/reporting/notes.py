"""The words around a board, which every format shares."""

from bpbench.arrays import TARGETS
from bpbench.leaderboard.board import Board
from bpbench.reporting.cells import counted, number
from bpbench.storage.runs import Folds

CUT_SHORT_MARK = "†"


def data_name(board: Board) -> str:
    return ", tested on ".join(dataset.name for dataset in board.datasets)


def terms(board: Board) -> str:
    """What sets a board apart from others on its data, but for the seed."""
    run = board.sample
    calibration_s = run.split_settings.get("calibration_s")
    parts = [
        f"protocol {run.protocol}" + (" (leaks)" if board.leaks else ""),
        calibration_s and f"{calibration_s:g} s of {board.calibration or ''} calibration",
        run.folds > 1 and f"{run.folds} folds",
        board.budget and f"budget {board.budget}",
    ]
    return ", ".join(" ".join(part.split()) for part in parts if part)


def title(board: Board) -> str:
    return f"{data_name(board)}: {terms(board)}, seed {board.sample.seed}"


def describe_test_set(board: Board) -> str:
    data = " and ".join(dataset.fingerprint for dataset in board.datasets)
    identity = f"Data {data}, split {board.sample.split}."
    if not board.rows:
        return identity
    scores = board.rows[0].scores
    spread = ", ".join(f"{t.upper()} {number(scores.stats[t].label_sd)}" for t in TARGETS)
    size = f"{counted(scores.windows, 'test window')} of {counted(scores.subjects, 'subject')}"
    return f"{size}. SD of the labels: {spread} mmHg. {identity}"


def unfinished_note(runs: Folds) -> str:
    return (
        f"{runs[0].model} is left out: it has {len(runs)} of {runs[0].folds} folds. "
        "Run `bpbench evaluate` again to finish it."
    )


def caveats(board: Board) -> list[str]:
    """What no reader of these figures may miss."""
    found = {
        "The random protocol leaks: neighbouring windows of each test subject were in training, so "
        "these errors say nothing about a new person.": board.leaks,
        "The data is simulated: these figures say nothing about real people.": board.simulated,
        "The data has no patient ids, so its subjects are a guess, and one person may be on both "
        "sides of a split.": board.subjects_guessed,
    }
    return [text for text, holds in found.items() if holds]


def warnings(board: Board) -> list[str]:
    found = caveats(board) + [unfinished_note(runs) for runs in board.unfinished]
    for row in board.rows:
        if any(run.entry != row.run.entry for run in row.runs):
            found.append(f"The registry entry of {row.label} changed between its folds.")
    if board.rows and board.rows[0].scores.subjects < 2:
        found.append("One test subject gives no intervals, so no rows can be told apart.")
    if board.rows and not board.best_naive:
        found.append("There is no naive baseline, so no skill. `bpbench evaluate` adds them.")
    return found


def legend(board: Board) -> str:
    parts = [
        "MAE in mmHg, with 95% intervals from resampling subjects.",
        "Close rows that a paired test on SBP cannot tell apart share a rank.",
        "Skill is the share of the best naive baseline's MAE that a model removes.",
    ]
    if any(row.cut_short for row in board.rows):
        parts.append(f"{CUT_SHORT_MARK} Training was cut short by --max-minutes.")
    return " ".join(parts)


def flags(board: Board) -> list[str]:
    """The caveats in brief."""
    found = {
        "leaking split": board.leaks,
        "simulated data": board.simulated,
        "subjects guessed": board.subjects_guessed,
    }
    return [text for text, holds in found.items() if holds]
