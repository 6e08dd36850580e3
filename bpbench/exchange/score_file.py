"""A table of predictions from any tool."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Final

import numpy as np
from numpy.typing import ArrayLike

from bpbench.arrays import TARGETS, Indices, Mask, derived_map
from bpbench.console import log
from bpbench.errors import UsageError
from bpbench.leaderboard.groups import SubjectGroups
from bpbench.metrics.readings import Values, ratio
from bpbench.metrics.scores import Scores, score_arrays
from bpbench.sources.subjects import SUBJECT_COLUMNS
from bpbench.text.escape import from_csv_text
from bpbench.text.ids import first_spellings
from bpbench.text.tables import Table, read_table

_PRESSURES: Final = (*TARGETS, *(f"{target}_pred" for target in TARGETS))
_SPELLINGS: Final = {
    "": ("true", "ref", "reference", "actual"),
    "_pred": ("pred", "predicted", "prediction", "est", "estimate", "estimated"),
}
# Among predictions, `id` often numbers the rows, and each would then pass for a subject.
_ALIASES: Final = {name: "subject" for name in SUBJECT_COLUMNS if name != "id"} | {
    spelling: target + suffix
    for target in TARGETS
    for suffix, words in _SPELLINGS.items()
    for word in words
    for spelling in (f"{target}_{word}", f"{word}_{target}", f"{target}{word}")
}
_SUMMARY_ROWS: Final = ("total", "sum", "mean", "average", "overall")
_MEDIAN_SAMPLE: Final = 100_000
_MMHG: Final = "Give pressures in mmHg, with any scaling undone."
_LEAST_USUAL_SBP_MMHG: Final = 35
_MOST_REFERENCE_MMHG: Final = 500
_MOST_PREDICTED_MMHG: Final = 1e6


@dataclass(frozen=True)
class FileScores:
    scores: Scores
    coverage: float
    skill: dict[str, float]
    """Against the mean of the file's own references, since no training mean is known."""
    notes: list[str]

    def row(self, model: str) -> dict[str, Any]:
        content = self.scores.content()
        for target in TARGETS:
            content[target]["skill"] = self.skill[target]
        unknown = dict.fromkeys(("protocol", "split", "parameters", "train_s", "examples"))
        return {
            "model": model,
            **unknown,
            "coverage": self.coverage,
            **content,
            "notes": self.notes,
        }


def read_predictions_file(path: Path) -> Table:
    expected = ("subject", "window_id", "sbp_pred", "dbp_pred")
    table = read_table(path, expected, (*_PRESSURES, "time_s"), _ALIASES)
    table.require("sbp_pred", "dbp_pred")
    for key in _PRESSURES:
        if (unit := table.units.get(key, "")).lower() in ("kpa", "pa", "cmh2o"):
            raise UsageError(f"column '{key}' of {table.name} is in {unit}.", _MMHG)
    return table


def _refuse(table: Table, key: str, bad: Mask, fix: str) -> None:
    if bad.any():
        row = int(bad.argmax())
        value = table[key][row]
        what = "empty" if value == "" or value != value else f"{value:g}"
        raise UsageError(f"{table.name}, line {table.lines[row]}: {key} is {what}.", fix)


def _pressures(table: Table, suffix: str) -> Values:
    """(n, 3). MAP is derived on both sides in a row that lacks it on either."""
    two = np.column_stack([table[f"sbp{suffix}"], table[f"dbp{suffix}"]])
    maps = {end: table.columns.get(f"map{end}", np.nan) for end in ("", "_pred")}
    lacking = np.isnan(maps[""] + maps["_pred"])
    return np.column_stack([two, np.where(lacking, derived_map(two), maps[suffix])])


def _complete_rows(pressures: Values) -> Mask:
    return np.isfinite(pressures.sum(axis=1))


def pressure_problem(pressures: ArrayLike, suffix: str) -> tuple[str, str] | None:
    """Why these cannot be SBP and DBP in mmHg, and the fix."""
    values = np.asarray(pressures, np.float64)[:, :2]
    whole = values[_complete_rows(values)]
    if not len(whole):
        return None
    sbp, dbp = np.median(whole[:: len(whole) // _MEDIAN_SAMPLE + 1], axis=0)
    if sbp < _LEAST_USUAL_SBP_MMHG:
        return f"the median of sbp{suffix} is {sbp:g}, which is no blood pressure in mmHg.", _MMHG
    if sbp < dbp:
        return f"sbp{suffix} is mostly below dbp{suffix}.", "Are the two columns swapped?"
    return None


def predicted_pressures(table: Table) -> Values:
    """A model may be as wrong as it likes, so odd predictions only get a warning."""
    for key in _PRESSURES[3:]:
        if key in table:
            huge = np.abs(table[key]) > _MOST_PREDICTED_MMHG
            _refuse(table, key, huge, f"{_MMHG} Leave a cell empty where there is no answer.")
    predicted = _pressures(table, "_pred")
    if odd := pressure_problem(predicted, "_pred"):
        log(f"warning: in {table.name}, {' '.join(odd)}")
    return predicted


def window_ids(table: Table) -> list[str]:
    _refuse(table, "window_id", table["window_id"] == "", "Give every row its window's id.")
    return [from_csv_text(cell) for cell in table["window_id"]]


def _reference(table: Table) -> Values:
    reference = _pressures(table, "")
    if odd := pressure_problem(reference, ""):
        raise UsageError(f"in {table.name}, {odd[0]}", odd[1])
    for key in TARGETS:
        if key in table:
            impossible = (table[key] <= 0) | (table[key] > _MOST_REFERENCE_MMHG)
            _refuse(table, key, impossible, f"{_MMHG} Leave a cell empty if it is not known.")
    return reference


def _notes(table: Table, known: Mask, answered: Mask) -> list[str]:
    notes = [
        "How the data was split is not known, so these figures may hold a leak.",
        "Skill is against the mean of the file's own references.",
    ]
    if absent := [key for key in ("map", "map_pred") if key not in table]:
        columns = " or ".join(absent)
        notes.append(f"With no column for {columns}, MAP is (SBP + 2 DBP) / 3 on both sides.")
    for marked, what in (
        (~known, "no reference, left out"),
        (known & ~answered, "no prediction, given the mean of the references"),
    ):
        if marked.any():
            first = table.lines[marked.argmax()]
            notes.append(f"Rows with {what}: {marked.sum():,}, the first on line {first}.")
    return notes


def _numbered(table: Table, known: Mask) -> tuple[list[str], Indices]:
    """In order of name, so that the order of the rows does not change the resamples."""
    cells = table["subject"][known].tolist()
    names = {cell: from_csv_text(cell) for cell in set(cells)}
    # Beside window ids, the subjects are a dataset's own, and differ if their spellings do.
    if "window_id" not in table:
        spellings = first_spellings(sorted(names.values()), table.name)
        names = {cell: spellings[name] for cell, name in names.items()}
    number = {name: index for index, name in enumerate(sorted(set(names.values())))}
    by_cell = {cell: number[name] for cell, name in names.items()}
    return list(number), np.fromiter(map(by_cell.__getitem__, cells), np.int64, len(cells))


def score_table(table: Table, groups: SubjectGroups | None = None) -> FileScores:
    """Score a file that holds its own references."""
    table.require("subject", "sbp", "dbp")
    if (last := table["subject"][-1]).casefold() in _SUMMARY_ROWS and len(table) > 1:
        raise UsageError(
            f"{table.name}, line {table.lines[-1]}: '{last}' looks like a summary, not a subject.",
            "Remove that row, or rename the subject.",
        )
    reference, predicted = _reference(table), predicted_pressures(table)
    known, answered = _complete_rows(reference), _complete_rows(predicted)
    if not (known & answered).any():
        raise UsageError(
            f"no row of {table.name} has both a reference and a prediction.",
            "Fill in sbp, dbp, sbp_pred and dbp_pred.",
        )
    _refuse(table, "subject", known & (table["subject"] == ""), "Give every row its subject.")
    time_s = None
    if "time_s" in table:
        untimed = known & ~np.isfinite(table["time_s"])
        _refuse(table, "time_s", untimed, "Give every row a time, or leave the column out.")
        time_s = table["time_s"][known]
    subjects, subject = _numbered(table, known)
    truth = reference[known]
    if groups:
        groups.check_covers(set(subjects))
    mean = truth.mean(axis=0)
    scores = score_arrays(
        truth,
        np.where(answered[known, None], predicted[known], mean),
        subject,
        time_s=time_s,
        groupings=groups.groupings(subjects, subject) if groups else (),
    )
    naive = np.abs(truth - mean).mean(axis=0).round(9)
    skill = {t: 1 - ratio(scores.stats[t].mae, naive[i]) for i, t in enumerate(TARGETS)}
    return FileScores(scores, float(answered[known].mean()), skill, _notes(table, known, answered))
