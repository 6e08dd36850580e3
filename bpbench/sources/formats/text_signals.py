"""Signals with one row a sample: in text, which is read in bounded memory, or in a workbook."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import chain, groupby
from operator import itemgetter

import numpy as np

from bpbench.arrays import WINDOW_S
from bpbench.errors import RecordError, UsageError
from bpbench.sources import limits
from bpbench.sources.channels import choose_channels
from bpbench.sources.formats import text_lines
from bpbench.sources.formats.clock import ClockReader, is_clock, start_time
from bpbench.sources.formats.columns import BATCH_ROWS, RowBatch, checked, cut_pieces
from bpbench.sources.formats.matrix import matrix_recording
from bpbench.sources.formats.table_shapes import (
    HEAD_ROWS,
    SUBJECT_WORDS,
    by_subject,
    is_merged,
    is_time,
    long_columns,
    own_times,
    rows_of,
    subject_column,
)
from bpbench.sources.formats.text_header import TextHeader, cells_of, find_table, values_begun
from bpbench.sources.formats.text_layout import Layout, find_layout, noted_rate, numbers_in
from bpbench.sources.formats.timebase import Timebase, time_column
from bpbench.sources.recording import Piece, ReadOptions, Recording, RecordRef, Role, piece_end_s
from bpbench.sources.subjects import subject_in_comments
from bpbench.sources.units import could_be_unit
from bpbench.text.headings import is_blank, split_units, take_head
from bpbench.text.rows import RowParser, Rows, join_rows
from bpbench.text.sheets import open_text, sheet_numbers

_MAX_BLANK_ROWS = 3
"""A longer run of empty rows, in a file with no times, is missing samples rather than spacing."""
_LIVE_FIRST_ROWS = 256
_PEEK_BYTES = 1 << 16
_SECTION = "Interval="
"""LabChart starts a new header with this each time that recording resumes."""


@contextmanager
def _as_record_error() -> Iterator[None]:
    try:
        yield
    except RecordError:
        raise
    except UsageError as error:
        raise RecordError(error.cause.rstrip("."), error.fix) from None


@contextmanager
def _opened(ref: RecordRef) -> Iterator[tuple[list[str], Iterator[str]]]:
    sheet = int(number) if (number := ref.member.partition("#")[0]) else None
    with _as_record_error(), open_text(ref.path.absolute(), sheet, ref.path.name) as blocks:
        yield take_head(blocks, values_begun)


def list_members(whole: RecordRef, options: ReadOptions | None) -> list[RecordRef]:
    """Split a file into its sheets of signals, and each of those by any column of subjects."""
    return [
        ref for sheet in _sheets(whole, options) for ref in _people(sheet, options or ReadOptions())
    ]


def _may_name_subjects(ref: RecordRef) -> bool:
    """Rule out most plain files by their first bytes, so that listing thousands stays quick."""
    with suppress(OSError), ref.path.open("rb") as file:
        start = file.read(_PEEK_BYTES).replace(b"\0", b"").lower()
        is_packed = start.startswith((b"pk", b"\x1f\x8b"))
        return is_packed or any(word.encode() in start for word in SUBJECT_WORDS)
    return False


def _people(sheet: RecordRef, options: ReadOptions) -> list[RecordRef]:
    if not _may_name_subjects(sheet):
        return [sheet]
    # What cannot be read is named when it is opened.
    with suppress(UsageError), _opened(sheet) as (head, blocks):
        if text_lines.delimiter_of(head):
            return [sheet]  # A line for each signal is no table, and searching it for one is slow.
        header = find_table(sheet.path.name, head, options)
        names = header.heading.cells
        has_signals = choose_channels(names, options) or long_columns(names, options)
        if has_signals and (column := subject_column(names)) is not None:
            parser = RowParser(sheet.path.name, header.heading, [], [column])
            parts = [rows.columns[column] for rows in parser.parse(head, header.first, blocks)]
            return by_subject(sheet, np.concatenate([np.empty(0, object), *parts]))
    return [sheet]


def _sheets(whole: RecordRef, options: ReadOptions | None) -> list[RecordRef]:
    """Split a workbook into its sheets of signals, which are numbered from 1.

    Given `options`, raises RecordError if a `.txt` file is prose or notes.
    """
    if options and whole.path.suffix.lower() == ".txt":
        with _opened(whole) as (head, _):
            find_table(whole.path.name, head, options)
    if whole.path.suffix.lower() not in (".xlsx", ".xlsm"):
        return [whole]
    with _as_record_error():
        sheets = [replace(whole, member=str(number)) for number in sheet_numbers(whole.path)]
    signals = {sheet: _count_signals(sheet, options or ReadOptions()) for sheet in sheets}
    # A sheet of notes may name one signal. One that names two is kept, to be refused by name.
    least = min(2, max(signals.values(), default=0))
    sheets = [sheet for sheet in sheets if signals[sheet] >= max(least, 0)]
    if len(sheets) < 2:
        return sheets or [whole]
    size = whole.size_bytes // len(sheets)
    return [replace(s, record=f"{s.record}/{s.member}", size_bytes=size) for s in sheets]


def _count_signals(sheet: RecordRef, options: ReadOptions) -> int:
    """Give −1 for a sheet that is no table of numbers."""
    with _opened(sheet) as (head, _), suppress(UsageError):
        return len(choose_channels(find_table("", head, options).heading.cells, options))
    return -1


def has_own_times(head: list[str], header: TextHeader, options: ReadOptions) -> bool:
    names, lines = header.heading.cells, head[header.first :][:HEAD_ROWS]
    if long_columns(names, options) or own_times(names, options):
        return True
    chosen, time = choose_channels(names, options).values(), time_column(names)
    if time is None or not chosen:
        return False
    rows = [cells_of(line, header.heading.delimiter) for line in lines if not is_blank(line)]
    clocks = ["".join(row[time : time + 1]) for row in rows]
    times = numbers_in(rows, time)
    if clocks and all(map(is_clock, clocks)):
        times = ClockReader("").seconds(np.array(clocks, object), np.arange(len(clocks)))
    return is_merged(times, (numbers_in(rows, at) for at in chosen))


def _loaded_recording(
    ref: RecordRef,
    name: str,
    header: TextHeader,
    head: list[str],
    blocks: Iterator[str],
    options: ReadOptions,
    roles: Sequence[Role],
) -> Recording:
    """Load a table that cannot be read row by row, and go on as for a table of any other format."""
    limits.check_loaded_size(ref.path.stat().st_size, name)
    names, below = list(header.heading.cells), header.below
    first = cells_of(head[header.first], header.heading.delimiter) + [""] * len(names)
    long, subject = long_columns(names, options), subject_column(names)
    clocks = [at for at, each in enumerate(names) if is_time(each) and is_clock(first[at])]
    numeric = {*choose_channels(names, options).values(), *(long or ())[1:]}
    numeric |= {at for at, each in enumerate(names) if is_time(each)} - {*clocks}
    text = [
        at for at in range(len(names)) if at not in numeric and (long or at in (subject, *clocks))
    ]
    parser = RowParser(name, header.heading, sorted(numeric), text)
    rows = join_rows(list(parser.parse(head, header.first, blocks)))
    if subject is not None and "#" in ref.member:
        rows = rows.take(rows_of(ref, rows.columns[subject]))
    rows = rows.take(~rows.blank)
    columns = [rows.columns.get(at, np.full(len(rows), np.nan)) for at in range(len(names))]
    for at in clocks:
        columns[at], names[at] = (
            ClockReader(name).seconds(columns[at], rows.lines),
            f"{split_units(names[at])[0]} [s]",
        )
    for at in numeric:
        units = [cell for row in below for cell in row[at : at + 1] if could_be_unit(cell)]
        names[at] += "".join(f" [{each.strip('()[] ')}]" for each in units[:1])
    options = replace(options, fs_hz=noted_rate(head[: header.heading.index]) or options.fs_hz)
    start = first[clocks[0]] if clocks and "#" not in ref.member else ""
    recording = matrix_recording(name, names, columns, options, roles)
    return replace(recording, start_time=start_time(start), start_clock=start)


def open_recording(ref: RecordRef, options: ReadOptions, roles: Sequence[Role]) -> Recording:
    sheet, is_stacked, _ = ref.member.partition("#")
    name = f"sheet {sheet} of {ref.path.name}" if sheet else ref.path.name
    with _opened(ref) as (head, blocks):
        if delimiter := text_lines.delimiter_of(head):
            return text_lines.read_recording(name, head, blocks, delimiter, options, roles)
        header = find_table(name, head, options)
        if is_stacked or has_own_times(head, header, options):
            return _loaded_recording(ref, name, header, head, blocks, options, roles)
        layout = find_layout(name, head, header, options, roles)
    losses: list[str] = []

    def pieces() -> Iterator[Piece]:
        losses.clear()
        with _opened(ref) as (head, blocks):
            yield from read_pieces(name, layout, head, blocks, options, losses)

    return Recording(
        pieces,
        subject=subject_in_comments(layout.notes),
        start_time=start_time(layout.first_clock),
        losses=losses,
        start_clock=layout.first_clock,
        start_unix_s=layout.first_unix_s,
    )


def read_pieces(
    name: str,
    layout: Layout,
    head: list[str],
    blocks: Iterator[str],
    options: ReadOptions,
    losses: list[str],
    live: bool = False,
) -> Iterator[Piece]:
    """Read each section by its own header, with a gap between. If `live`, pass rows on at once."""
    if not any(note.startswith(_SECTION) for note in layout.notes):
        yield from _section_pieces(name, layout, head, blocks, 0, live)
        return
    start_s = end_s = 0.0
    roles, texts = list(layout.positions), chain(["\n".join([*head, ""])], blocks)
    for above, section in groupby(_by_section(texts, layout.first), itemgetter(0)):
        head, blocks = take_head(map(itemgetter(1), section), values_begun if live else None)
        if above:
            try:
                layout = find_layout(name, head, find_table(name, head, options), options, roles)
            except UsageError as error:
                losses.append(f"the block at line {above + 1}: {error.cause}")
                continue
            start_s = (math.ceil(round(end_s / WINDOW_S, 6)) + 1) * WINDOW_S
        for piece in _section_pieces(name, layout, head, blocks, above, live):
            end_s = start_s + piece_end_s(piece)
            yield replace(piece, start_s=start_s + piece.start_s)


def _by_section(blocks: Iterable[str], first_values: int) -> Iterator[tuple[int, str]]:
    """Cut text where a section starts, and give each part the number of lines above its section."""
    above = line = 0
    for block in blocks:
        for part in re.split(f"(?m)^(?={_SECTION})", block) if _SECTION in block else [block]:
            if part.startswith(_SECTION) and line > first_values:
                above = line
            line += part.count("\n")
            if part:
                yield above, part


def _section_pieces(
    name: str, layout: Layout, head: list[str], blocks: Iterator[str], above: int, live: bool
) -> Iterator[Piece]:
    from bpbench.signals.decode import parse_rows  # Listing a folder needs no numba.

    numeric, text = list(layout.positions.values()), list[int]()
    if layout.time is not None:
        (text if layout.first_clock else numeric).append(layout.time)
    parser = RowParser(name, layout.heading, numeric, text, parse_rows)
    parts = _without_spacing(parser.parse(head, layout.first, blocks, above), layout.time)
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
    pending_blanks, last_timed = 0, True
    for rows in parts:
        if not pending_blanks and not rows.blank.any():
            last_timed = bool(_has_time(rows.take(slice(-1, None)), time).all())
            yield rows
            continue
        filled = np.flatnonzero(~rows.blank)
        if not len(filled):
            pending_blanks += len(rows)
            continue
        runs = np.diff(filled, prepend=-1 - pending_blanks) - 1
        pending_blanks = len(rows) - 1 - int(filled[-1])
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
    """Regroup rows in batches of one size, so that the file's encoding cannot change results."""
    pending: list[Rows] = []
    count = 0
    for rows in parts:
        pending.append(rows)
        count += len(rows)
        while count >= BATCH_ROWS:
            joined = join_rows(pending)
            yield joined.take(slice(BATCH_ROWS))
            pending, count = [joined.take(slice(BATCH_ROWS, None))], count - BATCH_ROWS
    if count:
        yield join_rows(pending)


def _as_they_come(parts: Iterable[Rows], first_rows: int) -> Iterator[Rows]:
    pending: list[Rows] = []
    count = 0
    for rows in filter(len, parts):
        pending.append(rows)
        count += len(rows)
        if count >= first_rows:
            yield join_rows(pending)
            pending = []
    if pending:
        yield join_rows(pending)
