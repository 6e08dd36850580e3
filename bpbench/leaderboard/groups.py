"""A user's groups of subjects, such as age, sex or atrial fibrillation."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from bpbench.console import log
from bpbench.errors import UsageError, first_few
from bpbench.metrics.breakdown import NOT_GIVEN, RHYTHM, Grouping, banded
from bpbench.sources.subjects import SUBJECT_COLUMNS
from bpbench.text.escape import from_csv_text
from bpbench.text.ids import first_spellings, id_key, log_respelt
from bpbench.text.tables import Table, read_table

_MISSING: Final = ("", "-", "na", "n/a", "#n/a", "nan", "null", NOT_GIVEN)
_YES: Final = ("yes", "y", "true", "1")
_NO: Final = ("no", "n", "false", "0")
_NUMBER: Final = re.compile(r"([<>]=?)?\s*(-?\d+(?:[.,]\d+)?)\+?")
_MOST_NUMBERS: Final = 6
_MOST_GROUPS: Final = 30


@dataclass(frozen=True)
class SubjectGroups:
    table: Table
    subjects: dict[str, int]
    """Each subject's row in `columns`, where −1 is no group."""
    columns: list[Grouping]

    @property
    def names(self) -> list[str]:
        return [column.by for column in self.columns]

    def _listed_as(self, subjects: Collection[str]) -> dict[str, list[str]]:
        """Each subject's spellings in the file. Two that are spelt alike must match exactly."""
        spellings = defaultdict(list)
        for listed in self.subjects:
            spellings[id_key(listed)].append(listed)
        uses = Counter(map(id_key, subjects))
        return {
            name: sorted(
                (s for s in spellings[id_key(name)] if s == name or uses[id_key(name)] == 1),
                key=name.__ne__,
            )
            for name in subjects
        }

    def groupings(self, subjects: Sequence[str], subject: NDArray[Any]) -> list[Grouping]:
        """Return a grouping for each column, of windows whose `subject` indexes `subjects`."""
        listed = self._listed_as(subjects)
        rows = np.array([self.subjects[listed[s][0]] if listed[s] else -1 for s in subjects])
        groupings = []
        for column in self.columns:
            group = np.where(rows < 0, -1, column.group[rows]).astype(np.int8)
            group[group < 0] = len(column.names)
            groupings.append(Grouping(column.by, [*column.names, NOT_GIVEN], group[subject]))
        return groupings

    def marked(self, by: str, subjects: Sequence[str]) -> list[str]:
        """Return those of the `subjects` for whom the column `by` says yes."""
        matching = [
            each for each in self.groupings(subjects, np.arange(len(subjects))) if each.by == by
        ]
        if not matching or (
            odd := {*map(id_key, matching[0].names)} - {*_YES, by, *_NO, NOT_GIVEN}
        ):
            what = f"'{min(odd)}' in its" if matching else "no"
            raise UsageError(
                f"{self.table.name} has {what} column '{by}'.",
                f"Give each subject's {by} as yes or no.",
            )
        self.check_covers(set(subjects))
        answers = (id_key(matching[0].names[group]) for group in matching[0].group)
        return [name for name, word in zip(subjects, answers, strict=True) if word in (*_YES, by)]

    def check_covers(self, tested: set[str]) -> None:
        file, listed = self.table.name, self._listed_as(sorted(tested))
        absent = [f"'{name}'" for name in listed if not listed[name]]
        if len(absent) == len(tested):
            raise UsageError(
                f"{file} lists none of the test subjects: it has ids such as "
                f"'{next(iter(self.subjects))}', but the test subjects have ids such as "
                f"{absent[0]}.",
                "Use the ids in the `subject` column of `bpbench export --what windows`.",
            )
        # An exact spelling settles it, since the other may be someone who was not tested.
        respelt = {
            name: spellings
            for name, spellings in listed.items()
            if spellings and spellings[0] != name
        }
        for first, *others in respelt.values():
            for other in others:
                _check_same(self.table, self.subjects[first], self.subjects[other])
        log_respelt({s: name for name, spellings in respelt.items() for s in spellings}, file)
        if absent:
            log(
                f"{file} lacks {len(absent)} of {len(tested)} test subjects, which are shown as "
                f"'{NOT_GIVEN}': {first_few(absent)}."
            )


def _grouping(by: str, cells: Sequence[str], file: str) -> Grouping:
    """Group subjects by a column's cells. Numbers with many values are cut at their quartiles."""
    given = np.array([cell.casefold() not in _MISSING for cell in cells])
    present = [cell for cell, known in zip(cells, given, strict=True) if known]
    # De-identified tables write the oldest ages as ">89" or "90+".
    numbers = [match[2] for cell in present if (match := _NUMBER.fullmatch(cell))]
    if len(numbers) == len(present) and len(set(map(id_key, numbers))) > _MOST_NUMBERS:
        values = np.array([float(text.replace(",", ".")) for text in numbers])
        edges = np.unique(np.quantile(values, [0.25, 0.5, 0.75], method="higher"))
        grouping = banded(by, values, edges.tolist())
    else:
        spelling = first_spellings(present, f"{file}, column '{by}'")
        names = sorted(set(spelling.values()), key=id_key)
        number = {name: index for index, name in enumerate(names)}
        grouping = Grouping(by, names, np.array([number[spelling[c]] for c in present], int))
    group = np.full(len(cells), -1)
    group[given] = grouping.group
    return replace(grouping, group=group)


def _check_same(table: Table, first: int, row: int) -> None:
    if any(id_key(column[row]) != id_key(column[first]) for column in table.columns.values()):
        raise UsageError(
            f"{table.name} gives subject '{table['subject'][row]}' different values on lines "
            f"{table.lines[first]} and {table.lines[row]}.",
            "Keep one row per subject.",
        )


def _first_rows(table: Table) -> dict[str, int]:
    rows: dict[str, int] = {}
    for row, cell in enumerate(table["subject"]):
        if (first := rows.setdefault(from_csv_text(cell), row)) != row and cell:
            _check_same(table, first, row)
    return rows


def read_groups(path: Path) -> SubjectGroups:
    table = read_table(path, ["subject"], aliases=dict.fromkeys(SUBJECT_COLUMNS, "subject"))
    table.require("subject")
    columns = []
    for key in table.columns:
        if key == "subject":
            continue
        column = _grouping(f"your {key}" if key == RHYTHM else key, table[key].tolist(), table.name)
        if len(column.names) > _MOST_GROUPS:
            log(f"Column '{key}' of {table.name} has {len(column.names)} groups, and is left out.")
        elif column.names:
            columns.append(column)
    if not columns:
        raise UsageError(
            f"{table.name} has no column of groups.",
            "Give a row per subject, under a header such as subject,age,sex.",
        )
    return SubjectGroups(table, _first_rows(table), columns)
