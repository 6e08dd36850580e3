"""Cuts a recording's pieces into blocks of whole windows at 125 Hz.

Blocks lie on the record's own grid, so the result does not depend on how a file is laid out.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bpbench.arrays import FS_HZ, WINDOW_S, WINDOW_SAMPLES, Samples
from bpbench.signals.fir import correlate, gaussian_slope
from bpbench.signals.neighbours import REACH
from bpbench.signals.resample import reach, resample
from bpbench.sources.recording import Piece, Role, piece_end_s

BLOCK_WINDOWS = 720
MARGIN_WINDOWS = REACH
_SLACK_S = 1.0  # more than a resampling filter reaches
_CYCLES = slice(round(0.3 * FS_HZ), 2 * FS_HZ)


@dataclass(frozen=True)
class Block:
    first: int
    """The index in the record of the first window in `signals`."""
    core: slice
    """The windows that belong to this block. The others are a margin, for context."""
    signals: dict[Role, Samples]
    ceiling: Samples | None = None
    """Where the pressure's converter ends, in each window."""


def _contiguous_runs(
    pieces: Sequence[Piece], role: Role
) -> Iterator[tuple[float, float, list[Samples]]]:
    """Group pieces that follow each other at one rate, as (start_s, fs_hz, samples)."""
    start_s = fs_hz = end_s = 0.0
    parts: list[Samples] = []
    for piece in pieces:
        if (channel := piece.channels.get(role)) is None:
            continue
        if not parts or channel.fs_hz != fs_hz or abs(piece.start_s - end_s) * fs_hz > 0.5:
            if parts:
                yield start_s, fs_hz, parts
            start_s, fs_hz, parts = piece.start_s, channel.fs_hz, []
        parts.append(channel.samples)
        end_s = piece.start_s + len(channel.samples) / fs_hz
    if parts:
        yield start_s, fs_hz, parts


def _copy(parts: list[Samples], at: int, out: Samples) -> None:
    """Lay `parts` end to end into `out`, from index `at`, which may lie outside it."""
    for part in parts:
        start, stop = max(at, 0), min(at + len(part), len(out))
        if start < stop:
            out[start:stop] = part[start - at : stop - at]
        at += len(part)


def signal_at(pieces: Sequence[Piece], role: Role, first: int, count: int) -> Samples:
    """Samples `first` to `first + count` of the record at 125 Hz; NaN where no piece has them."""
    out, filled = np.empty(count, np.float32), 0
    for start_s, fs_hz, parts in _contiguous_runs(pieces, role):
        origin, step = start_s * FS_HZ - first, fs_hz / FS_HZ
        origin, length = round(origin) if step == 1 else origin, sum(map(len, parts))
        start = max(math.ceil(origin - 1e-6), 0)
        stop = min(math.ceil(origin + length / step - 1e-6), count)
        if start >= stop:
            continue
        out[filled:start], filled = np.nan, max(filled, stop)
        if step == 1:
            _copy(parts, round(origin), out)
        else:
            low = max(math.floor((start - origin) * step) - reach(step), 0)
            high = min(math.ceil((stop - origin) * step) + reach(step), length)
            native = np.empty(high - low, np.float32)
            _copy(parts, -low, native)
            out[start:stop] = resample(native, (start - origin) * step - low, step, stop - start)
    out[filled:] = np.nan
    return out


def _block(pieces: list[Piece], start: int, roles: Sequence[Role]) -> Block | None:
    stop = start + BLOCK_WINDOWS
    inside = [
        p for p in pieces if p.start_s < stop * WINDOW_S and piece_end_s(p) > start * WINDOW_S
    ]
    if not inside:
        return None
    start = max(start, int(inside[0].start_s // WINDOW_S))
    stop = min(stop, math.ceil(piece_end_s(inside[-1]) / WINDOW_S - 1e-9))
    first = max(start - MARGIN_WINDOWS, int(pieces[0].start_s // WINDOW_S) - 2, 0)
    last = min(stop + MARGIN_WINDOWS, math.ceil(piece_end_s(pieces[-1]) / WINDOW_S - 1e-9) + 2)
    span = first * WINDOW_SAMPLES, (last - first) * WINDOW_SAMPLES
    signals = {role: signal_at(pieces, role, *span) for role in roles}
    ceiling = np.full(last - first, np.inf, np.float32)
    for piece in pieces if "abp" in roles else ():
        ceiling[max(round(piece.start_s / WINDOW_S) - first, 0) :] = piece.channels["abp"].ceiling
    return Block(first, slice(start - first, stop - first), signals, ceiling)


def blocks(pieces: Iterable[Piece], roles: Sequence[Role]) -> Iterator[Block]:
    """Yield every block that holds a sample, keeping only the pieces that the next one needs."""
    source = iter(pieces)
    buffered: list[Piece] = []
    start, margin_s = 0, MARGIN_WINDOWS * WINDOW_S + _SLACK_S
    while True:
        while (
            not buffered
            or piece_end_s(buffered[-1]) < (start + BLOCK_WINDOWS) * WINDOW_S + margin_s
        ):
            if (piece := next(source, None)) is None:
                break
            buffered.append(piece)
        if not buffered:
            return
        if block := _block(buffered, start, roles):
            yield block
        start += BLOCK_WINDOWS
        buffered = [piece for piece in buffered if piece_end_s(piece) > start * WINDOW_S - margin_s]
        if buffered:
            start = max(
                start, int(buffered[0].start_s // WINDOW_S) // BLOCK_WINDOWS * BLOCK_WINDOWS
            )


def _whole_beats(ppg: Samples) -> int:
    """Return the longest stretch of a short PPG, in samples, that holds a whole number of beats."""
    slope = np.maximum(correlate(np.nan_to_num(ppg), gaussian_slope(2.5)), 0).astype(np.float64)
    slope -= slope.mean()
    likeness = np.correlate(slope, slope, "full")[len(slope) - 1 :]
    near = _CYCLES.start + int(likeness[_CYCLES].argmax())
    # That sum favours short lags, since more of the signal overlaps at them.
    lags = [lag for lag in range(near - 4, near + 5) if lag < len(ppg) - 1]
    cycle = min(lags, key=lambda lag: np.square(slope[lag:] - slope[:-lag]).mean())
    return (len(ppg) - 1) // cycle * cycle


def fill_window(block: Block, duration_s: float) -> None:
    """Lengthen a recording that is shorter than one window, by repeating its whole beats.

    Their drift is taken out, so that each repeat starts where the one before it ended.
    """
    length = int(duration_s * FS_HZ + 1e-6)
    repeated = _whole_beats(block.signals["ppg"][:length])
    for signal in block.signals.values():
        last = signal[length - repeated - 1 : length]
        level = last + np.linspace(last[-1] - last[0], 0, len(last))
        signal[length:WINDOW_SAMPLES] = np.resize(level[1:], WINDOW_SAMPLES - length)
