"""Finds a table's delimiter and header row below any title or notes."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

from bpbench.errors import UsageError
from bpbench.text.numbers import MISSING, clean_cell, is_number

SPACES = " "
"""As a delimiter: any run of spaces."""
DELIMITERS = ("\t", ";", "|", ",", SPACES)
HEAD_LINES = 200
"""The header is looked for in this many lines."""
_MAX_HEADER_CHARS = 1 << 16
_SPACED_CELL = re.compile(r""""[^"]*"|'[^']*'|\S+(?: [(\[][^)\]]{0,20}[)\]])?""")
_BRACKETED = re.compile(r"(.*?)\s*[(\[]([^()\[\]]*)[)\]]")
_MANGLED = re.compile(r"(?:X\.)?(\w[\w.]*?)(?:\.\.(\w[\w.]*)|\.(\w+))?\.")
"""R's `read.csv` writes a dot for each space, quote and bracket."""
_WRAPPED = re.compile(r'^"((?:[^"\n]|"")*+)"[,;\t]*$', re.M)
REMARKS = re.compile(r"comment|event|note|mark|annotation|label|flag|alarm|status", re.I)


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


def is_comment(cell: str) -> bool:
    return cell.startswith("#") and cell.strip().casefold() not in MISSING


def _lines(block: str) -> list[str]:
    """`split` looks at every letter, which is slow where a line holds a whole signal."""
    lines, start = [], 0
    while (end := block.find("\n", start)) > start + _MAX_HEADER_CHARS:
        lines.append(block[start:end])
        start = end + 1
    return (
        lines if start == len(block) > 0 else lines + block[start:].removesuffix("\n").split("\n")
    )


def take_head(
    blocks: Iterator[str], enough: Callable[[list[str]], bool] | None = None
) -> tuple[list[str], Iterator[str]]:
    """Take whole blocks until they hold `HEAD_LINES` lines, or the caller has seen `enough`.

    Give their lines and the other blocks, less any quotes that wrap whole rows.
    """
    lines: list[str] = []
    size = 0
    for block in blocks:
        lines += _lines(block)
        size += len(block)
        full = len(lines) >= HEAD_LINES or size > HEAD_LINES * _MAX_HEADER_CHARS
        if full or (enough and enough(lines)):
            break
    if lines and lines[0].count('"') % 2:
        # A spreadsheet's headings may hold line breaks. Blank lines keep the count.
        ends = (n for n in range(2, 40) if not "".join(lines[:n]).count('"') % 2)
        if (end := next(ends, 0)) and re.search(r'(^|[,;\t])"[^"]+$', lines[0]):
            lines[:end] = [" ".join(lines[:end]), *[""] * (end - 1)]
    filled = [line for line in lines[:HEAD_LINES] if not is_blank(line)]
    inside = [match[1] for line in filled if (match := _WRAPPED.fullmatch(line))]
    is_row = (re.search("[,;\t|]", text) and not is_number(text) for text in inside)
    if 2 * len(inside) > len(filled) and any(is_row):
        return list(map(_unwrapped, lines)), map(_unwrapped, blocks)
    return lines, blocks


def _unwrapped(text: str) -> str:
    """Remove the quotes that a spreadsheet puts round a row that it took for one cell."""
    return _WRAPPED.sub(lambda match: match[1].replace('""', '"'), text)


def find_heading(lines: Sequence[str], score: Callable[[list[str]], int]) -> Heading | None:
    """Pick the line and the delimiter that `score` rates highest, if any is above 0."""
    best, best_rank = None, (0, False, False)
    filled = [i for i, line in enumerate(lines[:HEAD_LINES]) if not is_blank(line)]
    for index, below in zip(filled, [*filled[1:], None], strict=False):
        line = lines[index]
        if len(line) > _MAX_HEADER_CHARS or not re.search(r"[^\W\deE_]", line):
            continue
        line = line.lstrip("#% ") if line[0] in "#%" and line[1:2] not in ",;\t" else line
        delimiters = [mark for mark in DELIMITERS if mark in line] or [","]
        if below and "\t" in line and 0 < lines[below].count("\t") <= line.count("\t") + 1:
            # Between tabs, a space is part of a name.
            delimiters = [mark for mark in delimiters if mark != SPACES]
        for delimiter in delimiters:
            cells = split_cells(line, delimiter)
            points = score(cells)
            if points < max(best_rank[0], 1) or 2 * sum(map(is_number, cells)) > len(cells) + 4:
                continue
            row = split_cells(lines[below][:_MAX_HEADER_CHARS], delimiter) if below else []
            fits = len(row) == len(cells) or filled_width(row) == filled_width(cells)
            if (rank := (points, fits, delimiter != SPACES)) > best_rank:
                best, best_rank = Heading(index, delimiter, cells), rank
    return best


def filled_width(cells: list[str]) -> int:
    """Count the cells up to the last that holds something other than a closing `#` comment."""
    end = next((i for i, cell in enumerate(cells) if i and is_comment(cell)), len(cells))
    return max((index + 1 for index, cell in enumerate(cells[:end]) if cell), default=0)


def rows_below(lines: Sequence[str], heading: Heading) -> Iterator[list[str]]:
    filled = (line for line in islice(lines, heading.index + 1, None) if not is_blank(line))
    rows = (split_cells(line[:_MAX_HEADER_CHARS], heading.delimiter) for line in filled)
    return (row for row in rows if len(row) > 1 and row != heading.cells and row[0][:1] != "#")


def are_numbered(rows: list[list[str]]) -> bool:
    """Tell rows whose first cells count up from 0 or 1."""
    start = int(bool(rows) and rows[0][0] != "0")
    return len(rows) > 1 and all(row[0] == str(n) for n, row in enumerate(rows, start))


def without_padding(heading: Heading, rows: list[list[str]]) -> Heading:
    """Undo a spreadsheet's padding where it hides that the rows' numbers have no heading."""
    width = filled_width(heading.cells)
    if heading.cells[0] and are_numbered(rows) and all(filled_width(r) > width for r in rows):
        return replace(heading, cells=heading.cells[:width])
    return heading


def has_row_names(lines: Sequence[str], heading: Heading) -> bool:
    """Tell R's `write.table`, which starts each row with a quoted name that has no heading."""
    below = [line for line in lines[heading.index + 1 :][:HEAD_LINES] if not is_blank(line)]
    rows = [split_cells(line[:_MAX_HEADER_CHARS], heading.delimiter) for line in below]
    return (
        lines[heading.index].startswith('"')
        and all(line.startswith('"') for line in below)
        and all(len(row) == len(heading.cells) + 1 and row[0].isdigit() for row in rows)
        and len({row[0] for row in rows}) == len(rows)
        and any(row[-1] for row in rows)
    )


def check_filled(name: str, names: list[str], rows: Iterable[list[str]]) -> None:
    """Refuse names that outnumber every row's values, unless the last are for rare remarks."""
    needed = max((i + 1 for i, n in enumerate(names) if n and not REMARKS.search(n)), default=0)
    widest = 0
    for row in rows:
        if (widest := max(widest, len(row))) >= needed:
            return
    if widest:
        raise UsageError(
            f"{name} has {needed} headings over {widest} columns, "
            "so it is not known which is which.",
            "Give each column one heading, in quotes if it holds a space or the delimiter.",
        )


def split_units(cell: str) -> tuple[str, str]:
    """`ABP [mmHg]` and R's `ABP..mmHg.` give `ABP` and `mmHg`."""
    if len(cell) >= 200:
        return cell, ""
    if (match := _BRACKETED.fullmatch(cell)) and match[1]:
        return match[1], match[2].strip()
    if match := _MANGLED.fullmatch(cell):
        return match[1], match[2] or match[3] or ""
    return cell, ""


def column_key(cell: str) -> str:
    """`SBP Pred (mmHg)` gives `sbp_pred`."""
    return re.sub(r"[\W_]+", "_", split_units(cell)[0].casefold()).strip("_")
