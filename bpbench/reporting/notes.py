"""The words around a board, which every format shares."""

from collections import Counter
from typing import Final

from bpbench.arrays import TARGETS, WINDOW_S
from bpbench.errors import counted, first_few
from bpbench.leaderboard.board import Board, Row
from bpbench.leaderboard.scored import shortfalls_of
from bpbench.models.protocol import INTERVAL_SHARE
from bpbench.reporting.cells import duration, number
from bpbench.splitting.audit import audit_warning
from bpbench.splitting.calibration_age import NO_DATE, over_a_day_note, recalibration_advice
from bpbench.splitting.protocols import UNSEEN_PROTOCOLS
from bpbench.splitting.splits import cannot_rank
from bpbench.storage.runs import Folds, settings_in_words

CUT_SHORT_MARK = "†"
UNDERTRAINED_MARK = "‡"
_CUFF: Final = {
    "cuff_error": "cuff error {:g} mmHg",
    "calibration_gap_s": "gap {:g} s",
    "recalibrate_min": "every {:g} min",
}


def data_name(board: Board) -> str:
    if suite := board.suite:
        trained = f", trained on {board.datasets[0].name}" if board.sample.test_dataset else ""
        return f"suite {suite.name} v{suite.version}{trained}"
    return ", tested on ".join(dataset.name for dataset in board.datasets)


def terms(board: Board) -> str:
    """What sets a board apart from others on its data, but for the seed."""
    run = board.sample
    calibration_s = run.split_settings.get("calibration_s")
    amount = f"{calibration_s or 0:g} s" if board.unit == "window" else f"1 {board.unit}"
    parts = [
        f"protocol {run.protocol}" + (" (leaks)" if board.leaks else ""),
        calibration_s and f"{amount} of {board.calibration or ''} calibration",
        *(
            text.format(run.split_settings[key])
            for key, text in _CUFF.items()
            if key in run.split_settings
        ),
        run.folds > 1 and f"{run.folds} folds",
        board.budget and f"budget {board.budget}",
        run.on == "validation" and "on validation",
    ]
    return ", ".join(" ".join(part.split()) for part in parts if part)


def title(board: Board) -> str:
    data = data_name(board) + (" (replaced since)" if board.replaced else "")
    return f"{data}: {terms(board)}, seed {board.sample.seed}"


def time_since_calibration(board: Board) -> str:
    """Give the median time since calibration as a sentence. It is empty with no calibration."""
    if not (age := board.calibration_age):
        return ""
    median = f"The median time since calibration was {duration(age.median_s)}"
    if board.unit == "segment":
        return f"{median}, with the segments laid end to end, since their times are not known."
    if any(NO_DATE in remark for remark in board.sample.remarks):
        return f"{median}, if the records with no date followed each other without a gap."
    return f"{median}."


def _old_calibrations(board: Board) -> str:
    age = board.calibration_age
    return over_a_day_note(age.over_a_day, board.unit) if age else ""


def describe_test_set(board: Board) -> str:
    data = " and ".join(dataset.fingerprint for dataset in board.datasets)
    identity = f"Data {data}, split {board.sample.split}."
    if board.sample.origin and not board.names_files:
        identity += f" The runs are from the results file {board.sample.origin}."
    if not board.rows:
        return identity
    scores = board.rows[0].scores
    spread = ", ".join(f"{t.upper()} {number(scores.stats[t].label_sd)}" for t in TARGETS)
    scored = counted(scores.windows, f"{board.sample.on} {board.unit}")
    size = f"{scored} of {counted(scores.subjects, 'subject')}"
    labels = f"SD of the labels: {spread} mmHg."
    return " ".join(filter(None, [f"{size}.", time_since_calibration(board), labels, identity]))


def unfinished_note(runs: Folds) -> str:
    run = runs[0]
    seed = "" if run.train_seed in (None, run.seed) else f" with training seed {run.train_seed}"
    return (
        f"{run.name}{seed} is left out: it has {len(runs)} of {run.folds} folds. "
        "Run `bpbench evaluate` again to finish it."
    )


def caveats(board: Board, for_paper: bool = False) -> list[str]:
    """List the caveats that must go with a board's figures wherever they are shown.

    A paper's have no advice to the user of bpbench.
    """
    validates = board.sample.on == "validation"
    advice = "" if for_paper else " Use them to choose a model, and do not report them."
    conditions = {
        "The validation set also decided when training stopped, so these errors are "
        f"optimistic.{advice}": validates,
        "Each fold's validation subjects are test subjects in another fold. If you choose a model "
        "from this leaderboard, its test score will be too good. A `search` avoids that by "
        "choosing within each fold.": validates and board.sample.folds > 1 and not for_paper,
        "The random protocol leaks: neighbouring windows of each test subject were in training, so "
        "these errors say nothing about a new person.": board.leaks,
        "The data is simulated: these figures say nothing about real people.": board.simulated,
        "The data has no patient ids, so its subjects are a guess, and one person may be in both "
        "the training set and the test set.": board.subjects_guessed,
    }
    filled = max(dataset.filled_records for dataset in board.datasets)
    conditions |= {
        f"Recordings shorter than {WINDOW_S} s ({filled:,}) were filled to {WINDOW_S} s by "
        "repeating their whole beats. For a model with a longer input, the filled signal was then "
        "mirrored at both ends.": bool(filled)
    }
    lacks, audit = (
        " ".join(shortfalls_of(board.sample)),
        audit_warning(board.sample.audit, for_paper),
    )
    conditions |= {f"{lacks} A complete copy would give different figures.": bool(lacks)}
    applicable = [text for text, holds in conditions.items() if holds]
    applicable += [*filter(None, [audit, _old_calibrations(board)]), *board.sample.remarks]
    for row in board.rows:
        applicable += [f"{row.label} has no rank. {row.unranked}"] if row.unranked else []
        applicable += [f"{row.label}: {caveat}" for caveat in row.caveats]
    return applicable


def _reaches_past_its_window(row: Row) -> bool:
    spec = row.run.entry.get("input") or {}
    return bool((spec.get("mode", "window"), spec.get("seconds", WINDOW_S)) != ("window", WINDOW_S))


def warnings(board: Board) -> list[str]:
    messages = caveats(board) + [unfinished_note(runs) for runs in board.unfinished]
    if old := _old_calibrations(board):
        advice = recalibration_advice(board.sample.split_settings, board.unit)
        messages[messages.index(old)] = f"{old} {advice}".strip()
    if board.replaced:
        messages.append(
            "These runs used an earlier version of the dataset, which has since been curated again."
        )
    for row in board.rows:
        if not row.run.trials and any(run.entry != row.run.entry for run in row.runs):
            messages.append(f"The registry entry of {row.label} changed between its folds.")
        if row.uncalibrated:
            messages.append(
                f"{row.label} gave no estimate during a calibration of "
                f"{first_few(row.uncalibrated)}, so it could not be calibrated there. The "
                "calibration reading is used as its estimate."
            )
    shuffled = board.leaks and "sides" not in board.sample.split_settings
    if shuffled and (reaching := [r.label for r in board.rows if _reaches_past_its_window(r)]):
        messages.append(
            f"The training segments of {first_few(reaching)} reach past their own {WINDOW_S} s "
            "window, so they contain samples and pressures from test windows."
        )
    seen = board.sample.protocol not in UNSEEN_PROTOCOLS
    if not (seen or board.sample.audit):
        messages.append(
            "This split was not audited for test subjects who look like training subjects. "
            "`bpbench evaluate` runs that audit."
        )
    if not board.can_rank:
        sizes = board.rows[0].scores.subjects, board.datasets[-1].subjects
        messages.append(cannot_rank(*sizes, board.sample.split_settings, board.sample.folds))
    naive = [row.run.model for row in (*board.rows, *board.hidden) if row.run.kind == "naive"]
    if board.rows and not board.best_naive:
        messages.append(
            "Skill cannot be computed, because there is no naive baseline (one that uses no "
            "signal). `bpbench evaluate` adds the baselines."
        )
    elif seen and board.rows and "subject-mean" not in naive:
        messages.append("Skill may be too high without `subject-mean`. `bpbench evaluate` adds it.")
    return messages


def _interval_note(row: Row) -> str:
    coverages = " and ".join(
        f"{interval['coverage']:.0%} of {target.upper()}s (±{interval['width'] / 2:.1f} mmHg)"
        for target, interval in row.intervals.items()
    )
    return (
        coverages
        and f"The {INTERVAL_SHARE:.0%} prediction intervals of {row.label} contained {coverages}."
    )


def search_note(row: Row) -> str:
    if not row.run.trials:
        return ""
    choices = Counter(map(settings_in_words, row.chosen))
    if len(row.chosen) == 1:
        chosen = settings_in_words(row.run.trial)
    else:
        chosen = "; ".join(f"{text} in {counted(n, 'fold')}" for text, n in choices.most_common())
    tried = counted(row.run.trials, "combination")
    return f"Of the {tried} tried for {row.label}, the lowest validation error came from {chosen}."


def hidden_note(board: Board) -> str:
    if not board.hidden:
        return ""
    return (
        f"Not shown: {counted(len(board.hidden), 'other row')} of this leaderboard "
        f"({first_few([row.label for row in board.hidden])}). The positions, ranks and corrections "
        "count every row, and `bpbench leaderboard` shows them all."
    )


def row_notes(board: Board) -> str:
    """Say what a board's main table leaves unsaid about its rows."""
    of_rows = [note(row) for note in (search_note, _interval_note) for row in board.rows]
    return " ".join(filter(None, [hidden_note(board), *of_rows]))


def flags(board: Board) -> list[str]:
    """The caveats in brief."""
    conditions = {
        "validation set": board.sample.on == "validation",
        "leaking split": board.leaks,
        "split probably leaks": bool(audit_warning(board.sample.audit)),
        "simulated data": board.simulated,
        "subjects guessed": board.subjects_guessed,
        "calibrations over a day old": bool(_old_calibrations(board)),
        "incomplete copy": bool(shortfalls_of(board.sample)),
    }
    return [text for text, holds in conditions.items() if holds]
