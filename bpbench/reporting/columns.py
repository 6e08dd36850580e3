"""The columns of a board's main table, and the legend that explains them."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Final

from bpbench.arrays import TARGETS
from bpbench.errors import UsageError, did_you_mean
from bpbench.leaderboard.board import Board, Row
from bpbench.reporting import cells, notes
from bpbench.reporting.cells import NOTHING, TextTable, number, plus_minus, with_interval
from bpbench.splitting.protocols import AS_INPUT

WIDE_COLUMNS: Final = (
    "position model sbp sbp_skill difference verdict beaten_by dbp dbp_skill map_mae validation "
    "bhs ieee aami coverage fidelity parameters train estimate"
)
_AAMI_WORST_FIRST: Final = {"fail": "fail", "insufficient": "n<85", "pass": "pass"}


@dataclass(frozen=True)
class Column:
    heading: str
    align: str
    cell: Callable[[Row], str]
    meaning: str = ""
    """Its sentence of the legend."""
    sort_key: Callable[[Row], float | None] | None = None
    """For a column whose text does not sort as its value does."""


def marked_label(label: str, cut_short: bool) -> str:
    return f"{label} {notes.CUT_SHORT_MARK}" if cut_short else label


def _pressure_columns(target: str) -> dict[str, Column]:
    def mae(row: Row) -> float:
        return row.scores.stats[target].subject_mae

    def mae_ci(row: Row) -> str:
        return with_interval(mae(row), row.scores.stats[target].subject_mae_ci)

    def error(row: Row) -> str:
        return plus_minus(row.scores.stats[target].subject_md, row.scores.stats[target].subject_sd)

    name = target.upper()
    return {
        target: Column(f"{name} MAE (95% CI)", "r", mae_ci, sort_key=mae),
        f"{target}_mae": Column(f"{name} MAE", "r", lambda row: number(mae(row))),
        f"{target}_error": Column(
            f"{name} ME ± SD",
            "r",
            error,
            "ME ± SD is the mean and standard deviation of the error, predicted minus reference, "
            "with the same weights.",
            lambda row: row.scores.stats[target].subject_md,
        ),
        f"{target}_skill": Column(
            "Skill",
            "r",
            lambda row: number(row.subject_skill[target], 2, signed=True),
            "Skill is the fraction by which a model lowers the MAE, compared with the best "
            "baseline that uses no signal.",
            lambda row: row.subject_skill[target],
        ),
    }


def _grade(name: str, standard: str) -> Column:
    def cell(row: Row) -> str:
        grades = [getattr(row.scores.stats[t], name.lower()) for t in ("sbp", "dbp")]
        return "/".join(grades) if row.competes else NOTHING

    return Column(name, "l", cell, f"{name} gives the SBP/DBP grades of {standard}.")


def _aami(row: Row) -> str:
    grades = {row.scores.stats[target].aami for target in ("sbp", "dbp")}
    return next((text for grade, text in _AAMI_WORST_FIRST.items() if grade in grades), NOTHING)


def _difference_mmhg(row: Row) -> float | None:
    return row.vs_baseline["sbp"].difference.mae if row.vs_baseline else None


def _difference(row: Row) -> str:
    comparison = row.vs_baseline.get("sbp")
    if comparison is None:
        return NOTHING
    if comparison.model == row.run.name:
        return "(best baseline)"
    return with_interval(comparison.difference.mae, comparison.difference.ci, signed=True)


def _verdict(row: Row) -> str:
    comparison = row.vs_baseline.get("sbp")
    if comparison is None or not row.enough_subjects or comparison.model == row.run.name:
        return NOTHING
    verdict = comparison.difference.verdict
    return verdict if comparison.corrected in (None, verdict) else f"{verdict}?"


def _fidelity(row: Row) -> str:
    """A user's own model has the kind `published`, and may be no paper's."""
    return row.run.fidelity or (NOTHING if row.run.kind == "published" else row.run.kind)


def _beaten_by(row: Row) -> int | None:
    return row.rank - 1 if row.rank and row.enough_subjects else None


def _model(row: Row) -> str:
    trainings = f"×{len(row.replicates)}" if len(row.replicates) > 1 else None
    name = marked_label(row.label, row.cut_short)
    mark = notes.UNDERTRAINED_MARK if row.undertrained else None
    tried = f"(best of {row.run.trials})" if row.run.trials else None
    return " ".join(filter(None, [name, mark, tried, row.progress, trainings]))


def _validation(row: Row) -> str:
    return "/".join(map(number, row.validation_mae.values())) or NOTHING


def _figure(
    heading: str, value: Callable[[Row], Any], text: Callable[[Any], str], meaning: str = ""
) -> Column:
    return Column(heading, "r", lambda row: text(value(row)), meaning, value)


COLUMNS: Final[dict[str, Column]] = {
    "position": _figure("#", lambda r: r.position if r.enough_subjects else None, cells.count),
    "model": Column("Model", "l", _model),
    "name": Column("Model", "l", lambda row: marked_label(row.label, row.cut_short)),
    **{name: column for t in TARGETS for name, column in _pressure_columns(t).items()},
    "beaten_by": _figure(
        "Beaten by",
        _beaten_by,
        cells.count,
        "'Beaten by' counts the rows whose SBP MAE is significantly lower in a paired test.",
    ),
    "difference": Column(
        "SBP vs baseline",
        "r",
        _difference,
        "'SBP vs baseline' is the paired difference in MAE from the best baseline, with its 95% "
        "CI; a negative value favours the row.",
        _difference_mmhg,
    ),
    "verdict": Column(
        "Verdict",
        "l",
        _verdict,
        "A verdict with a question mark is not significant after Holm correction for the number "
        "of models.",
        _difference_mmhg,
    ),
    "bhs": _grade("BHS", "the British Hypertension Society's 1993 protocol"),
    "ieee": _grade("IEEE", "IEEE 1708-2014"),
    "aami": Column(
        "AAMI",
        "l",
        _aami,
        "AAMI is criterion 1 of ISO 81060-2 for both pressures; n<85 means that the errors are "
        "within its limits, but the subjects are too few.",
    ),
    "validation": Column(
        "Validation",
        "r",
        _validation,
        "Validation is the SBP/DBP MAE on the validation set.",
        lambda row: row.validation_mae.get("sbp"),
    ),
    "train_subjects": _figure("Training subjects", lambda row: row.train_subjects, cells.count),
    "coverage": _figure(
        "Cover",
        lambda row: row.coverage,
        cells.share,
        "Cover is the share of the test set for which the model gave an estimate.",
    ),
    "fidelity": Column(
        "Fidelity", "l", _fidelity, "Fidelity says how closely our model follows its paper."
    ),
    "parameters": _figure("Params", lambda row: row.run.parameters, cells.count),
    "train": _figure("Train", lambda row: row.per_fold("train_s"), cells.duration),
    "estimate": _figure(
        "ms/est",
        lambda row: row.per_fold("estimate_ms"),
        cells.milliseconds,
        "ms/est is the time for one estimate.",
    ),
}


def choose_columns(text: str) -> list[str]:
    """Read the value of `--columns`. The model's name is added if it was left out."""
    names = list(dict.fromkeys(re.split(r"[,\s]+", text.lower().strip(", "))))
    for name in names:
        if name not in COLUMNS:
            raise UsageError(
                f"no column is named '{name}'.{did_you_mean(name, COLUMNS)}",
                f"Give --columns some of these, with commas between: {', '.join(COLUMNS)}.",
            )
    if not {"model", "name"} & set(names):
        names.insert(names[0] == "position", "model")
    return names


def shown_columns(board: Board, names: Sequence[str]) -> list[str]:
    """Leave out the validation error where it would say nothing new."""
    has_validation = board.sample.on == "test" and any(row.validation_mae for row in board.rows)
    return [name for name in names if name != "validation" or has_validation]


def board_table(board: Board, names: Sequence[str]) -> TextTable:
    names = shown_columns(board, names)
    columns = []
    for before, name in zip(["", *names], names, strict=False):
        # A skill is headed by its pressure's name, unless it follows that pressure's error.
        stands_alone = name.endswith("_skill") and before[:3] != name[:3]
        heading = f"{name[:3].upper()} skill" if stands_alone else COLUMNS[name].heading
        columns.append(replace(COLUMNS[name], heading=heading))
    return TextTable(
        [column.heading for column in columns],
        "".join(column.align for column in columns),
        [[column.cell(row) for column in columns] for row in board.rows],
    )


def legend(board: Board, names: Sequence[str]) -> str:
    """Explain the columns that are shown, and the marks that the rows carry."""
    names, rows = shown_columns(board, names), board.rows
    meanings = [
        "MAE is the mean absolute error in mmHg, with each subject weighted equally, and CI is its "
        "confidence interval. Rows are in order of their SBP MAE.",
        *(COLUMNS[name].meaning for name in names),
    ]
    marks = {
        "MAP is (SBP + 2 DBP) / 3.": any(name.startswith("map") for name in names),
        "×N marks the mean of N trainings; the intervals and tests allow for their spread.": any(
            len(row.replicates) > 1 for row in rows
        ),
        "A model marked (input) takes the calibration as an input, and its estimates are not "
        "corrected afterwards.": any(row.run.calibration == AS_INPUT for row in rows),
        "A name in square brackets is the results file that the row came from.": board.names_files,
        f"{notes.CUT_SHORT_MARK} A time limit stopped the training early, so the row has no rank "
        "and no grade.": any(row.cut_short for row in rows),
        f"{notes.UNDERTRAINED_MARK} Undertrained: the validation loss was still falling when "
        "training ended.": any(row.undertrained for row in rows),
    }
    meanings += [text for text, applies in marks.items() if applies]
    return " ".join(filter(None, dict.fromkeys(meanings)))
