"""What `compare` prints, as text and as JSON."""

from dataclasses import replace
from typing import Any

import numpy as np

from bpbench.arrays import TARGETS
from bpbench.errors import counted
from bpbench.leaderboard.pairs import Pair
from bpbench.metrics.intervals import ALPHA
from bpbench.metrics.power import DIFFERENCE_MMHG, POWER
from bpbench.metrics.readings import FEWEST_SUBJECTS
from bpbench.reporting import notes
from bpbench.reporting.cells import TextTable, number, span
from bpbench.reporting.terminal import format_table, heading, wrap


def _warnings(pair: Pair) -> list[str]:
    """List the board's caveats, without those of its other rows."""
    messages = notes.caveats(replace(pair.board, rows=[pair.a, pair.b]))
    for row in (pair.a, pair.b):
        if row.cut_short:
            messages.append(f"{row.label} has no rank. Its training stopped at {row.progress}.")
    if not (pair.a.competes and pair.b.competes):
        messages.append(
            "The leaderboard does not compare a row with no rank, so do not quote this test."
        )
    if not pair.board.can_rank:
        tested = counted(pair.a.scores.subjects, f"{pair.board.sample.on} subject")
        messages.append(
            f"The leaderboard has {tested}, and a confidence interval needs {FEWEST_SUBJECTS}. "
            "Every verdict is therefore `tied`."
        )
    return messages


def comparison_content(pair: Pair) -> dict[str, Any]:
    """Return what `--json` prints."""
    board, run = pair.board, pair.board.sample
    content: dict[str, Any] = {
        "a": pair.a.label,
        "b": pair.b.label,
        "dataset": run.dataset.name,
        "protocol": run.protocol,
        "split": run.split,
        "on": run.on,
        "budget": board.budget,
        "subjects": pair.a.scores.subjects,
        "windows": pair.a.scores.windows,
        "ranked": board.can_rank and pair.a.competes and pair.b.competes,
        "simulated": board.simulated,
        "leaks": board.leaks,
        "caveats": _warnings(pair),
    }
    for target in TARGETS:
        difference = pair.difference(target)
        content[target] = {
            "a": pair.a.scores.stats[target].subject_mae,
            "b": pair.b.scores.stats[target].subject_mae,
            "difference": difference.mae,
            "ci": difference.ci,
            "verdict": difference.verdict,
            "subjects_needed": pair.subjects_needed(target),
        }
    return content


def _finding(pair: Pair, target: str) -> str:
    a, b = pair.subject_maes(target)
    verdict, needed = pair.difference(target).verdict, pair.subjects_needed(target)
    lower = f"A has the lower error in {np.sum(a < b):,} of {counted(len(a), 'subject')}"
    size = f"a difference of {DIFFERENCE_MMHG:g} mmHg"
    if verdict != "tied":
        outcome = f"A is {verdict} than B."
    elif len(a) < 2:
        outcome = "With only one subject, the number of subjects needed cannot be estimated."
    elif needed is None:
        outcome = (
            "The results vary so much between training seeds that no number of subjects would "
            f"show {size}. Add training seeds."
        )
    elif needed <= len(a):
        outcome = f"There are enough subjects to show {size}, which needs {needed:,} subjects."
    else:
        outcome = f"Showing {size} would need about {needed:,} {pair.board.sample.on} subjects."
    return f"{target.upper()}: {lower}. {outcome}"


def _legend(pair: Pair) -> str:
    parts = [
        "MAE in mmHg, with each subject weighted equally. The test is the leaderboard's paired "
        "test, with no correction for multiple comparisons."
    ]
    if any(pair.subjects_needed(target) for target in TARGETS[:2]):
        parts.append(
            f"The number of subjects needed is for {POWER:.0%} power at the two-sided {ALPHA:.0%} "
            "significance level. It is only a rough guide when few subjects were tested."
        )
    rows = (pair.a, pair.b)
    if any(len(row.replicates) > 1 for row in rows):
        parts.append("The spread between training seeds is included.")
    elif any(row.run.budget for row in rows):
        parts.append(
            "Neither row has a second training seed, so the result applies only to these trained "
            "models."
        )
    return " ".join(parts)


def format_comparison(pair: Pair) -> str:
    rows = []
    for target in TARGETS:
        difference = pair.difference(target)
        maes = (number(each.mean(), 2) for each in pair.subject_maes(target))
        spread = number(difference.mae, 2, signed=True), span(difference.ci, 2, signed=True)
        verdict = "tied" if difference.verdict == "tied" else f"A is {difference.verdict}"
        rows.append([target.upper(), *maes, *spread, verdict])
    table = TextTable(["", "MAE of A", "MAE of B", "A − B", "95% CI", "Verdict"], "lrrrrl", rows)
    board = pair.board
    blocks = [
        heading(notes.title(board), notes.describe_test_set(board), warnings=_warnings(pair)),
        heading(f"A: {pair.a.label}", f"B: {pair.b.label}"),
        format_table(table),
        "\n".join(wrap(_finding(pair, target)) for target in TARGETS[:2]),
        wrap(_legend(pair)),
    ]
    return "\n\n".join(blocks)
