"""What a table's columns mean, once it is parsed, whatever its file format.

Most tables hold one person's signals side by side. This finds the others: those that stack several
people, and those in which each signal has its own times.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, Final, Protocol

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import Indices
from bpbench.console import log
from bpbench.errors import RecordError
from bpbench.sources import limits
from bpbench.sources.channels import choose_channels, name_key, require_channels, role_of
from bpbench.sources.formats.columns import RowBatch, SignalColumn, checked, cut_pieces
from bpbench.sources.formats.timebase import (
    NO_RATE_FIX,
    Floats,
    Timebase,
    time_column,
    time_unit_s,
)
from bpbench.sources.recording import (
    Channel,
    Piece,
    ReadOptions,
    Recording,
    RecordRef,
    Role,
    piece_end_s,
)
from bpbench.sources.units import split_name
from bpbench.text.headings import column_key

SUBJECT_WORDS: Final = ("subj", "subject", "patient", "participant", "person")
SUBJECT: Final = re.compile(rf"({'|'.join(SUBJECT_WORDS)})(_?(id|no|number))?")
ANONYMOUS: Final = re.compile(r"|anon\w*|unknown|none|nan|n/?a|x+|-+", re.I)
HEAD_ROWS: Final = 200
_SIGNAL_NAMES: Final = ("channel", "signal", "variable", "track", "parameter", "name", "label")
_VALUES: Final = ("value", "values", "val", "amplitude")
_TIME_WORD: Final = re.compile(r"(?:^|_)(?:time_?stamps?|times?|t|ts)(?:_[mun]?s)?(?:_|$)")
_MOST_RUNS_EACH: Final = 10
_STEP_S: Final = 60


class Vector(Protocol):
    def __len__(self) -> int: ...

    def __getitem__(self, part: slice, /) -> Any: ...


Series = tuple[str, Floats, NDArray[Any]]
"""The name of a signal's column of times, those times, and its values."""


def _find(names: Sequence[str], keys: Sequence[str]) -> int | None:
    found = [column_key(name) for name in names]
    return next((found.index(key) for key in keys if key in found), None)


def subject_column(names: Sequence[str]) -> int | None:
    return next((at for at, name in enumerate(names) if SUBJECT.fullmatch(column_key(name))), None)


def subject_rows(cells: NDArray[Any]) -> list[tuple[str | None, Indices]]:
    """Divide a table's rows by its column of subjects. An empty cell continues the one above it.

    Each unbroken run is a recording, unless the subjects' rows are interleaved.
    """
    written, code = np.unique(cells.astype(str), return_inverse=True)
    ids = np.array(
        ["" if ANONYMOUS.fullmatch(w.strip()) else w.strip().removesuffix(".0") for w in written]
    )
    ids, same = np.unique(ids, return_inverse=True)
    code = same[code]
    given = ids[code] != ""
    code = code[np.maximum.accumulate(np.where(given, np.arange(len(code)), given.argmax()))]
    rows = np.split(np.arange(len(code)), np.flatnonzero(np.diff(code)) + 1)
    if len(rows) > _MOST_RUNS_EACH * len(ids):
        rows = [np.flatnonzero(code == each) for each in np.unique(code)]
    return [(str(ids[code[own[0]]]) or None, own) for own in rows]


def by_subject(whole: RecordRef, cells: NDArray[Any]) -> list[RecordRef]:
    """Make a record of each person's rows. Its `member` ends in `#` and its place among them."""
    people = subject_rows(cells) if len(cells) else [(None, np.arange(0))]
    if len(people) == 1:
        return [replace(whole, subject=people[0][0] or whole.subject)]
    seen, refs = Counter[str](), []
    for at, (subject, rows) in enumerate(people):
        seen[name := re.sub(r"[/\\]", "-", subject or "")] += 1
        record = f"{whole.record}/{name}" + (f"#{seen[name]}" if seen[name] > 1 else "")
        size_bytes, member = whole.size_bytes * len(rows) // len(cells), f"{whole.member}#{at}"
        refs.append(
            replace(whole, record=record, subject=subject, member=member, size_bytes=size_bytes)
        )
    return refs


def rows_of(ref: RecordRef, cells: NDArray[Any]) -> Indices:
    """Return the rows of a record that `by_subject` made."""
    return subject_rows(cells)[int(ref.member.partition("#")[2])][1]


def long_columns(names: Sequence[str], options: ReadOptions) -> tuple[int, int] | None:
    """For a table with one row for each value of any signal: its columns of names and of values."""
    label, value = _find(names, _SIGNAL_NAMES), _find(names, _VALUES)
    return (
        None
        if label is None or value is None or choose_channels(names, options)
        else (label, value)
    )


def is_time(name: str) -> bool:
    """Also `ECG_time`, and `Time.1`, which is how pandas renames a repeated heading."""
    own = _TIME_WORD.sub("", key := column_key(name), count=1)
    return time_column([re.sub(r"[._]+\d+$", "", name)]) is not None or (
        own != key and bool(role_of(own))
    )


def own_times(names: Sequence[str], options: ReadOptions) -> dict[Role, int]:
    """Give each signal its own column of times: the one named after it, or the last before it.

    Return nothing if the signals share an ordinary column of times, or have none.
    """
    times, columns = [at for at, name in enumerate(names) if is_time(name)], {}
    for role, at in choose_channels(names, options).items() if times else ():
        named = [t for t in times if role_of(_TIME_WORD.sub("", column_key(names[t]), 1)) == role]
        exact = [t for t in named if name_key(names[at]) in name_key(names[t])]
        columns[role] = [*exact, *named, *(t for t in times[::-1] if t < at), times[0]][0]
    is_plain = len(set(columns.values())) == 1 and time_column(list(names)) is not None
    return {} if is_plain else columns


def is_merged(times: Floats, signals: Iterable[Floats]) -> bool:
    """Tell from its first rows a table that joins several clocks: no signal fills its rows."""
    steps = np.diff(times)
    is_uneven = len(steps) > 20 and np.isfinite(steps).all() and steps.max() > 1.5 * steps.min()
    return bool(is_uneven and all(0.02 < np.isnan(values).mean() < 1 for values in signals))


@cache
def _warn_of_unused_times(column: str) -> None:
    log(
        f"warning: the column '{column}' keeps rising as times do, but its name is not "
        "recognised. The stated sampling rate is used instead, so gaps cannot be detected. If the "
        "column holds times, name it `time`."
    )


def check_untimed(name: str, fs_hz: float | None, others: Mapping[str, Floats]) -> None:
    """For a table with no known column of times, given the first rows of its unused columns."""
    steps = {column: np.diff(values) for column, values in others.items() if len(values) > 20}
    # A column that only counts the rows says nothing of time.
    rising = [
        c for c, s in steps.items() if (s >= 0).all() and (s > 0).mean() > 0.5 and (s != 1).any()
    ]
    if fs_hz is None:
        fix = f"If the column '{rising[0]}' holds times, name it `time`. " if rising else ""
        raise RecordError(
            f"{name} has no time column and states no sampling rate", fix + NO_RATE_FIX
        )
    if rising:
        _warn_of_unused_times(rising[0])


def series_of(
    names: Sequence[str], columns: Sequence[Vector], options: ReadOptions
) -> dict[str, Series] | None:
    """Return each signal with its times, by name, unless the signals lie side by side."""

    def whole(at: int) -> Any:
        limits.check_loaded_size(8 * len(columns[at]), f"the column {names[at]}")
        return columns[at][0 : len(columns[at])]

    chosen, time = choose_channels(names, options), time_column(list(names))
    if long := long_columns(names, options):
        if time is None:
            raise RecordError(
                "it has a row for each value of any signal, and no times", "Add a column `time`."
            )
        labels, values, times = whole(long[0]).astype(str), whole(long[1]), whole(time)
        unit = _find(names, ("unit", "units"))
        units = np.full(len(labels), split_name(names[long[1]])[1]) if unit is None else whole(unit)
        rows = {label: np.flatnonzero(labels == label) for label in dict.fromkeys(labels.tolist())}
        return {
            f"{label} [{units[own[0]]}]".removesuffix(" []"): (names[time], times[own], values[own])
            for label, own in rows.items()
        }
    if not (clocks := own_times(names, options)) and chosen and time is not None:
        heads = [np.asarray(columns[at][0:HEAD_ROWS], float) for at in (time, *chosen.values())]
        clocks = dict.fromkeys(chosen, time) if is_merged(heads[0], heads[1:]) else {}
    series = {names[chosen[r]]: (names[t], whole(t), whole(chosen[r])) for r, t in clocks.items()}
    return series or None


def _runs(role: Role, column: SignalColumn, series: Series, options: ReadOptions) -> list[Piece]:
    """Cut one signal at its gaps. The pieces' times are on the table's own clock."""
    time_name, times, values = series[0], np.asarray(series[1], float), np.asarray(series[2], float)
    if len(times) != len(values):
        raise RecordError(f"{column.name} has {len(values)} values for {len(times)} times")
    if len(rows := np.flatnonzero(np.isfinite(times) & np.isfinite(values))) < 2:
        raise RecordError(f"{column.name} has no values")
    clock = Timebase(column.name, time_unit_s(time_name), options.fs_hz)
    pieces = list(
        cut_pieces([RowBatch({role: values[rows]}, rows + 1, times[rows])], {role: column}, clock)
    )
    return [replace(each, start_s=each.start_s + times[rows[0]] * clock.unit_s) for each in pieces]


def _between(runs: Sequence[Piece], role: Role, start_s: float, length_s: float) -> Channel:
    """Return a signal at its own rate from `start_s` on, with NaN in its gaps."""
    channel = runs[0].channels[role]
    samples = np.full(round(length_s * channel.fs_hz), np.nan, np.float32)
    for run in runs:
        own, lead = run.channels[role].samples, round((run.start_s - start_s) * channel.fs_hz, 3)
        # Each end is held for up to one sample, so that a slight offset costs no window.
        first, stop = max(math.floor(lead), 0), min(math.ceil(lead) + len(own), len(samples))
        if first < stop:
            samples[first:stop] = np.interp(np.arange(first, stop) - lead, np.arange(len(own)), own)
    return replace(channel, samples=samples)


def series_recording(
    series: Mapping[str, Series], options: ReadOptions, roles: Sequence[Role]
) -> Recording:
    """Line up signals that have their own times. The record starts with the earliest of them."""
    names = list(series)
    chosen = {role: names[at] for role, at in require_channels(names, options, roles).items()}
    columns = {role: SignalColumn(name, split_name(name)[1]) for role, name in chosen.items()}
    runs = {
        role: _runs(role, columns[role], series[name], options) for role, name in chosen.items()
    }
    start_s = min(own[0].start_s for own in runs.values())
    if max(own[0].start_s for own in runs.values()) >= min(
        piece_end_s(own[-1]) for own in runs.values()
    ):
        raise RecordError(
            f"the times of {' and '.join(chosen.values())} do not overlap",
            "Give all the signals their times on one clock.",
        )
    duration_s = round(max(piece_end_s(own[-1]) for own in runs.values()) - start_s, 3)
    limits.check_duration(duration_s)

    def pieces() -> Iterator[Piece]:
        steps = {
            step
            for run in runs[roles[0]]
            for step in range(
                int((run.start_s - start_s) // _STEP_S),
                math.ceil((piece_end_s(run) - start_s) / _STEP_S),
            )
        }
        for at_s in (step * _STEP_S for step in sorted(steps) if step * _STEP_S < duration_s):
            length_s = min(_STEP_S, duration_s - at_s)
            yield Piece(
                at_s, {r: _between(own, r, start_s + at_s, length_s) for r, own in runs.items()}
            )

    return Recording(lambda: checked(pieces(), columns), duration_s)
