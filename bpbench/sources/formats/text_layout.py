"""Works out from a text file's first lines which columns hold what."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bpbench.errors import RecordError
from bpbench.sources.channels import choose_channels, require_channels
from bpbench.sources.formats.clock import is_clock
from bpbench.sources.formats.columns import SignalColumn, scales_of
from bpbench.sources.formats.timebase import NO_RATE_FIX, time_column, time_unit_s
from bpbench.sources.formats.wfdb_header import is_web_page
from bpbench.sources.recording import ReadOptions, Role
from bpbench.sources.units import is_unit, refuse_counts, split_name
from bpbench.text.headings import (
    DELIMITERS,
    HEAD_LINES,
    Heading,
    find_heading,
    is_blank,
    split_cells,
)
from bpbench.text.numbers import is_number, parse_number

_MAX_ROWS_BELOW_HEADER = 8
_LINE_CHARS = 1 << 16
_STATED_RATE = re.compile(
    r"(?:\bfs|\bsampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?))(?:[ _(\[]+hz[)\]]?)?[\s\"':=,;]+"
    r"([0-9]{1,6}(?:[.,][0-9]{1,9})?)\s*(k)?",
    re.I,
)


@dataclass(frozen=True)
class Layout:
    heading: Heading
    first: int
    """The index of the first line of values."""
    notes: list[str]
    """The lines above the header."""
    positions: dict[Role, int]
    columns: dict[Role, SignalColumn]
    time: int | None
    first_clock: str
    """The first time, if times are in clock form."""
    time_unit_s: float | None
    fs_hz: float | None
    """From the notes, or else from the user."""


def values_begun(lines: list[str]) -> bool:
    """Tell whether a pipe has sent enough lines for `find_layout`."""
    return len(lines) >= 4 and all(_delimiter_of_values(line) for line in lines[-3:])


def find_table(name: str, head: list[str], options: ReadOptions) -> tuple[Heading, int]:
    """Find the header and the first line of values. Unnamed columns are named 1, 2 and so on."""

    def score(cells: list[str]) -> int:
        return len(choose_channels(cells, options)) + (time_column(cells) is not None)

    heading = find_heading(head, score)
    if heading and (first := _first_values(head, heading, options)) is not None:
        return heading, first
    filled = [index for index, line in enumerate(head[:HEAD_LINES]) if not is_blank(line)]
    for place, first in enumerate(filled):
        if delimiter := _delimiter_of_values(head[first]):
            width = len(_cells(head[first], delimiter))
            for index in filled[max(place - 2, 0) : place]:
                if len(cells := _cells(head[index], delimiter)) == width and all(cells[1:-1]):
                    return Heading(index, delimiter, cells), first
            return Heading(first, delimiter, [str(n + 1) for n in range(width)]), first
    if not filled:
        raise RecordError(f"{name} is empty")
    if is_web_page(head[filled[0]][:64].encode()):
        raise RecordError(f"{name} is an HTML page, not a table of samples", "Download it again.")
    if heading and heading.index >= filled[-2:][0]:
        raise RecordError(f"{name} has a header but no samples")
    raise RecordError(f"not a table of samples: its first line is {head[filled[0]][:60]!r}")


def find_layout(
    name: str,
    head: list[str],
    table: tuple[Heading, int],
    options: ReadOptions,
    roles: Sequence[Role],
) -> Layout:
    heading, first = table
    names = heading.cells
    if heading.index == first and not choose_channels(names, options).keys() >= set(roles):
        example = ",".join(f"{role}={number}" for number, role in enumerate(roles, 1))
        raise RecordError(
            f"{name} has no header row to say what its {len(names)} columns are",
            f"Add one, or number them with --signals {example}.",
        )
    positions = require_channels(names, options, roles)
    notes = [line.strip("#% \t")[:1000] for line in head[: heading.index]]
    below = [_cells(line, heading.delimiter) for line in head[heading.index + 1 : first]]
    below = [[cell.strip("()[] ") for cell in row] + [""] * len(names) for row in below]
    columns = {}
    for role, index in positions.items():
        stated = [split_name(names[index])[1], *(row[index] for row in below)]
        units = next(filter(is_unit, stated), "") or (_noted_units(notes) if role == "abp" else "")
        columns[role] = SignalColumn(names[index], units)
    scales_of(columns)

    time = time_column(names)
    if time in positions.values():
        time = None
    rows = [_cells(line, heading.delimiter) for line in head[first : first + 50]]
    if time is None and 0 not in positions.values() and is_clock("".join(rows[0][:1])):
        time = 0
    fs_hz = _noted_rate(notes) or options.fs_hz
    clock, unit_s = "", None
    if time is None and fs_hz is None:
        # Asking for a rate is no help if the file would then be refused anyway.
        if "abp" in columns and not columns["abp"].units:
            cells = [cell for row in rows for cell in row[positions["abp"] :][:1]]
            values = np.array([parse_number(cell) for cell in cells if is_number(cell)])
            refuse_counts(columns["abp"].name, values)
        raise RecordError(f"{name} has no time column and states no sampling rate", NO_RATE_FIX)
    if time is not None:
        clock = next(filter(is_clock, (cell for row in rows for cell in row[time : time + 1])), "")
        stated_s = (time_unit_s(names[time], row[time]) for row in [*below, [""] * len(names)])
        unit_s = 1.0 if clock else next(filter(None, stated_s), None)
    return Layout(heading, first, notes, positions, columns, time, clock, unit_s, fs_hz)


def _cells(line: str, delimiter: str) -> list[str]:
    return split_cells(line[:_LINE_CHARS], delimiter)


def _is_value(cell: str) -> bool:
    return parse_number(cell) is not None or is_clock(cell)


def _delimiter_of_values(line: str) -> str | None:
    line = line[:_LINE_CHARS]
    for delimiter in [mark for mark in DELIMITERS if mark in line.strip()] or [","]:
        cells = _cells(line, delimiter)
        if all(map(_is_value, cells)) and any(map(is_number, cells)):
            return delimiter
    return None


def _first_values(head: list[str], heading: Heading, options: ReadOptions) -> int | None:
    signals = list(choose_channels(heading.cells, options).values())
    time = time_column(heading.cells)
    used = signals if time is None else [*signals, time]
    filled = (i for i in range(heading.index + 1, len(head)) if not is_blank(head[i]))
    for _, index in zip(range(_MAX_ROWS_BELOW_HEADER), filled, strict=False):
        row = _cells(head[index], heading.delimiter)
        if len(row) <= max(used) or any(is_unit(row[column]) for column in used):
            continue
        # One row of dashes says that nothing has a unit; more are missing samples.
        if set(row) == {"-"} and head[index] not in head[index - 1 : index + 2 : 2]:
            continue
        if all(_is_value(row[i]) for i in used) or any(is_number(row[i]) for i in signals):
            return index
    return None


def _noted_units(notes: list[str]) -> str:
    found = set(re.findall(r"\b(kpa|mm ?hg)\b", "\n".join(notes).lower()))
    return found.pop() if len(found) == 1 else ""


def _noted_rate(notes: list[str]) -> float | None:
    rates = {
        float(number.replace(",", ".")) * (1000 if kilo else 1)
        for number, kilo in _STATED_RATE.findall("\n".join(notes))
    }
    return rates.pop() if len(rates) == 1 else None
