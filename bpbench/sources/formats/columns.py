"""Cuts signals that lie side by side in rows into pieces, with or without a time for each row."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import Indices, Samples
from bpbench.sources import limits
from bpbench.sources.formats.timebase import Floats, Timebase
from bpbench.sources.recording import Channel, Piece, Role, piece_length
from bpbench.sources.units import checked_as_mmhg, is_pressure_unit, scale_for

BATCH_ROWS = 1 << 17
_MAX_STRIDE = 16
_MOST_BRIDGED = 2
_BRIDGED_S: dict[Role, float] = {"ecg": 0.004, "ppg": 0.07, "abp": 0.016}
"""The longest loss that cannot hide or move a beat. An R peak is far narrower than a pulse."""


@dataclass(frozen=True)
class SignalColumn:
    name: str
    units: str


@dataclass(frozen=True)
class RowBatch:
    values: Mapping[Role, NDArray[np.number]]
    lines: Indices
    times: Floats | None = None


def as_samples(values: NDArray[np.number], scale: float = 1.0) -> Samples:
    """Make a float32 copy in which whatever is not finite is missing."""
    with np.errstate(over="ignore", invalid="ignore"):
        samples = np.array(values if scale == 1 else values * scale, np.float32).reshape(-1)
    samples[np.isinf(samples)] = np.nan
    return samples


def scales_of(columns: Mapping[Role, SignalColumn]) -> dict[Role, float]:
    """Raises RecordError if the pressure is in a unit that is none."""
    return {role: scale_for(role, column.name, column.units) for role, column in columns.items()}


def checked(pieces: Iterator[Piece], columns: Mapping[Role, SignalColumn]) -> Iterator[Piece]:
    unstated = "abp" in columns and not is_pressure_unit(columns["abp"].units)
    return checked_as_mmhg(pieces) if unstated else pieces


def cut_pieces(
    batches: Iterable[RowBatch], columns: Mapping[Role, SignalColumn], rate: float | Timebase
) -> Iterator[Piece]:
    scales = scales_of(columns)
    position, last = 0, dict.fromkeys(columns, np.float32(np.nan))
    for batch in batches:
        gaps = []
        if isinstance(rate, Timebase):
            assert batch.times is not None
            gaps = rate.gaps(batch.times, batch.lines)
        fs_hz = rate.fs_hz if isinstance(rate, Timebase) else rate
        limits.check_rate(fs_hz, next(iter(columns.values())).name)
        # Rows that were lost become missing samples, if there are few enough to bridge.
        lost = np.array(
            [at for at, count in gaps if count <= _MOST_BRIDGED for _ in range(count)], int
        )
        gaps = [(at + int((lost <= at).sum()), n) for at, n in gaps if n > _MOST_BRIDGED]
        samples = {}
        for role, values in batch.values.items():
            signal = _fill_slower(as_samples(values, scales[role]), fs_hz)
            signal = np.insert(signal, lost, np.nan) if len(lost) else signal
            _bridge(
                signal, last[role], int(_BRIDGED_S[role] * fs_hz + 1e-6), [at for at, _ in gaps]
            )
            samples[role], last[role] = signal, signal[-1] if len(signal) else last[role]
        row = 0
        for end, missing in [*gaps, (len(batch.lines) + len(lost), 0)]:
            while row < end:
                stop = min(row + piece_length(fs_hz), end)
                channels = {
                    role: Channel(column.name, fs_hz, samples[role][row:stop])
                    for role, column in columns.items()
                }
                yield Piece(position / fs_hz, channels)
                position, row = position + stop - row, stop
            position += missing
            limits.check_duration(position / fs_hz)


def _bridge(samples: Samples, before: np.float32, most: int, gaps: list[int]) -> None:
    """Join the neighbours of up to `most` missing samples by a line, but never across a gap."""
    if not (missing := np.isnan(samples)).any():
        return
    padded = np.r_[before, samples, np.nan]
    first, stop = np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2).T
    is_short = stop - first <= min(most, _MOST_BRIDGED)
    is_short &= np.searchsorted(gaps, first) == np.searchsorted(gaps, stop, "right")
    first, stop = first[is_short], stop[is_short]
    for at in (first, stop - 1):
        share = (at - first + 1) / (stop - first + 1)
        samples[at] = padded[first] + share * (padded[stop + 1] - padded[first])


def _fill_slower(samples: Samples, fs_hz: float) -> Samples:
    """A signal slower than the rows has a value in every k-th of them. Join only those."""
    known = samples == samples
    if not 50 < np.count_nonzero(known) <= len(samples) // 2 + 1:
        return samples
    valid = np.flatnonzero(known)
    steps = np.diff(valid)
    stride = int(np.median(steps))
    slow_enough = 1 < stride <= min(_MAX_STRIDE, fs_hz / limits.MIN_FS_HZ)
    if slow_enough and np.mean(steps == stride) > 0.95:
        left = valid[:-1][steps == stride]
        rise = (samples[left + stride] - samples[left]) / np.float32(stride)
        for offset in range(1, stride):
            samples[left + offset] = samples[left] + rise * np.float32(offset)
    return samples
