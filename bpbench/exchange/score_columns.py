"""Reads a table of predictions, and finds its reference and each of its models."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Final

import numpy as np

from bpbench.arrays import TARGETS, Indices
from bpbench.console import log
from bpbench.errors import UsageError, did_you_mean, first_few
from bpbench.metrics.readings import Values
from bpbench.sources.subjects import SUBJECT_COLUMNS
from bpbench.text.escape import from_csv_text
from bpbench.text.headings import column_key
from bpbench.text.ids import first_spellings
from bpbench.text.numbers import decimal_marks, is_number, parse_number
from bpbench.text.tables import Table, read_table

IN_MMHG: Final = "Give pressures in mmHg, with any scaling undone."
PREDICTIONS: Final = tuple(f"{target}_pred" for target in TARGETS)

_PREDICTED_WORDS: Final = ("pred", "predicted", "prediction", "est", "estimate", "estimated", "hat")
_TRUE_WORDS: Final = ("true", "ref", "reference", "actual")
_REFERENCE_WORDS: Final = {
    *_TRUE_WORDS, "gt", "truth", "target", "label", "measured", "observed", "cuff", "nibp", "abp",
    "ibp", "art", "arterial", "aline", "invasive", "manual", "auscultatory",
}  # fmt: skip
_STATISTIC_WORDS: Final = {
    "sd", "std", "sigma", "var", "se", "ci", "lo", "low", "lower", "hi", "high", "upper", "min",
    "max", "margin", "err", "error", "residual", "diff", "delta", "mae", "uncertainty",
}  # fmt: skip
_MODEL_COLUMNS: Final = (
    *("model", "models", "model_name", "model_id", "method", "method_name", "algorithm", "algo"),
    *("estimator", "regressor", "predictor", "network", "architecture", "approach"),
)
_RECORD_COLUMNS: Final = (
    *("record", "record_name", "recording", "recording_id", "case", "case_id"),
    *("session", "session_id", "file", "file_name"),
)
_ALIASES: Final = {
    # Among predictions, `id` often numbers the rows, and each would then pass for a subject.
    **{name: "subject" for name in SUBJECT_COLUMNS if name != "id"},
    **dict.fromkeys(_RECORD_COLUMNS, "record_id"),
    # These keep their names. Listing them lets `ModelName` be read as `model_name`.
    **{name: name for name in _MODEL_COLUMNS},
    **{
        spelling: f"{target}_pred"
        for target in TARGETS
        for word in _PREDICTED_WORDS
        for spelling in (f"{target}_{word}", f"{word}_{target}")
    },
}
_NUMERIC: Final = (
    *(*TARGETS, *PREDICTIONS, "time_s"),
    *(f"{target}_{word}" for target in TARGETS for word in _TRUE_WORDS),
    *(f"{word}_{target}" for target in TARGETS for word in _TRUE_WORDS),
)
_RENAME_REFERENCE: Final = (
    "Name the reference's columns sbp and dbp, and remove any other reference."
)
_RUN_TOGETHER: Final = re.compile(rf"(sbp|dbp|map)({'|'.join(_PREDICTED_WORDS)})(\d*)")

Label = tuple[str, ...]
"""The words of a column's name beside its target: `sbp_pred_trees` has `pred` and `trees`."""
Columns = dict[str, str]
"""A column's key for each target."""


def read_predictions_file(path: Path) -> Table:
    expected = ("subject", "window_id", "record_id", "sbp_pred", "dbp_pred")
    return read_table(path, expected, _NUMERIC, _ALIASES)


def _holds_words(table: Table, key: str) -> bool:
    """Tell whether a column has text and no number, as `sbp_label` might."""
    cells = table[key]
    if cells.dtype != object or any(map(is_number, cells)):
        return False
    return any(parse_number(cell) is None for cell in cells)


def _pressure_columns(table: Table) -> dict[Label, Columns]:
    """Group the columns that name a pressure by the rest of their name."""
    groups: dict[Label, Columns] = defaultdict(dict)
    for key in table.columns:
        words = re.findall(r"[^_]+", _RUN_TOGETHER.sub(r"\1_\2_\3", key))
        targets = [word for word in words if word in TARGETS]
        if len(targets) == 1 and not _holds_words(table, key):
            label = tuple(word for word in words if word not in TARGETS)
            # `sbp_true` and `true_sbp` are two columns, and neither may hide the other.
            while targets[0] in groups[label]:
                label = (*label, "2")
            groups[label][targets[0]] = key
    return groups


def _is_prediction(label: Label) -> bool:
    return any(word.rstrip("0123456789").removesuffix("s") in _PREDICTED_WORDS for word in label)


def _is_reference(label: Label) -> bool:
    words = {word.rstrip("0123456789") for word in label} - {""}
    if _is_prediction(label) or _is_statistic(label):
        return False
    return not words or bool(words & _REFERENCE_WORDS)


def _is_statistic(label: Label) -> bool:
    """Tell whether columns hold errors or interval ends, such as `sbp_pred_upper`."""
    return not _STATISTIC_WORDS.isdisjoint(label)


def _is_pair(columns: Columns) -> bool:
    return "sbp" in columns and "dbp" in columns


def _pressures(table: Table, key: str) -> Values:
    """Return a column in mmHg. One with an unforeseen name was read as text."""
    if (unit := table.units.get(key, "")).lower() in ("kpa", "pa", "cmh2o"):
        raise UsageError(f"column '{key}' of {table.name} is in {unit}.", IN_MMHG)
    cells = table[key]
    if cells.dtype != object:
        return cells
    distinct = set(cells)
    decimal = "," if decimal_marks(distinct) == {","} else ""
    numbers = {cell: parse_number(cell, decimal) for cell in distinct}
    for cell, line in zip(cells, table.lines, strict=True):
        if numbers[cell] in (None, np.inf, -np.inf):
            raise UsageError(
                f"{table.name}, line {line}: {key} is {cell!r}, which is not a pressure.",
                "Give a number, or leave the cell empty.",
            )
    return np.array([numbers[cell] for cell in cells], float)


def _renamed(table: Table, sources: Mapping[str, str], dropped: Collection[str]) -> Table:
    """Return a table with pressure columns under their standard names, and without `dropped`."""
    kept = {key: column for key, column in table.columns.items() if key not in dropped}
    pressures = {name: _pressures(table, key) for name, key in sources.items()}
    return replace(table, columns=kept | pressures)


def _named_reference(table: Table, name: str) -> Columns:
    pairs = [columns for columns in _pressure_columns(table).values() if _is_pair(columns)]
    for columns in pairs:
        if column_key(name).replace("_", "") in (key.replace("_", "") for key in columns.values()):
            return columns
    choices = [columns["sbp"] for columns in pairs]
    raise UsageError(
        f"{table.name} has no SBP column '{name}' with a DBP column to match."
        + did_you_mean(name, choices),
        f"Give --reference one of: {', '.join(choices)}." if choices else _RENAME_REFERENCE,
    )


def _ask_for_reference(table: Table, cause: str, keys: Collection[str]) -> UsageError:
    pairs = [columns for columns in _pressure_columns(table).values() if _is_pair(columns)]
    flags = [f"--reference {each['sbp']}" for each in pairs if {*each.values()} & {*keys}]
    fix = (
        f"Say which column is the reference, with {' or '.join(flags)}."
        if flags
        else _RENAME_REFERENCE
    )
    return UsageError(f"{table.name} has {cause}.", fix)


def _only_reference(table: Table) -> Columns:
    """Return the one column of each target that can be the reference, or ask which it is."""
    groups = _pressure_columns(table)
    candidates = [columns for label, columns in groups.items() if _is_reference(label)]
    chosen: Columns = {}
    for target in TARGETS:
        keys = [columns[target] for columns in candidates if target in columns]
        values = [_pressures(table, key) for key in keys]
        if not all(np.array_equal(each, values[0], equal_nan=True) for each in values):
            cause = f"{len(keys)} columns that could be the reference: {', '.join(keys)}"
            raise _ask_for_reference(table, cause, keys)
        chosen |= {target: keys[0]} if keys else {}
    if not _is_pair(chosen):
        others = [
            c.get("sbp", "")
            for k, c in groups.items()
            if not (_is_prediction(k) or _is_statistic(k))
        ]
        raise _ask_for_reference(table, "no columns 'sbp' and 'dbp' for the reference", others)
    return chosen


def has_reference(table: Table) -> bool:
    return any(map(_is_reference, _pressure_columns(table)))


def with_reference(table: Table, name: str | None = None) -> Table:
    """Return the table with its reference as `sbp`, `dbp` and `map`, and no other candidate.

    `name` is one of the reference's columns, if the user gave it.
    """
    chosen = _only_reference(table) if name is None else _named_reference(table, name)
    groups = _pressure_columns(table)
    candidates = [columns for label, columns in groups.items() if _is_reference(label)]
    dropped = [key for columns in (chosen, *candidates) for key in columns.values()]
    others = [columns for columns in groups.values() if _is_pair(columns) and columns != chosen]
    if name is not None and len(others) == 1 and others[0] in candidates:
        # As in `sbp_cuff,dbp_cuff,sbp,dbp`, the only other pair must be the predictions.
        log(f"Reading {', '.join(others[0].values())} as the predictions.")
        chosen = chosen | {f"{target}_pred": key for target, key in others[0].items()}
    return _renamed(table, chosen, dropped)


def _models_in_columns(table: Table) -> dict[str, Table]:
    """Return a table for each pair of prediction columns.

    Pairs such as `sbp_trees` and `dbp_trees` count only if none is marked as a prediction.
    """
    groups = {k: v for k, v in _pressure_columns(table).items() if not _is_reference(k)}
    pairs = {label: columns for label, columns in groups.items() if _is_pair(columns)}
    plain = {label: columns for label, columns in pairs.items() if not _is_statistic(label)}
    scored = {label: columns for label, columns in plain.items() if _is_prediction(label)}
    if not scored and (not plain or any(key in table for key in PREDICTIONS[:2])):
        table.require(*PREDICTIONS[:2])
    scored = scored or plain
    unscored = [
        key
        for label, columns in groups.items()
        if label not in scored and (label in pairs or _is_prediction(label))
        for key in columns.values()
    ]
    if unscored:
        log(
            f"warning: {table.name} has columns that are not scored: {first_few(unscored)}. To "
            "score them as a model, name them sbp_pred_NAME and dbp_pred_NAME."
        )
    names = ["_".join(word for word in label if word not in _PREDICTED_WORDS) for label in scored]
    if len(set(names)) < len(names) or (names[1:] and "" in names):
        names = ["_".join(label) for label in scored]
    every_key = [key for columns in groups.values() for key in columns.values()]
    return {
        name: _renamed(table, {f"{t}_pred": key for t, key in columns.items()}, every_key)
        for name, columns in zip(names, scored.values(), strict=True)
    }


def _rows_of_models(table: Table, named: Sequence[str]) -> dict[str, Indices]:
    """Return each model's rows. Where several columns name models, each combination is one."""
    usual = [key for key in _MODEL_COLUMNS if key in table and (table[key] != "").any()]
    columns = []
    for key in dict.fromkeys([*usual, *map(column_key, named)]):
        if table[key].dtype != object:
            raise UsageError(
                f"column '{key}' of {table.name} holds pressures or times, not models' names.",
                "Give --model-column another column, or leave it out.",
            )
        if (empty := table[key] == "").any():
            raise UsageError(
                f"{table.name}, line {table.lines[empty.argmax()]}: {key} is empty.",
                "Fill in the model's name in every row.",
            )
        spellings = first_spellings(table[key], f"{table.name}, column '{key}'")
        columns.append([from_csv_text(spellings[cell]) for cell in table[key]])
    rows = defaultdict(list)
    for row, names in enumerate(zip(*columns, strict=True)):
        rows[names].append(row)
    return {"/".join(names): np.array(each) for names, each in rows.items()}


def _take(table: Table, rows: Indices) -> Table:
    columns = {key: column[rows] for key, column in table.columns.items()}
    return replace(table, columns=columns, lines=table.lines[rows])


def split_models(table: Table, model_columns: Sequence[str] = ()) -> dict[str, Table]:
    """Return a table with `sbp_pred` and `dbp_pred` for each model, by name.

    A model is a value of a column such as `model` or of `model_columns`, or a pair of prediction
    columns. The name is empty if the table gives none.
    """
    by_columns, by_rows = _models_in_columns(table), _rows_of_models(table, model_columns)
    if not by_rows:
        return by_columns
    return {
        "/".join(filter(None, (row_name, column_name))): _take(each, rows)
        for row_name, rows in by_rows.items()
        for column_name, each in by_columns.items()
    }
