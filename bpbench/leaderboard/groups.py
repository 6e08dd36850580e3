"""A user's groups of subjects, such as age, sex or atrial fibrillation."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from bpbench.console import log
from bpbench.errors import UsageError
from bpbench.metrics.breakdown import RHYTHM, Grouping, banded
from bpbench.sources.subjects import SUBJECT_COLUMNS
from bpbench.text.escape import from_csv_text
from bpbench.text.tables import Table, read_table

_NOT_GIVEN: Final = "not given"
_MISSING: Final = ("", "-", "na", "n/a", "#n/a", "nan", "null", _NOT_GIVEN)
_NUMBER: Final = re.compile(r"([<>]=?)?\s*(-?\d+(?:[.,]\d+)?)\+?")
_MOST_NUMBERS: Final = 6
_MOST_GROUPS: Final = 30


@dataclass(frozen=True)
class SubjectGroups:
    file: str
    subjects: dict[str, int]
    """Each subject's row in `columns`, where −1 is no group."""
    columns: list[Grouping]

    @property
    def names(self) -> list[str]:
        return [column.by for column in self.columns]

    def groupings(self, subjects: Sequence[str], subject: NDArray[Any]) -> list[Grouping]:
        """For windows whose `subject` is an index into `subjects`."""
        rows = np.array([self.subjects.get(name, -1) for name in subjects])
        found = []
        for column in self.columns:
            group = np.where(rows < 0, -1, column.group[rows]).astype(np.int8)
            group[group < 0] = len(column.names)
            found.append(Grouping(column.by, [*column.names, _NOT_GIVEN], group[subject]))
        return found

    def check_covers(self, tested: set[str]) -> None:
        absent = sorted(tested - set(self.subjects))
        if len(absent) == len(tested):
            raise UsageError(
                f"{self.file} lists none of the test subjects: it has ids such as "
                f"'{next(iter(self.subjects))}', and they have ids such as '{absent[0]}'.",
                "Use the ids in the `subject` column of `bpbench export --what windows`.",
            )
        if absent:
            log(
                f"{self.file} lacks {len(absent)} of {len(tested)} test subjects, such as "
                f"'{absent[0]}'. They are shown as '{_NOT_GIVEN}'."
            )


def _grouping(by: str, cells: Sequence[str]) -> Grouping:
    """Numbers with many values, such as ages, are cut at their quartiles."""
    given = np.array([cell.casefold() not in _MISSING for cell in cells])
    present = [cell for cell, known in zip(cells, given, strict=True) if known]
    # De-identified tables write the oldest ages as ">89" or "90+".
    numbers = [found[2] for cell in present if (found := _NUMBER.fullmatch(cell))]
    if len(numbers) == len(present) and len(set(numbers)) > _MOST_NUMBERS:
        values = np.array([float(text.replace(",", ".")) for text in numbers])
        edges = np.unique(np.quantile(values, [0.25, 0.5, 0.75], method="higher"))
        found_groups = banded(by, values, edges.tolist())
    else:
        spelling = {cell.casefold(): cell for cell in reversed(present)}
        keys, index = np.unique([cell.casefold() for cell in present], return_inverse=True)
        found_groups = Grouping(by, [spelling[key] for key in keys], index)
    group = np.full(len(cells), -1)
    group[given] = found_groups.group
    return replace(found_groups, group=group)


def _first_rows(table: Table) -> dict[str, int]:
    rows: dict[str, int] = {}
    for row, cell in enumerate(table["subject"]):
        first = rows.setdefault(from_csv_text(cell), row)
        if cell and any(column[row] != column[first] for column in table.columns.values()):
            raise UsageError(
                f"{table.name} gives subject '{cell}' different values on lines "
                f"{table.lines[first]} and {table.lines[row]}.",
                "Keep one row per subject.",
            )
    return rows


def read_groups(path: Path) -> SubjectGroups:
    table = read_table(path, ["subject"], aliases=dict.fromkeys(SUBJECT_COLUMNS, "subject"))
    table.require("subject")
    columns = []
    for key in table.columns:
        if key == "subject":
            continue
        column = _grouping(f"your {key}" if key == RHYTHM else key, table[key].tolist())
        if len(column.names) > _MOST_GROUPS:
            log(f"Column '{key}' of {table.name} has {len(column.names)} groups, and is left out.")
        elif column.names:
            columns.append(column)
    if not columns:
        raise UsageError(
            f"{table.name} has no column of groups.",
            "Give a row per subject, under a header such as subject,age,sex.",
        )
    return SubjectGroups(table.name, _first_rows(table), columns)
