"""Finds the test windows on which several labs agree, and describes each disagreement."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Final

import numpy as np

from bpbench.arrays import Mask, Samples
from bpbench.storage.runs import Predictions
from bpbench.storage.windows import key_record, key_start_s, locate, window_id

_SAME_MMHG: Final = 0.05
"""Labels are rounded to 0.01 mmHg, which another CPU may do the other way."""
_BREAKDOWN_COLUMNS: Final = {
    "irregular": "rhythms",
    "age_years": "ages",
    "sex": "sexes",
    "since_calibration_s": "times since calibration",
}


@dataclass(frozen=True)
class LabWindows:
    """A lab's test windows, ascending by keys that mean the same window in every lab."""

    lab: str
    windows: Predictions


@dataclass(frozen=True)
class _Difference:
    what: str
    marked: Mask
    excludes: bool
    """Whether the marked windows are left out. If not, the board uses the first lab's values."""
    values: Sequence[Samples] = ()
    """Each lab's pressures, to quote."""


def _pressures_differ(what: str, first: Samples, other: Samples) -> _Difference:
    marked = (np.abs(first - other) > _SAME_MMHG).any(axis=1)
    return _Difference(what, marked, excludes=True, values=(first, other))


def _grouped_differently(first: Predictions, other: Predictions) -> Mask:
    """Mark the windows of each subject whom one lab splits or merges, whatever the ids are."""
    pairs = np.unique(first.subject.astype(np.int64) << 32 | other.subject)
    in_first, in_other = np.bincount(pairs >> 32), np.bincount(pairs & 0xFFFFFFFF)
    return np.asarray((in_first[first.subject] > 1) | (in_other[other.subject] > 1))


def _differences(first: Predictions, other: Predictions) -> Iterator[_Difference]:
    """Compare two labs' descriptions of the same windows."""
    yield _pressures_differ("labels", first.reference, other.reference)
    # A run of format 1 has no `reading`, because its calibrations were exact.
    readings = [w.at_calibration if w.reading is None else w.reading for w in (first, other)]
    if readings[0] is not None and readings[1] is not None:
        yield _pressures_differ("calibration readings", readings[0], readings[1])
    elif readings[0] is not readings[1]:
        yield _Difference("calibration readings", np.ones(len(first.key), bool), excludes=True)
    regrouped = _grouped_differently(first, other)
    yield _Difference("subjects", regrouped, excludes=True)
    ids = [np.array(each.subjects, object)[each.subject] for each in (first, other)]
    yield _Difference("subject ids", (ids[0] != ids[1]) & ~regrouped, excludes=False)
    for name, what in _BREAKDOWN_COLUMNS.items():
        values = [getattr(each, name) for each in (first, other)]
        if values[0] is not None and values[1] is not None:
            same = np.isclose(values[0].astype(float), values[1].astype(float), equal_nan=True)
            yield _Difference(what, ~same, excludes=False)


def _describe(
    difference: _Difference, first: LabWindows, other: str, records: Sequence[str], unit: str
) -> str:
    row, keys = int(difference.marked.argmax()), first.windows.key
    example = window_id(records[key_record(keys)[row]], key_start_s(keys)[row])
    quoted = " against ".join(
        f"{each[row, 0]:.2f}/{each[row, 1]:.2f}" for each in difference.values
    )
    outcome = (
        "Those are left out"
        if difference.excludes
        else f"The leaderboard uses the values of {first.lab}"
    )
    return (
        f"The {difference.what} of {first.lab} and {other} disagree on "
        f"{difference.marked.sum():,} of the {len(keys):,} {unit}s that both have, such as "
        f"{example}{f' ({quoted} mmHg)' if quoted else ''}. {outcome}."
    )


def common_windows(
    labs: Sequence[LabWindows], records: Sequence[str], unit: str
) -> tuple[Predictions, list[str]]:
    """Return the first lab's windows on which all labs agree, and remarks on the others.

    `records` names the records that the keys count, and `unit` is the word for a scored row.
    """
    first, *others = labs
    key, remarks = first.windows.key, []
    present, agreed = np.ones(len(key), bool), np.ones(len(key), bool)
    for other in others:
        rows, in_both = locate(other.windows.key, key)
        present &= in_both
        overlap = LabWindows(first.lab, first.windows.take(in_both))
        for difference in _differences(overlap.windows, other.windows.take(rows[in_both])):
            if difference.marked.any():
                remarks.append(_describe(difference, overlap, other.lab, records, unit))
            if difference.excludes:
                agreed[in_both] &= ~difference.marked
    common = first.windows.take(present & agreed)
    scored = f"is scored on the {len(common.key):,} that are common to all"
    if any(len(lab.windows.key) > present.sum() for lab in labs):
        sizes = ", ".join(f"{lab.lab} has {len(lab.windows.key):,}" for lab in labs)
        outcome = f", so every row {scored}, with the same labels" if len(common.key) else ""
        remarks.insert(0, f"The test {unit}s differ ({sizes}){outcome}.")
    elif 0 < len(common.key) < len(key):
        remarks.append(f"Every row {scored}.")
    return common, remarks
