"""Finds the header among a text file's first lines, and lines its names up with the values."""

import re
from dataclasses import dataclass, replace
from itertools import dropwhile, islice, takewhile

import numpy as np

from bpbench.errors import RecordError
from bpbench.sources.channels import choose_channels, role_of
from bpbench.sources.formats.clock import is_clock
from bpbench.sources.formats.table_shapes import long_columns
from bpbench.sources.formats.timebase import time_column
from bpbench.sources.formats.wfdb_header import is_web_page
from bpbench.sources.recording import ReadOptions
from bpbench.sources.units import is_unit
from bpbench.text.headings import (
    DELIMITERS,
    HEAD_LINES,
    Heading,
    are_numbered,
    check_filled,
    filled_width,
    find_heading,
    has_row_names,
    is_blank,
    rows_below,
    split_cells,
    without_padding,
)
from bpbench.text.numbers import is_number, parse_number

_MAX_ROWS_BELOW_HEADER = 8
_LINE_CHARS = 1 << 16
_LISTED_NAMES = re.compile(r"^#\s*(labels|columns|names)\s*[:=]+\s*", re.I)
_CHANNEL_COUNT = re.compile(r"([0-9]{1,2}) channels?")
_CHANNEL_NUMBER = re.compile(r"CH[0-9]+")
_SAMPLE_COUNT = re.compile(r"([0-9]+( samples)?)?")


@dataclass(frozen=True)
class TextHeader:
    heading: Heading
    """With one name for each column of values."""
    first: int
    """The index of the first line of values."""
    below: list[list[str]]
    """The rows that may hold units, lined up as the names are."""


def values_begun(lines: list[str]) -> bool:
    """Tell whether a pipe has sent enough lines for `find_layout`."""
    return len(lines) >= 4 and all(_delimiter_of_values(line) for line in lines[-3:])


def find_table(name: str, head: list[str], options: ReadOptions) -> TextHeader:
    """Find the names and the first line of values. With no names, columns are 1, 2 and so on."""

    def score(cells: list[str]) -> int:
        titled = cells[:1] == ["ChannelTitle="]
        known = len(choose_channels(cells, options)) + (time_column(cells) is not None)
        known += 2 * bool(long_columns(cells, options))
        return known + 4 if titled else known

    head = [_LISTED_NAMES.sub("", line) if line[:1] == "#" else line for line in head]
    if header := _stacked(name, head, options):
        return header
    heading = find_heading(head, score)
    if heading and (header := _lined_up(name, head, heading, options)):
        return header
    filled = [index for index, line in enumerate(head[:HEAD_LINES]) if not is_blank(line)]
    for place, first in enumerate(filled):
        if delimiter := _delimiter_of_values(head[first]):
            width = len(cells_of(head[first], delimiter))
            for index in filled[max(place - 2, 0) : place]:
                if len(cells := cells_of(head[index], delimiter)) == width and all(cells[1:-1]):
                    below = [cells_of(line, delimiter) for line in head[index + 1 : first]]
                    return TextHeader(Heading(index, delimiter, cells), first, below)
            return TextHeader(
                Heading(first, delimiter, [str(n + 1) for n in range(width)]), first, []
            )
    if not filled:
        raise RecordError(f"{name} is empty")
    if is_web_page(head[filled[0]][:64].encode()):
        raise RecordError(f"{name} is an HTML page, not a table of samples", "Download it again.")
    if heading and heading.index >= filled[-2:][0]:
        raise RecordError(f"{name} has a header but no samples")
    raise RecordError(f"not a table of samples: its first line is {head[filled[0]][:60]!r}")


def _lined_up(
    name: str, head: list[str], heading: Heading, options: ReadOptions
) -> TextHeader | None:
    """Move the names to the columns that the values show to be theirs."""
    width = filled_width(heading.cells)
    fits = all(len(row) == width for row in _first_rows(head, heading, 20))
    rows = _first_rows(head, heading, 2000) if _is_label(heading.cells[0]) or not fits else []
    if time_column(heading.cells[:1]) is None:
        heading = without_padding(heading, rows)
    shift = _shift(name, head, heading, rows, options) if rows else 0

    def moved(cells: list[str]) -> list[str]:
        return cells[1:] if shift < 0 else [""] * shift + cells

    names = moved(heading.cells)
    if rows and (shift > 0 or _is_label(names[0])) and time_column(names) is None:
        column = [row[0] for row in rows]
        if _rises(column) and (names[0].endswith("=") or not all(map(str.isdigit, column))):
            names[0] = "time"
    lined_up = replace(heading, cells=names)
    if (first := _first_values(head, lined_up, options)) is None:
        return None
    check_filled(name, names, rows_below(head, replace(heading, index=first - 1)))
    below = [cells_of(line, heading.delimiter) for line in head[heading.index + 1 : first]]
    below = [row if shift > 0 and len(row) == len(names) else moved(row) for row in below]
    return TextHeader(lined_up, first, below)


def _shift(
    name: str, head: list[str], heading: Heading, rows: list[list[str]], options: ReadOptions
) -> int:
    """How far to the right of their names the values lie: 1, 0 or −1.

    The evidence is that times and row numbers keep rising, and signals do not.
    """
    names = heading.cells
    extra_columns = max(map(filled_width, rows)) - filled_width(names)

    def rises(column: int) -> bool:
        return _rises([row[column] for row in rows if column < len(row)])

    if _is_label(names[0]):
        if max(map(len, rows)) == filled_width(names) - 1:
            return -(names[0].endswith("=") or not rises(0))
        if not names[0].endswith("="):
            return 0
        if rises(0):
            # A date may follow the time.
            return int(extra_columns == 1 and parse_number(rows[0][1]) is None)
        if extra_columns == -1:
            return -1
        raise RecordError(
            f"the columns of {name} do not line up with the names after {names[0]}",
            "Export only the time and the channels, or give each column a heading.",
        )
    row_numbers = are_numbered(rows)
    # An empty last column is more often a closing delimiter, so it takes more evidence.
    if extra_columns != 1 and not (
        row_numbers and len(rows) > HEAD_LINES and len(rows[0]) > len(names)
    ):
        return 0
    time, signals = time_column(names), choose_channels(names, options).values()
    return int(
        has_row_names(head, heading)
        or any(map(rises, sorted(signals)[:1]))
        or (row_numbers and time == 0 and time_column(names[1:]) is None and rises(1))
    )


def _is_label(cell: str) -> bool:
    """Tell a first cell that names its row, or nothing, from the name of a column."""
    is_name = role_of(cell) or time_column([cell]) is not None
    return cell in ("", "#") or (cell.endswith(("=", ":")) and not is_name)


def _first_rows(head: list[str], heading: Heading, count: int) -> list[list[str]]:
    """The values, as far as the next block's header."""
    rows = dropwhile(
        lambda row: row[0].endswith("=") or not any(map(is_number, row[1:])),
        islice(rows_below(head, heading), count),
    )
    return list(takewhile(lambda row: not row[0].endswith("="), rows))


def _rises(cells: list[str]) -> bool:
    """Tell times or row numbers from a signal."""
    if cells and all(map(is_clock, cells[:3])):
        return True
    steps = np.diff(np.array([parse_number(cell) for cell in cells], float))
    steps = steps[~np.isnan(steps)]
    return bool(len(steps) and np.mean(steps < 0) < 0.01 and np.mean(steps > 0) > 0.5)


def _stacked(name: str, head: list[str], options: ReadOptions) -> TextHeader | None:
    """AcqKnowledge counts its channels, then gives a line to each name and each unit."""
    lines = [line.strip(' \t,;"') for line in head[:HEAD_LINES]]
    at = next((i for i, line in enumerate(lines) if _CHANNEL_COUNT.fullmatch(line)), None)
    if at is None or not any(line.endswith("/sample") for line in lines[:at]):
        return None
    step = 1 if any(lines[at + 1 : at + 2]) else 2
    end = at + step * (1 + 2 * int(lines[at].split()[0]))
    stack = lines[at + step : end : step]
    # It adds the amplifier's name, as in `ECG - ECG100C`.
    names = [
        next(filter(role_of, [line, re.split(" - |, ", line)[0]]), line) for line in stack[::2]
    ]
    filled = [index for index in range(end, len(lines)) if lines[index]]
    delimiter = next(filter(None, (_delimiter_of_values(head[i]) for i in filled[2:])), None)
    if delimiter is None:
        return None
    top, *rows = (cells_of(head[index], delimiter) for index in filled)
    numbers = [cell for cell in top if _CHANNEL_NUMBER.fullmatch(cell)]
    if not numbers and not _delimiter_of_values(head[filled[0]]):
        return None
    before = max(map(filled_width, [top] if numbers else rows)) - len(names)
    if before not in (0, 1) or len(numbers) not in (0, len(names)):
        raise RecordError(f"{name} lists {len(names)} channels, but has other columns")
    asked = set(map(str.upper, options.signals.values()))
    names = [n if n in asked else given for n, given in zip(numbers or names, names, strict=True)]
    cells = ["time"] * before + names + [""] * (len(rows[1]) - before - len(names))
    first = filled[bool(numbers) + bool(numbers and all(map(_SAMPLE_COUNT.fullmatch, rows[0])))]
    units = top[:before] + stack[1::2]
    return TextHeader(Heading(end, delimiter, cells), first, [units])


def cells_of(line: str, delimiter: str) -> list[str]:
    return split_cells(line[:_LINE_CHARS], delimiter)


def _is_value(cell: str) -> bool:
    return parse_number(cell) is not None or is_clock(cell)


def _delimiter_of_values(line: str) -> str | None:
    line = line[:_LINE_CHARS]
    for delimiter in [mark for mark in DELIMITERS if mark in line.strip()] or [","]:
        cells = cells_of(line, delimiter)
        if all(map(_is_value, cells)) and any(map(is_number, cells)):
            return delimiter
    return None


def _first_values(head: list[str], heading: Heading, options: ReadOptions) -> int | None:
    signals = list(choose_channels(heading.cells, options).values())
    time = time_column(heading.cells)
    used = signals if time is None else [*signals, time]
    filled = (i for i in range(heading.index + 1, len(head)) if not is_blank(head[i]))
    for _, index in zip(range(_MAX_ROWS_BELOW_HEADER), filled, strict=False):
        row = cells_of(head[index], heading.delimiter)
        if len(row) <= max(used, default=0) or any(is_unit(row[column]) for column in used):
            continue
        # AcqKnowledge's row of sample counts has no time.
        counts = time == 0 and not row[0] and len(set(row)) == 2 and row[1].isdigit()
        if row[0].endswith("=") or (counts and len(signals) > 1):
            continue
        # One row of dashes says that nothing has a unit; more are missing samples.
        if set(row) == {"-"} and head[index] not in head[index - 1 : index + 2 : 2]:
            continue
        if all(_is_value(row[i]) for i in used) or any(is_number(row[i]) for i in signals):
            return index
    return None
