"""Text with one line a signal. With no names, three lines are UCI's PPG, ABP and ECG."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice

import numpy as np

from bpbench.errors import RecordError
from bpbench.sources.formats.matrix import matrix_recording, unnamed_signals
from bpbench.sources.formats.timebase import Floats
from bpbench.sources.recording import ReadOptions, Recording, Role
from bpbench.text.headings import DELIMITERS, SPACES, is_blank, split_cells
from bpbench.text.numbers import clean_cell, decimal_marks, parse_number

_MIN_SAMPLES = 100
_MAX_LINES = 16
_PEEK_CHARS = 4096
_MAX_SAMPLES = 1 << 21
_PLAIN_START = re.compile(rf"(-?[0-9]+(\.[0-9]+)?(e[-+][0-9]+)?,){{{_MIN_SAMPLES + 1}}}")


def delimiter_of(head: list[str]) -> str | None:
    """The delimiter, if the file starts with a long line of numbers and no header above it."""
    if head and _PLAIN_START.match(head[0]):
        return ","
    widest_title = 0
    for line in islice((line for line in head if not is_blank(line[:_PEEK_CHARS])), 4):
        for delimiter in DELIMITERS:
            cells = split_cells(line[:_PEEK_CHARS], delimiter)[:-1]
            numbers = [cell and parse_number(cell) is not None for cell in cells[1:]]
            if sum(map(bool, numbers)) >= _MIN_SAMPLES and widest_title < _MIN_SAMPLES:
                return delimiter
            if delimiter != SPACES:
                widest_title = max(widest_title, sum(map(bool, cells)))
    return None


def read_recording(
    name: str,
    head: list[str],
    blocks: Iterator[str],
    delimiter: str,
    options: ReadOptions,
    roles: Sequence[Role],
) -> Recording:
    from bpbench.signals.decode import parse_rows  # Listing a folder needs no numba.

    names: list[str] = []
    signals: list[Floats] = []
    trailing = False
    for number, line in enumerate(chain(head, (s for b in blocks for s in b.splitlines())), 1):
        if not line or is_blank(line):
            continue
        if len(signals) == _MAX_LINES or (delimiters := _count(line, delimiter)) > _MAX_SAMPLES:
            raise RecordError(
                f"{name} has no header row, and is over the limit for a file with one signal on "
                f"each line: {_MAX_LINES} lines of {_MAX_SAMPLES} samples",
                "Save it with one sample in each row, under a header row.",
            )
        line = line.strip()
        if not signals:
            trailing = line.endswith(delimiter)
        line = line.removesuffix(delimiter) if trailing else line
        wanted = np.ones(delimiters + (not trailing), bool)
        plain = parse_rows(f"{line}\n", delimiter, wanted) if len(wanted) > _MIN_SAMPLES else None
        if plain is not None and not np.isnan(plain[0, :_MIN_SAMPLES]).any():
            names.append("")
            signals.append(plain[0])
            continue
        quoted = '"' in line or delimiter == SPACES
        cells = split_cells(line, delimiter) if quoted else line.split(delimiter)
        named = parse_number(cells[0]) is None
        if sum(map(bool, cells[:_PEEK_CHARS])) < _MIN_SAMPLES and (named or not signals):
            continue
        names.append(clean_cell(cells[0]) if named else "")
        signals.append(_numbers(cells[named:], f"{name}, line {number}"))
    if any(names) and not all(names):
        raise RecordError(f"{name} has a line that starts with {max(names)[:40]!r}, not a number")
    if len({len(signal) for signal in signals}) != 1:
        lengths = ", ".join(str(len(signal)) for signal in signals)
        raise RecordError(f"{name} is truncated or ragged: its lines hold {lengths} values")
    if not all(names):
        names = unnamed_signals(name, len(signals), options)
    return matrix_recording(name, names, signals, options, roles)


def _count(line: str, letter: str) -> int:
    """Ten times as fast as `str.count`, on a long line."""
    if len(letter) > 1:
        return line.count(letter)
    return int(np.count_nonzero(np.frombuffer(line.encode(), np.uint8) == ord(letter)))


def _numbers(cells: list[str], where: str) -> Floats:
    try:
        return np.array(cells, float)
    except ValueError:
        distinct = dict.fromkeys(cells)
    marks = decimal_marks(distinct)
    decimal = marks.pop() if len(marks) == 1 else ""
    known = {cell: parse_number(cell, decimal) for cell in distinct}
    for cell, value in known.items():
        if value is None:
            raise RecordError(f"{where}: {cell[:40]!r} is not a number")
    return np.array([known[cell] for cell in cells], float)
