"""Parses a table's rows a block at a time: by NumPy where they are tidy, else cell by cell."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import Indices, Mask
from bpbench.errors import UsageError
from bpbench.text.headings import REMARKS, SPACES, Heading, is_comment, split_cells
from bpbench.text.numbers import clean_cell, could_be_grouped, decimal_marks, parse_number

MAX_ROW_CHARS = 1 << 20
_MAX_QUOTED_CHARS = 1 << 16
_PADDED = re.compile(r"""[\s'"“‘]""")

PlainParser = Callable[[str, str, Mask], NDArray[np.float64] | None]
"""Given lines, their delimiter and the columns wanted. It gives None for what it cannot read."""


@dataclass(frozen=True)
class Rows:
    lines: Indices
    """The line of the file that each row is on, from 1."""
    columns: dict[int, NDArray[Any]]
    """By position: float64 with NaN for missing, or str objects."""
    blank: Mask
    """Rows that hold delimiters and nothing else."""

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, which: Mask | Indices | slice) -> "Rows":
        columns = {index: values[which] for index, values in self.columns.items()}
        return Rows(self.lines[which], columns, self.blank[which])


def join_rows(parts: Sequence[Rows]) -> Rows:
    return Rows(
        np.concatenate([part.lines for part in parts]),
        {i: np.concatenate([part.columns[i] for part in parts]) for i in parts[0].columns},
        np.concatenate([part.blank for part in parts]),
    )


class RowParser:
    """Reads the `numeric` and `text` columns of the rows below a heading."""

    def __init__(
        self,
        name: str,
        heading: Heading,
        numeric: Sequence[int],
        text: Sequence[int] = (),
        plain: PlainParser | None = None,
    ) -> None:
        self._plain = None if text else plain
        self._name = name
        self._delimiter = heading.delimiter
        self._names = heading.cells
        self._numeric = list(numeric)
        self._text = list(text)
        self._decimal = ""
        # Remarks that are not read may hold the delimiter.
        is_unread = len(self._names) - 1 not in (*numeric, *text)
        self._ends_in_remarks = is_unread and bool(REMARKS.search(self._names[-1]))

    def parse(
        self, head: Sequence[str], first: int, blocks: Iterator[str], lines_above: int = 0
    ) -> Iterator[Rows]:
        """Parse `head` from its line `first` (counted from 0), then the rest of the file."""
        start = "\n".join([*head[first:], ""])
        line = lines_above + first + 1
        for block in _outside_quotes(chain([start], blocks)):
            self._check_length(block, line)
            rows = self._quickly(block, line)
            count = len(rows) if rows else block.count("\n")
            if rows or block.strip():
                yield rows or self._tidy(block, line, count) or self._untidy(block, line)
            line += count

    def _quickly(self, block: str, line: int) -> Rows | None:
        if not self._plain or self._decimal == "," or "#" in block:
            return None
        order, wanted = sorted(set(self._numeric)), np.zeros(len(self._names), bool)
        wanted[order] = True
        table = self._plain(block, self._delimiter, wanted)
        if table is None:
            return None
        columns = {index: table[:, at] for at, index in enumerate(order)}
        return Rows(np.arange(line, line + len(table)), columns, np.zeros(len(table), bool))

    def _check_length(self, block: str, first_line: int) -> None:
        half = MAX_ROW_CHARS // 2
        if all(block.find("\n", at, at + half) >= 0 for at in range(0, len(block), half)):
            return
        lines = block.split("\n")
        if len(longest := max(lines, key=len)) > MAX_ROW_CHARS:
            raise UsageError(
                f"{self._name}, line {first_line + lines.index(longest)}: the row is longer than "
                f"the limit of {MAX_ROW_CHARS >> 20} MB."
            )

    def _tidy(self, block: str, line: int, count: int) -> Rows | None:
        width = len(self._names)
        if self._delimiter == SPACES:
            even = len(block.split(maxsplit=count * width)) == count * width
        else:
            even = block.count(self._delimiter) == count * (width - 1)
        if self._decimal == ",":
            if self._text or self._delimiter == "," or "." in block:
                return None
            block = block.replace(",", ".")
        if not even or not self._numeric:
            return None
        kinds = {**dict.fromkeys(self._numeric, "f8"), **dict.fromkeys(self._text, "O")}
        try:
            with warnings.catch_warnings(action="ignore"):
                # Unused columns are read as one letter, so that a ragged row is still an error.
                table = np.loadtxt(
                    block.split("\n"),
                    np.dtype([(str(index), kinds.get(index, "U1")) for index in range(width)]),
                    comments=None,
                    delimiter=None if self._delimiter == SPACES else self._delimiter,
                    quotechar='"',
                    ndmin=1,
                )
        except ValueError:
            return None
        if len(table) != count:
            return None
        columns = {index: table[str(index)].copy() for index in self._numeric}
        columns |= {index: _texts(table[str(index)].tolist()) for index in self._text}
        return Rows(np.arange(line, line + count), columns, np.zeros(count, bool))

    def _untidy(self, block: str, first_line: int) -> Rows:
        width = len(self._names)
        lines, rows, blank = [], [], []
        for line, cells in self._split(block, first_line):
            if not cells or self._is_note(cells):
                continue
            if (
                len(cells) > width
                and not self._ends_in_remarks
                and (more := "".join(cells[width:]).strip())
                and not is_comment(more)
            ):
                raise UsageError(
                    f"{self._name}, line {line}: {len(cells)} values under {width} headings.",
                    "Give each column a heading, and put quotes round a value that holds the "
                    "delimiter, such as a decimal comma.",
                )
            lines.append(line)
            rows.append(cells if len(cells) == width else (cells + [""] * width)[:width])
            blank.append(not cells[0].strip() and not "".join(cells).strip())
        cells_of = {i: [row[i] for row in rows] for i in (*self._numeric, *self._text)}
        self._learn_decimal(cells_of, lines)
        columns: dict[int, NDArray[Any]] = {i: _texts(cells_of[i]) for i in self._text}
        columns |= {index: self._numbers(index, cells_of[index], lines) for index in self._numeric}
        return Rows(np.array(lines, np.int64), columns, np.array(blank, bool))

    def _split(self, block: str, first_line: int) -> Iterator[tuple[int, list[str]]]:
        lines = block.split("\n")
        if self._delimiter == SPACES:
            yield from enumerate((split_cells(line, SPACES) for line in lines), first_line)
            return
        reader = csv.reader(io.StringIO(block), delimiter=self._delimiter, skipinitialspace=True)
        line = first_line
        try:
            for cells in reader:
                if cells and cells[-1].endswith("\n") and reader.line_num >= len(lines) - 1:
                    raise csv.Error("a quotation mark is never closed")
                yield line, cells
                line = first_line + reader.line_num
        except csv.Error as error:
            raise UsageError(f"{self._name}, line {line}: {error}.") from None

    def _is_note(self, cells: list[str]) -> bool:
        """Tell a comment, a footer or a repeat of the header from a row of values."""
        first = cells[0].strip()
        if len(cells) == 1 and not first:
            return True
        if first[:1].isdigit() and len(cells) > 1:
            return False
        if first.casefold() == self._names[0].casefold():
            return all(
                clean_cell(cell).casefold() == name.casefold()
                for cell, name in zip(cells, self._names, strict=False)
            )
        if first[:1] == "#" and (len(cells) != len(self._names) or first[1:2] == " "):
            return True
        if len(self._names) == 1 or (len(cells) > 1 and 0 not in self._numeric):
            return False
        return not "".join(cells[1:]).strip() and parse_number(first) is None

    def _learn_decimal(self, cells_of: dict[int, list[str]], lines: list[int]) -> None:
        if self._decimal or not any("," in "".join(cells_of[i]) for i in self._numeric):
            return
        cells = {cell for index in self._numeric for cell in cells_of[index]}
        marks = decimal_marks(cells)
        if len(marks) == 1:
            self._decimal = marks.pop()
        elif not marks and self._delimiter != ";" and any(c.strip().isdigit() for c in cells):
            for index in self._numeric:
                for line, cell in zip(lines, cells_of[index], strict=True):
                    if "," in cell and could_be_grouped(cell):
                        raise UsageError(
                            f"{self._name}, line {line}: the comma in '{cell.strip()}' could be "
                            "a decimal mark or separate thousands.",
                            "Save the file without thousands separators, or with decimal points.",
                        )

    def _numbers(self, index: int, cells: list[str], lines: list[int]) -> NDArray[np.float64]:
        joined = "".join(cells)
        if self._decimal != "," or "." not in joined:
            plain = [c.replace(",", ".") for c in cells] if self._decimal == "," else cells
            try:
                if "_" not in joined:
                    return np.array(
                        [cell if cell not in ("", "-") else "nan" for cell in plain], float
                    )
            except ValueError:
                pass
        known = {cell: parse_number(cell, self._decimal) for cell in dict.fromkeys(cells)}
        for cell, value in known.items():
            if value is None:
                raise UsageError(
                    f"{self._name}, line {lines[cells.index(cell)]}: "
                    f"{self._names[index][:40]} is {cell.strip()[:40]!r}, which is not a number.",
                    "Correct it, or leave it empty if it is missing.",
                )
        return np.array([known[cell] for cell in cells], float)


def _texts(cells: list[str]) -> NDArray[np.object_]:
    """Equal cells share one string, which keeps millions of rows of a few subjects small."""
    distinct = dict(zip(cells, cells, strict=True))
    if _PADDED.search("".join(distinct)):
        distinct = {cell: clean_cell(cell) for cell in distinct}
    return np.fromiter(map(distinct.__getitem__, cells), object, len(cells))


def _outside_quotes(blocks: Iterable[str]) -> Iterator[str]:
    """Cut blocks again so that each ends with a newline, and none inside a quoted cell."""
    pending = ""
    for block in blocks:
        block, pending = pending + block, ""
        if block.find('"', 1 - _MAX_QUOTED_CHARS) >= 0 and block.count('"') % 2:
            cut = block.rfind("\n", 0, block.rfind('"')) + 1
            block, pending = block[:cut], block[cut:]
        if block:
            yield block if block.endswith("\n") else block + "\n"
    if pending:
        yield pending if pending.endswith("\n") else pending + "\n"
