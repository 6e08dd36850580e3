"""Signals that are already arrays, or can be sliced like them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

import numpy as np

from bpbench.errors import RecordError
from bpbench.sources import limits
from bpbench.sources.channels import (
    choose_channels,
    missing_signal,
    require_channels,
)
from bpbench.sources.formats.columns import (
    BATCH_ROWS,
    RowBatch,
    SignalColumn,
    as_samples,
    checked,
    cut_pieces,
    scales_of,
)
from bpbench.sources.formats.table_shapes import (
    HEAD_ROWS,
    Vector,
    check_untimed,
    series_of,
    series_recording,
)
from bpbench.sources.formats.timebase import NO_RATE_FIX, Timebase, time_column, time_unit_s, unix_s
from bpbench.sources.recording import (
    Channel,
    Piece,
    ReadOptions,
    Recording,
    Role,
    piece_length,
)
from bpbench.sources.units import split_name

UCI_ORDER = ["PPG", "ABP", "II"]
WINDOWS_FIX = (
    "Data that is already divided into windows is not read: save each recording as continuous "
    "signals."
)
_MOST_LIKELY_SIGNALS = 8


def numbered_signals(name: str, count: int, options: ReadOptions) -> list[str]:
    """Name the signals of a bare matrix by number, if `--signals` says which is which."""
    numbers = [str(number + 1) for number in range(count)]
    if choose_channels(numbers, options):
        return numbers
    named = ",".join(f"{role}=N" for role in options.roles)
    fix = f"Say which signal is which with --signals {named}, where each N is from 1 to {count}."
    if count < len(options.roles):
        fix = "Curating needs an ECG, a PPG and an arterial pressure in one file, unless you give "
        fix += "--inputs ppg or --labels FILE. "
        fix += "For `beats` or `predict`, name a signal by its number, from 1."
    elif count > _MOST_LIKELY_SIGNALS:
        fix = f"{WINDOWS_FIX} If they are signals: {fix}"
    what = "1 signal with no name" if count == 1 else f"{count} signals with no names"
    raise missing_signal(f"{name} holds {what}", fix, count == 1)


def unnamed_signals(name: str, count: int, options: ReadOptions) -> list[str]:
    """As `numbered_signals`, but three that are not numbered are in UCI's order."""
    if count != len(UCI_ORDER) or choose_channels(["1", "2", "3"], options):
        return numbered_signals(name, count, options)
    if options.fs_hz is None:
        raise RecordError(
            f"{name} has three signals with no names and no sampling rate, as UCI's files do: "
            "give --db uci, or --fs",
            "They are then read as PPG, ABP and ECG, unless --signals numbers them.",
        )
    return UCI_ORDER


def matrix_recording(
    name: str,
    names: list[str],
    signals: Sequence[Vector],
    options: ReadOptions,
    roles: Sequence[Role],
) -> Recording:
    if series := series_of(names, signals, options):
        return series_recording(series, options, roles)
    chosen = require_channels(names, options, roles)
    columns = {role: SignalColumn(names[i], split_name(names[i])[1]) for role, i in chosen.items()}
    scales_of(columns)
    lengths = {len(signals[index]) for index in chosen.values()}
    if len(lengths) > 1:
        raise RecordError(
            f"the signals in {name} differ in length: "
            + ", ".join(f"{names[i]} has {len(signals[i])}" for i in chosen.values()),
            "Give each signal's sampling rate, resample them all to one rate, or save them as "
            "WFDB or EDF.",
        )
    length = lengths.pop()
    time = time_column(names)
    if time in chosen.values() or (time is not None and len(signals[time]) != length):
        time = None
    if time is None:
        others = {}
        for at in set(range(len(names))) - {*choose_channels(names, options).values()}:
            with suppress(RecordError, ValueError):
                others[names[at]] = np.asarray(signals[at][0:HEAD_ROWS], float)
        check_untimed(name, options.fs_hz, others)
        limits.check_rate(options.fs_hz or 0, name)
    limits.check_duration(length / (options.fs_hz or limits.MIN_FS_HZ))

    def batches() -> Iterator[RowBatch]:
        for start in range(0, length, BATCH_ROWS):
            part = slice(start, min(start + BATCH_ROWS, length))
            yield RowBatch(
                {role: signals[index][part] for role, index in chosen.items()},
                np.arange(part.start, part.stop) + 1,
                None if time is None else np.asarray(signals[time][part], float),
            )

    given_hz = options.fs_hz if time is None else None

    def pieces() -> Iterator[Piece]:
        rate = given_hz or Timebase(name, time_unit_s(names[time or 0]), options.fs_hz)
        return checked(cut_pieces(batches(), columns, rate), columns)

    first_s = None if time is None or not length else unix_s(float(signals[time][0:1][0]))
    return Recording(pieces, length / given_hz if given_hz else None, start_unix_s=first_s)


def mixed_rate_recording(
    name: str,
    names: list[str],
    signals: Sequence[Vector],
    options: ReadOptions,
    stated_hz: Mapping[Role, float | None],
) -> Recording:
    """Signals that start together, each at its own rate."""
    chosen = require_channels(names, options, list(stated_hz))
    columns = {role: SignalColumn(names[i], split_name(names[i])[1]) for role, i in chosen.items()}
    scales, rates = scales_of(columns), dict[Role, float]()
    for role, index in chosen.items():
        if not (fs_hz := stated_hz[role] or options.fs_hz):
            raise RecordError(f"{name} states no sampling rate for {names[index]}", NO_RATE_FIX)
        limits.check_rate(fs_hz, names[index])
        rates[role] = fs_hz
    lasts_s = {role: len(signals[index]) / rates[role] for role, index in chosen.items()}
    duration_s, fastest = min(lasts_s.values()), max(rates.values())
    limits.check_duration(duration_s)
    if max(lasts_s.values()) > duration_s + 1:
        raise RecordError(
            f"the signals in {name} differ in length: "
            + ", ".join(f"{columns[role].name} lasts {s:g} s" for role, s in lasts_s.items()),
            "Check their rates, and cut them to the time that they share.",
        )
    step_s = int(piece_length(fastest) / fastest)

    def channel(role: Role, start_s: int) -> Channel:
        part = slice(round(start_s * rates[role]), round((start_s + step_s) * rates[role]))
        samples = as_samples(signals[chosen[role]][part], scales[role])
        return Channel(columns[role].name, rates[role], samples)

    def pieces() -> Iterator[Piece]:
        for start_s in range(0, math.ceil(duration_s), step_s):
            yield Piece(start_s, {role: channel(role, start_s) for role in chosen})

    return Recording(lambda: checked(pieces(), columns), duration_s)
