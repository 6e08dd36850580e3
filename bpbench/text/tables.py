"""Tables as people save them, in text, a workbook or Parquet, read whole."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import Indices
from bpbench.console import log
from bpbench.errors import UsageError, did_you_mean
from bpbench.text.decoding import display_name
from bpbench.text.headings import (
    HEAD_LINES,
    Heading,
    check_filled,
    column_key,
    find_heading,
    has_row_names,
    is_blank,
    rows_below,
    split_cells,
    split_units,
    take_head,
    without_padding,
)
from bpbench.text.numbers import is_number, parse_number
from bpbench.text.rows import RowParser
from bpbench.text.sheets import open_text, sheet_numbers

_UNITS = frozenset({"mmhg", "mm_hg", "kpa", "cmh2o", "s", "ms", "bpm", "years", "kg", "cm"})
_PANDAS_INDEX = re.compile(r"(unnamed|index_level)_[0-9]+")


@dataclass(frozen=True)
class Table:
    name: str
    columns: Mapping[str, NDArray[Any]]
    """By `column_key`: float64 with NaN for missing, or str objects."""
    units: Mapping[str, str]
    """From brackets in the header, or from a row below it; empty if there is none."""
    lines: Indices
    """The line of the file that each row is on, from 1."""

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, key: str) -> bool:
        return key in self.columns

    def __getitem__(self, key: str) -> NDArray[Any]:
        self.require(key)
        return self.columns[key]

    def require(self, *keys: str) -> None:
        lacking = [key for key in keys if key not in self.columns]
        if lacking:
            others = [key for key in self.columns if key not in keys]
            raise UsageError(
                f"{self.name} has no column {', '.join(map(repr, lacking))}."
                f"{did_you_mean(lacking[0], others)}",
                f"Its columns are {', '.join(list(self.columns)[:30])}.",
            )


def read_table(
    source: Path | str,
    expected: Collection[str],
    numeric: Collection[str] = (),
    aliases: Mapping[str, str] | None = None,
) -> Table:
    """Read a file (`-`: standard input) whose header row holds some of the `expected` keys.

    The `numeric` columns become numbers and the rest stay text. `aliases` renames a column
    unless the file also has one of that name.
    """
    name = display_name(source)
    # `SbpPred` and `sbp pred` are `sbp_pred`.
    spellings = {key.replace("_", ""): key for key in (*expected, *numeric, *(aliases or {}))}

    def keys_of(cells: list[str]) -> list[str]:
        keys = [spellings.get(key.replace("_", ""), key) for key in map(column_key, cells)]
        for alias, key in (aliases or {}).items():
            if alias in keys and key not in keys:
                keys[keys.index(alias)] = key
        return keys

    def score(cells: list[str]) -> int:
        return len(set(keys_of(cells)) & set(expected))

    with open_text(source, _best_sheet(source, score)) as blocks:
        head, blocks = take_head(blocks)
        heading = find_heading(head, score)
        if heading is None:
            raise _no_heading(name, head, expected)
        rows = list(islice(rows_below(head, heading), HEAD_LINES))
        heading = without_padding(heading, rows)
        if has_row_names(head, heading) or _displaces_text(keys_of(heading.cells), rows, numeric):
            heading = replace(heading, cells=["", *heading.cells])
        check_filled(name, heading.cells, rows_below(head, heading))
        keys = _by_position(keys_of(heading.cells), {*expected, *numeric}, name)
        units, first = _units(head, heading)
        numbers = [index for index, key in keys.items() if key in numeric]
        parser = RowParser(name, heading, numbers, [i for i in keys if i not in numbers])
        parts = [
            part.take(~part.blank) if part.blank.any() else part
            for part in parser.parse(head, first, blocks)
        ]
    if not sum(map(len, parts)):
        raise UsageError(f"{name} has a header but no rows.")
    lines = np.concatenate([rows.lines for rows in parts])
    columns = {key: np.concatenate([p.columns.pop(i) for p in parts]) for i, key in keys.items()}
    for key in (keys[index] for index in numbers):
        if (infinite := np.isinf(columns[key])).any():
            raise UsageError(f"{name}, line {lines[infinite.argmax()]}: {key} is infinite.")
    return Table(name, columns, {key: units[index] for index, key in keys.items()}, lines)


def _best_sheet(source: Path | str, score: Callable[[list[str]], int]) -> int | None:
    points = {}
    for number in sheet_numbers(source):
        with open_text(source, number) as blocks:
            if heading := find_heading(take_head(blocks)[0], score):
                points[number] = score(heading.cells)
    best = [number for number in points if points[number] == max(points.values())]
    if len(best) > 1:
        log(f"{source} has such a table on {len(best)} sheets. Only sheet {best[0]} is read.")
    return best[0] if best else None


def _displaces_text(keys: list[str], rows: list[list[str]], numeric: Collection[str]) -> bool:
    """Tell an unnamed first column by the text that it pushes under the heading of a number."""
    if any(len(row) <= len(keys) for row in rows):
        return False
    numbers = [index for index, key in enumerate(keys) if key in numeric]
    as_written, shifted = (
        [all(parse_number(row[index + by]) is not None for index in numbers) for row in rows]
        for by in (0, 1)
    )
    return all(shifted) and not any(as_written) and any(row[len(keys)] for row in rows)


def _no_heading(name: str, head: list[str], expected: Collection[str]) -> UsageError:
    first = next((line for line in head if not is_blank(line)), None)
    fix = f"It needs a row that names its columns, such as {','.join(expected)}."
    if first is None:
        return UsageError(f"{name} is empty.", fix)
    return UsageError(f"{name} has no known column: its first line is {first[:80]!r}.", fix)


def _by_position(keys: list[str], used: set[str], name: str) -> dict[int, str]:
    positions: dict[str, int] = {}
    for index, key in enumerate(keys):
        if key in positions and key in used:
            raise UsageError(f"{name} has two columns named '{key}'.", "Remove or rename one.")
        if key and not _PANDAS_INDEX.fullmatch(key):
            positions.setdefault(key, index)
    return {index: key for key, index in positions.items()}


def _units(head: list[str], heading: Heading) -> tuple[list[str], int]:
    """Give each column's unit, and the index of the first line of values."""
    units = [split_units(cell)[1] for cell in heading.cells]
    below = next((i for i in range(heading.index + 1, len(head)) if not is_blank(head[i])), None)
    if below is not None:
        cells = [cell.strip("()[] ") for cell in split_cells(head[below][:9999], heading.delimiter)]
        known = [column_key(cell) in _UNITS for cell in cells if cell.strip("-")]
        if 2 * sum(known) > len(known) and not any(map(is_number, cells)):
            cells += [""] * len(units)
            return [unit or cell for unit, cell in zip(units, cells, strict=False)], below + 1
    return units, heading.index + 1
