"""Signals of one length that are already arrays, or can be sliced like them."""

from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from bpbench.errors import RecordError
from bpbench.sources import limits
from bpbench.sources.channels import choose_channels, require_channels
from bpbench.sources.formats.columns import (
    BATCH_ROWS,
    RowBatch,
    SignalColumn,
    checked,
    cut_pieces,
    scales_of,
)
from bpbench.sources.formats.timebase import NO_RATE_FIX, Timebase, time_column, time_unit_s
from bpbench.sources.recording import Piece, ReadOptions, Recording, Role
from bpbench.sources.units import split_name

UCI_ORDER = ["PPG", "ABP", "II"]


class Vector(Protocol):
    def __len__(self) -> int: ...

    def __getitem__(self, part: slice, /) -> Any: ...


def unnamed_signals(name: str, count: int, options: ReadOptions) -> list[str]:
    """Name the signals of a bare matrix: by number for `--signals`, or else as UCI orders them."""
    numbers = [str(number + 1) for number in range(count)]
    if choose_channels(numbers, options):
        return numbers
    if count != len(UCI_ORDER):
        raise RecordError(
            f"{name} holds {count} signals with no names, where UCI's layout has 3",
            "If it is whole, number them with --signals ecg=1,ppg=2,abp=3.",
        )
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
    chosen = require_channels(names, options, roles)
    columns = {role: SignalColumn(names[i], split_name(names[i])[1]) for role, i in chosen.items()}
    scales_of(columns)
    lengths = {len(signals[index]) for index in chosen.values()}
    if len(lengths) > 1:
        raise RecordError(
            f"the signals in {name} differ in length: "
            + ", ".join(f"{names[i]} has {len(signals[i])}" for i in chosen.values()),
            "Resample them to one rate, or save them as WFDB or EDF.",
        )
    length = lengths.pop()
    time = time_column(names)
    if time in chosen.values() or (time is not None and len(signals[time]) != length):
        time = None
    if time is None:
        if options.fs_hz is None:
            raise RecordError(f"{name} states no sampling rate", NO_RATE_FIX)
        limits.check_rate(options.fs_hz, name)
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

    return Recording(pieces, duration_s=length / given_hz if given_hz else None)
