"""Scores a table of predictions from any tool against the references that it holds."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Final

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bpbench.arrays import TARGETS, Indices, Mask, derived_map
from bpbench.console import log
from bpbench.errors import UsageError, first_few
from bpbench.exchange.score_columns import IN_MMHG, PREDICTIONS
from bpbench.leaderboard.groups import SubjectGroups
from bpbench.metrics.readings import Values, ratio
from bpbench.metrics.scores import Scores, score_arrays
from bpbench.text.escape import from_csv_text
from bpbench.text.ids import first_spellings
from bpbench.text.tables import Table

_SUMMARY_ROWS: Final = ("total", "sum", "mean", "average", "overall")
_MEDIAN_SAMPLE: Final = 100_000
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
        return (
            f"the median of sbp{suffix} is {sbp:g}, which is not a plausible blood pressure in "
            "mmHg.",
            IN_MMHG,
        )
    if sbp < dbp:
        return f"sbp{suffix} is mostly below dbp{suffix}.", "Are the two columns swapped?"
    return None


def predicted_pressures(table: Table) -> Values:
    """A model may be as wrong as it likes, so odd predictions only get a warning."""
    for key in PREDICTIONS:
        if key in table:
            huge = np.abs(table[key]) > _MOST_PREDICTED_MMHG
            _refuse(table, key, huge, f"{IN_MMHG} Leave a cell empty where there is no answer.")
    predicted = _pressures(table, "_pred")
    if odd := pressure_problem(predicted, "_pred"):
        log(f"warning: in {table.name}, {' '.join(odd)}")
    return predicted


def window_ids(table: Table) -> list[str]:
    _refuse(table, "window_id", table["window_id"] == "", "Fill in the window's id in every row.")
    return [from_csv_text(cell) for cell in table["window_id"]]


def _reference(table: Table) -> Values:
    reference = _pressures(table, "")
    if odd := pressure_problem(reference, ""):
        raise UsageError(f"in {table.name}, {odd[0]}", odd[1])
    for key in TARGETS:
        if key in table:
            impossible = (table[key] <= 0) | (table[key] > _MOST_REFERENCE_MMHG)
            _refuse(table, key, impossible, f"{IN_MMHG} Leave a cell empty if it is not known.")
    return reference


def _notes(table: Table, known: Mask, answered: Mask) -> list[str]:
    notes = [
        "How the data was split is not known, so these figures may be affected by a data leak.",
        "Skill is measured against always predicting the mean of the file's own references.",
    ]
    if absent := [key for key in ("map", "map_pred") if key not in table]:
        columns = " or ".join(absent)
        notes.append(
            f"With no column for {columns}, MAP is (SBP + 2 DBP) / 3 for both the reference and "
            "the prediction."
        )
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


def _with_subjects(table: Table) -> tuple[Table, list[str]]:
    """Return the table with a `subject` column, and a warning if records stand in for subjects."""
    if "subject" in table:
        return table, []
    if "record_id" not in table:
        raise UsageError(
            f"{table.name} has no column 'subject'. Its columns are "
            f"{first_few(list(table.columns), 30)}.",
            "Rename the column that identifies each person to subject, or add one.",
        )
    warning = (
        "Each record is treated as a separate subject. If some records come from the same person, "
        "the confidence intervals are too narrow. In that case, add a column named subject."
    )
    return replace(table, columns={**table.columns, "subject": table["record_id"]}), [warning]


def _labelled_rows(table: Table) -> list[tuple[Any, ...]]:
    """Return each row's subject and reference, by which two models' test sets are compared."""
    pressures = (np.nan_to_num(table[key]).tolist() for key in ("sbp", "dbp"))
    return list(zip(table["subject"], *pressures, strict=True))


def _repeats_references(column: NDArray[Any], rows: Sequence[tuple[Any, ...]]) -> bool:
    """Tell whether each value of a column has the same subjects and references as the others."""
    by_value: dict[str, Counter[Any]] = defaultdict(Counter)
    for value, row in zip(column, rows, strict=True):
        by_value[value][row] += 1
    first, *others = by_value.values()
    return bool(others) and len(first) > 1 and all(each == first for each in others)


def _pooling_warnings(table: Table) -> list[str]:
    """Warn if the rows seem to come from several models or seeds that were not told apart."""
    rows = _labelled_rows(table)
    counts = Counter(rows)
    if len(counts) == len(rows):
        return []
    all_repeated = min(counts.values()) > 1
    for key, column in table.columns.items() if all_repeated else ():
        if column.dtype == object and key != "window_id" and _repeats_references(column, rows):
            return [
                f"The same references appear under several values of column '{key}', and those "
                f"rows are pooled. To score each value separately, give --model-column {key}."
            ]
    if windows := [table[key] for key in ("window_id", "time_s") if key in table]:
        is_pooled = len(set(zip(rows, *windows, strict=True))) < len(rows)
    else:
        # One cuff reading often labels all of a subject's rows.
        is_pooled = all_repeated and len(counts) > len(set(table["subject"]))
    warning = (
        "Some rows repeat a subject's reference, and are pooled. If they come from several "
        "models, add a column named model."
    )
    return [warning] if is_pooled else []


def _score_model(table: Table, groups: SubjectGroups | None) -> FileScores:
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
    _refuse(table, "subject", known & (table["subject"] == ""), "Fill in the subject in every row.")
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


def score_models(
    models: Mapping[str, Table], groups: SubjectGroups | None = None
) -> dict[str, FileScores]:
    """Score each of the tables that `split_models` gave, on its own rows."""
    scores, warnings, test_sets = {}, {}, []
    for name, model_table in models.items():
        table, warnings[name] = _with_subjects(model_table)
        if len(models) > 1:
            table = replace(table, name=f"{table.name} (model {name})")
            test_sets.append(Counter(_labelled_rows(table)))
        scores[name] = _score_model(table, groups)
        warnings[name] += _pooling_warnings(table)
    if any(each != test_sets[0] for each in test_sets):
        for each in warnings.values():
            each.append(
                "The models differ in their subjects or references, so their figures cannot be "
                "compared directly."
            )
    for warning in dict.fromkeys(text for each in warnings.values() for text in each):
        log(f"warning: {warning}")
    return {name: replace(s, notes=[*s.notes, *warnings[name]]) for name, s in scores.items()}
