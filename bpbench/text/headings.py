"""Finds a table's delimiter and header row below any title or notes."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from bpbench.text.numbers import clean_cell, is_number

SPACES = " "
"""As a delimiter: any run of spaces."""
DELIMITERS = ("\t", ";", "|", ",", SPACES)
HEAD_LINES = 200
"""The header is looked for in this many lines."""
_MAX_HEADER_CHARS = 1 << 16
_SPACED_CELL = re.compile(r""""[^"]*"|'[^']*'|\S+(?: [(\[][^)\]]{0,20}[)\]])?""")
_BRACKETED = re.compile(r"(.*?)\s*[(\[]([^()\[\]]*)[)\]]")


@dataclass(frozen=True)
class Heading:
    index: int
    """Which of the given lines it is."""
    delimiter: str
    cells: list[str]


def split_cells(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        cells = _SPACED_CELL.findall(line)
    else:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error:
            cells = line.split(delimiter)
    return [clean_cell(cell) for cell in cells]


def is_blank(line: str) -> bool:
    return not line.strip(' \t\xa0,;|"')


def take_head(
    blocks: Iterator[str], enough: Callable[[list[str]], bool] = lambda lines: False
) -> list[str]:
    """Take whole blocks until they hold `HEAD_LINES` lines, or the caller has seen `enough`."""
    lines: list[str] = []
    size = 0
    for block in blocks:
        lines += block.removesuffix("\n").split("\n")
        size += len(block)
        if len(lines) >= HEAD_LINES or size > HEAD_LINES * _MAX_HEADER_CHARS or enough(lines):
            break
    return lines


def find_heading(lines: Sequence[str], score: Callable[[list[str]], int]) -> Heading | None:
    """Pick the line and the delimiter that `score` rates highest, if any is above 0."""
    best, best_rank = None, (0, False, False)
    filled = [i for i, line in enumerate(lines[:HEAD_LINES]) if not is_blank(line)]
    for index, below in zip(filled, [*filled[1:], None], strict=False):
        line = lines[index]
        if len(line) > _MAX_HEADER_CHARS or not re.search(r"[^\W\deE_]", line):
            continue
        line = line.lstrip("#% ") if line[0] in "#%" and line[1:2] not in ",;\t" else line
        for delimiter in [mark for mark in DELIMITERS if mark in line] or [","]:
            cells = split_cells(line, delimiter)
            points = score(cells)
            if points < max(best_rank[0], 1) or 2 * sum(map(is_number, cells)) > len(cells) + 4:
                continue
            row = split_cells(lines[below][:_MAX_HEADER_CHARS], delimiter) if below else []
            fits = len(row) == len(cells) or _filled_width(row) == _filled_width(cells)
            if (rank := (points, fits, delimiter != SPACES)) > best_rank:
                best, best_rank = Heading(index, delimiter, cells), rank
    return best


def _filled_width(cells: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def split_units(cell: str) -> tuple[str, str]:
    """`ABP [mmHg]` gives `ABP` and `mmHg`."""
    found = _BRACKETED.fullmatch(cell) if len(cell) < 200 else None
    return (found[1], found[2].strip()) if found and found[1] else (cell, "")


def column_key(cell: str) -> str:
    """`SBP Pred (mmHg)` gives `sbp_pred`."""
    return re.sub(r"[\W_]+", "_", split_units(cell)[0].casefold()).strip("_")
