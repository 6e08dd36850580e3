"""A board's finding in one or two plain sentences, with which every format opens."""

from collections.abc import Sequence
from typing import Final

from bpbench.errors import counted
from bpbench.leaderboard.board import BASELINE_KINDS, Board, Row
from bpbench.reporting.cells import in_words, number

_MOST_NAMED: Final = 3


def tested_on(board: Board) -> str:
    """Say who was tested, as in "47 unseen subjects after calibration"."""
    run, count = board.sample, board.rows[0].scores.subjects
    subject = "simulated subject" if board.simulated else "subject"
    if run.protocol in ("random", "temporal"):
        order = "shuffled" if board.leaks else "later"
        leak = " (a split that leaks)" if board.leaks else ""
        part = "validation " if run.on == "validation" else ""
        return f"{order} {part}{board.unit}s of {counted(count, subject)} seen in training{leak}"
    subjects = counted(count, f"{'unseen' if run.on == 'test' else 'validation'} {subject}")
    return f"{subjects} after calibration" if run.protocol == "calibrated" else subjects


def _mmhg(value: float) -> str:
    """Give a second decimal where one would show a real difference as zero."""
    return number(value, 1 if abs(value) >= 0.095 else 2)


def _error(row: Row) -> str:
    return f"{number(row.scores.stats['sbp'].subject_mae)} mmHg"


def _gain(row: Row) -> float:
    return -row.vs_baseline["sbp"].difference.mae


def _gain_with_interval(row: Row) -> str:
    low, high = row.vs_baseline["sbp"].difference.ci
    return f"{_mmhg(_gain(row))} mmHg (95% CI {_mmhg(-high)} to {_mmhg(-low)})"


def _winners(winners: Sequence[Row], among: str, baseline: Row) -> str:
    best, against = winners[0], f"the best baseline, {baseline.label}"
    if len(winners) == 1:
        alone = f", and it is the only one of the {among} to do so" if among else ""
        return (
            f"{best.label} beats {against}, by {_gain_with_interval(best)}. "
            f"Its mean absolute SBP error is {_error(best)}{alone}."
        )
    gains = [f"{row.label} by {_mmhg(_gain(row))} mmHg" for row in winners]
    if rest := winners[_MOST_NAMED:] if len(winners) > _MOST_NAMED + 1 else ():
        ends = dict.fromkeys(_mmhg(_gain(row)) for row in (rest[-1], rest[0]))
        gains[_MOST_NAMED:] = [f"{len(rest):,} more by {' to '.join(ends)} mmHg"]
    return (
        f"{len(winners):,} of the {among} beat {against}: {in_words(gains)}. "
        f"The baseline's mean absolute SBP error is {_error(baseline)}."
    )


def _no_winner(models: Sequence[Row], among: str, tried: int, baseline: Row) -> str:
    none = "neither" if len(models) == 2 else "none"
    subject = f"{none} of the {among} is" if among else f"{models[0].label} is not"
    verdict = f"{subject} significantly better"
    if all(row.vs_baseline["sbp"].corrected == "worse" for row in models):
        subject = f"each of the {among}" if among else models[0].label
        verdict = f"{subject} is significantly worse"
    outcome = (
        f"{verdict} than the best baseline, {baseline.label}, whose mean absolute SBP error is "
        f"{_error(baseline)}."
    )
    for row in models:
        if row.vs_baseline["sbp"].difference.verdict == "better":
            return (
                f"{outcome} The error of {row.label} is lower by {_gain_with_interval(row)}, but "
                f"that is not significant after correction for testing {tried:,} models."
            )
    closest = f"The best of them, {models[0].label}, has" if among else "The model has"
    return f"{outcome} {closest} an error of {_error(models[0])}."


def _outcome(board: Board) -> str:
    ranked = [row for row in board.rows if row.competes]
    if not ranked:
        return "no row has a rank."
    shown = " shown" if board.hidden else ""
    lowest = (
        f"{ranked[0].label} has the lowest mean absolute SBP error{shown}, {_error(ranked[0])}."
    )
    models = [row for row in ranked if row.run.kind not in BASELINE_KINDS]
    if not board.can_rank:
        return f"{lowest} With so few subjects, no model can be said to beat another."
    if not (baseline := board.best_baseline("sbp")):
        return f"{lowest} There is no baseline to compare it with."
    if not models:
        return f"{lowest} Only baselines are compared here."
    among = f"{len(models):,} models{shown}" if len(models) > 1 else ""
    if winners := [row for row in models if row.vs_baseline["sbp"].corrected == "better"]:
        return _winners(winners, among, baseline)
    hidden = [row for row in board.hidden if row.competes and row.run.kind not in BASELINE_KINDS]
    return _no_winner(models, among, len(models) + len(hidden), baseline)


def finding(board: Board) -> str:
    """Say which models beat the best baseline on SBP, by how much, and on how many subjects."""
    if not board.rows:
        return ""
    return f"On {tested_on(board)}, {_outcome(board)}"
