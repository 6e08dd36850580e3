"""Signals in CSV, TSV and plain text, one row a sample, read in bounded memory."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from bpbench.errors import RecordError, UsageError
from bpbench.sources.formats import text_lines
from bpbench.sources.formats.clock import ClockReader, start_time
from bpbench.sources.formats.columns import BATCH_ROWS, RowBatch, checked, cut_pieces
from bpbench.sources.formats.text_layout import Layout, find_layout, find_table, values_begun
from bpbench.sources.formats.timebase import Timebase
from bpbench.sources.recording import Piece, ReadOptions, Recording, RecordRef, Role
from bpbench.sources.subjects import subject_in_comments
from bpbench.text.decoding import open_binary, text_blocks
from bpbench.text.headings import take_head
from bpbench.text.rows import RowParser, Rows, join_rows

_MAX_BLANK_ROWS = 3
"""A longer run of empty rows, in a file with no times, is missing samples rather than spacing."""
_LIVE_FIRST_ROWS = 256


@contextmanager
def _opened(path: Path) -> Iterator[tuple[list[str], Iterator[str]]]:
    try:
        with open_binary(path.absolute()) as file:
            blocks = text_blocks(file, path.name)
            yield take_head(blocks, values_begun), blocks
    except UsageError as error:
        raise RecordError(error.cause.rstrip("."), error.fix) from None


def list_members(whole: RecordRef, options: ReadOptions | None) -> list[RecordRef]:
    """Given `options`, raises RecordError if a `.txt` file is prose or notes."""
    if options and whole.path.suffix.lower() == ".txt":
        with _opened(whole.path) as (head, _):
            find_table(whole.path.name, head, options)
    return [whole]


def open_recording(ref: RecordRef, options: ReadOptions, roles: Sequence[Role]) -> Recording:
    name = ref.path.name
    with _opened(ref.path) as (head, blocks):
        if delimiter := text_lines.delimiter_of(head):
            return text_lines.read_recording(name, head, blocks, delimiter, options, roles)
        layout = find_layout(name, head, find_table(name, head, options), options, roles)

    def pieces() -> Iterator[Piece]:
        with _opened(ref.path) as (head, blocks):
            yield from read_pieces(name, layout, head, blocks)

    return Recording(
        pieces,
        subject=subject_in_comments(layout.notes),
        start_time=start_time(layout.first_clock),
    )


def read_pieces(
    name: str, layout: Layout, head: list[str], blocks: Iterator[str], live: bool = False
) -> Iterator[Piece]:
    """If `live`, pass rows on as they arrive."""
    numeric, text = list(layout.positions.values()), list[int]()
    if layout.time is not None:
        (text if layout.first_clock else numeric).append(layout.time)
    parts = RowParser(name, layout.heading, numeric, text).parse(head, layout.first, blocks)
    parts = _without_spacing(parts, layout.time)
    first_rows = 1 if layout.time is None else _LIVE_FIRST_ROWS
    clock = ClockReader(name)

    def batches() -> Iterator[RowBatch]:
        for rows in _as_they_come(parts, first_rows) if live else _in_batches(parts):
            times = None if layout.time is None else rows.columns[layout.time]
            if times is not None and layout.first_clock:
                times = clock.seconds(times, rows.lines)
            values = {role: rows.columns[index] for role, index in layout.positions.items()}
            yield RowBatch(values, rows.lines, times)

    rate = Timebase(name, layout.time_unit_s, layout.fs_hz)
    given_hz = layout.fs_hz if layout.time is None else None
    return checked(cut_pieces(batches(), layout.columns, given_hz or rate), layout.columns)


def _without_spacing(parts: Iterable[Rows], time: int | None) -> Iterator[Rows]:
    """Leave out the empty rows that only space a file out, and any that end it."""
    held, last_timed = 0, True
    for rows in parts:
        if not held and not rows.blank.any():
            last_timed = bool(_has_time(rows.take(slice(-1, None)), time).all())
            yield rows
            continue
        filled = np.flatnonzero(~rows.blank)
        if not len(filled):
            held += len(rows)
            continue
        runs = np.diff(filled, prepend=-1 - held) - 1
        held = len(rows) - 1 - int(filled[-1])
        rows = rows.take(filled)
        if time is None:
            runs[runs <= _MAX_BLANK_ROWS] = 0
        else:
            # Between two times, the times tell what is missing. VitalDB's files time few rows.
            timed = _has_time(rows, time)
            runs[timed & np.r_[last_timed, timed[:-1]]] = 0
            last_timed = bool(timed[-1])
        start = 0
        for row in np.flatnonzero(runs).tolist():
            yield rows.take(slice(start, row))
            for done in range(0, runs[row], BATCH_ROWS):
                yield _missing_rows(rows, min(BATCH_ROWS, runs[row] - done), rows.lines[row])
            start = row
        yield rows.take(slice(start, None))


def _has_time(rows: Rows, time: int | None) -> np.ndarray:
    if time is None:
        return np.zeros(len(rows), bool)
    times = rows.columns[time]
    return times != "" if times.dtype == object else ~np.isnan(times)


def _missing_rows(like: Rows, count: int, line: int) -> Rows:
    columns = {
        index: np.full(count, "" if values.dtype == object else np.nan, values.dtype)
        for index, values in like.columns.items()
    }
    return Rows(np.full(count, line), columns, np.ones(count, bool))


def _in_batches(parts: Iterable[Rows]) -> Iterator[Rows]:
    """Batches of one size make the result independent of how the file was encoded."""
    held: list[Rows] = []
    count = 0
    for rows in parts:
        held.append(rows)
        count += len(rows)
        while count >= BATCH_ROWS:
            joined = join_rows(held)
            yield joined.take(slice(BATCH_ROWS))
            held, count = [joined.take(slice(BATCH_ROWS, None))], count - BATCH_ROWS
    if count:
        yield join_rows(held)


def _as_they_come(parts: Iterable[Rows], first_rows: int) -> Iterator[Rows]:
    held: list[Rows] = []
    count = 0
    for rows in filter(len, parts):
        held.append(rows)
        count += len(rows)
        if count >= first_rows:
            yield join_rows(held)
            held = []
    if held:
        yield join_rows(held)
