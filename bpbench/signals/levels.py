"""What each 5 s window's sample values say, before any beat is known."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import FS_HZ, FULL_SCALE_COUNT, MISSING_COUNT, WINDOW_SAMPLES, Indices, Samples
from bpbench.signals.jit import kernel, leaf

_CELL = 25
_CELLS = WINDOW_SAMPLES // _CELL
_RAISED = 0.2  # of the range; a diastole comes to rest below this
_TOP_TOLERANCE = 0.015
# A slow diastole is nearly flat by nature, so a floor must be flatter, with a sharper corner.
_FLOOR_TOLERANCE, _FLOOR_CORNER = 0.003, 4
# A cut hides about as much as the wave fell, just before it, in as long as the cut lasts. A floor
# counts only if that is this share of the range. Over longer than 0.25 s, the fall is not steady.
_FALL, _FALL_SAMPLES = 0.04, 31
_SHORTEST_PLATEAU = 9
# A rounded peak takes as long again to fall four tolerances as it spent within one.
_CORNER = 0.33
_EQUAL_TOLERANCE, _FEWEST_EQUAL = 0.008, 8
_LONGEST_EXCURSION = 2 * FS_HZ
# How far inside the range the valid samples beside such a gap may lie: the nearer one at the floor
# and at the top, and the other one, which is on the steep upstroke.
_NEAR_FLOOR, _NEAR_TOP, _FARTHER_END = 0.06, 0.12, 0.4
_MOST_STEPS, _ON_STEP, _RETRY_WINDOWS = 4096, 0.002, 16


@dataclass(frozen=True)
class Levels:
    """One entry per window. `low` and `high` leave out missing samples, and are NaN if all are."""

    low: Samples
    high: Samples
    mean: Samples
    """NaN if any sample is missing."""
    flat_s: Samples
    """The longest still stretch that reaches into the window."""
    raised_flat_s: Samples
    """The longest of those that lie too high in the window's range to be a diastole."""
    clipped_s: Samples
    """The longest sharp-cornered plateau at the window's highest or lowest value."""


@kernel
def _cell_ranges(signal: Samples) -> tuple[Samples, Samples, Samples]:
    """Each cell's lowest and highest valid sample; and each window's, with its sum."""
    cells = signal.reshape(-1, _CELL)
    low, high = np.empty(len(cells), np.float32), np.empty(len(cells), np.float32)
    windows = np.empty((3, len(cells) // _CELLS), np.float32)
    for window in range(windows.shape[1]):
        lowest, highest, total = np.float32(np.inf), np.float32(-np.inf), np.float32(0)
        for cell in range(window * _CELLS, (window + 1) * _CELLS):
            least, most, part = np.float32(np.inf), np.float32(-np.inf), np.float32(0)
            for i in range(_CELL):
                value = cells[np.uint64(cell), i]
                least = value if value < least else least
                most = value if value > most else most
                part += value
            low[np.uint64(cell)], high[np.uint64(cell)] = least, most
            lowest, highest, total = min(lowest, least), max(highest, most), total + part
        if lowest > highest:
            lowest = highest = np.float32(np.nan)
        windows[0, window], windows[1, window], windows[2, window] = lowest, highest, total
    return low, high, windows


@kernel
def _flat_s(
    low: Samples, high: Samples, tolerances: Samples, raised: Samples
) -> tuple[Samples, Samples]:
    """The longest still stretch in each window, and the longest above the level `raised`."""
    longest, above = np.zeros(len(raised), np.float32), np.zeros(len(raised), np.float32)
    first = 0
    while first < len(low):
        least, most, stop = low[first], high[first], first
        tolerance = tolerances[first // _CELLS]
        while stop < len(low) and low[stop] <= high[stop]:
            least, most = min(least, low[stop]), max(most, high[stop])
            if not most - least <= min(tolerance, tolerances[stop // _CELLS]):
                break
            stop += 1
        if stop > first:
            for window in range(first // _CELLS, (stop - 1) // _CELLS + 1):
                length_s = (stop - first) * _CELL / FS_HZ
                longest[window] = max(longest[window], length_s)
                if low[first] > raised[window]:
                    above[window] = max(above[window], length_s)
        first = max(stop, first + 1)
    return longest, above


@leaf
def _quantum(window: Samples) -> float:
    """The smallest step between samples: in 8-bit data, a round peak has a flat top this deep."""
    least = np.float32(np.inf)
    for i in range(len(window) - 1):
        step = abs(window[i + 1] - window[i])
        least = step if 0 < step < least else least
    return least  # type: ignore[return-value]


@leaf
def _widen(
    signal: Samples, start: int, stop: int, level: float, depth: float, room: int
) -> tuple[int, int]:
    """Grow a span by up to `room` samples each way, while it stays within `depth` of `level`."""
    first, last = max(start - room, 0), min(stop + room, len(signal))
    while start > first and abs(signal[np.uint64(start - 1)] - level) <= depth:
        start -= 1
    while stop < last and abs(signal[np.uint64(stop)] - level) <= depth:
        stop += 1
    return start, stop


@kernel
def _plateau_s(
    signal: Samples,
    cell_edge: Samples,
    edge: Samples,
    tolerances: Samples,
    widest_corner: int,
    falls: Samples,
) -> Samples:
    """The longest plateau at each window's `edge` that is entered from at least `falls` away."""
    longest = np.zeros(len(edge), np.float32)
    probes = np.empty(3 * _CELLS + 1, np.int64)
    for window in range(len(edge)):
        level, tolerance, first = edge[window], tolerances[window], window * WINDOW_SAMPLES
        depth, fall = np.float64(tolerance), np.float64(falls[window])  # one `_widen` to compile
        if not tolerance > 0:
            continue
        # Any plateau holds one of every eight or nine samples, and the fourth before or after it.
        count = np.uint64(0)
        for cell in range(window * _CELLS, (window + 1) * _CELLS):
            if abs(cell_edge[np.uint64(cell)] - level) <= tolerance:
                for at in (cell * _CELL + 4, cell * _CELL + 12, cell * _CELL + 20):
                    probes[count] = at
                    count += np.uint64(
                        (abs(signal[np.uint64(at)] - level) <= tolerance)
                        & (
                            (abs(signal[np.uint64(at - 4)] - level) <= tolerance)
                            | (abs(signal[np.uint64(at + 4)] - level) <= tolerance)
                        )
                    )
        stop, quantum = 0, -1.0
        for k in range(count):
            if probes[k] < stop:
                continue
            start, stop = _widen(signal, probes[k], probes[k] + 1, level, depth, WINDOW_SAMPLES)
            width = stop - start
            if width < _SHORTEST_PLATEAU:
                continue
            before = min(width, _FALL_SAMPLES)
            entry, _ = _widen(signal, start, stop, level, fall, before)
            if fall and start - entry == before:
                continue
            left, right = _widen(signal, start, stop, level, 4 * tolerance, width)
            if right - left - width < min(_CORNER * width, widest_corner):
                if quantum < 0:
                    quantum = _quantum(signal[first : first + WINDOW_SAMPLES])
                left, right = _widen(signal, left, right, level, 4 * quantum + tolerance, width)
                if right - left - width < _CORNER * width:
                    longest[window] = max(longest[window], width / FS_HZ)
    return longest


@kernel
def equal_tops(signal: Samples, low: Samples, high: Samples, peaks: Indices) -> Samples:
    """Of the time that each window spends near its highest value, the share spent at it.

    Round peaks of one height give 0.45, and unequal ones less. Peaks that are cut off give
    nearly 1, however briefly. It is 0 where the top is too short, or too coarse, to tell.
    """
    out = np.zeros(len(high), np.float32)
    k = 0
    for window in range(len(high)):
        start, first = window * WINDOW_SAMPLES, k
        while k < len(peaks) and peaks[k] < start + WINDOW_SAMPLES:
            k += 1
        tolerance = _EQUAL_TOLERANCE * (high[window] - low[window])
        for attempt in range(2):
            at = near = 0
            for peak in peaks[first:k]:
                for value in signal[max(peak - 10, start) : peak + 11]:
                    at += value >= high[window] - tolerance
                    near += value >= high[window] - 5 * tolerance
            out[window] = at / near if at >= _FEWEST_EQUAL else 0
            if attempt or out[window] < 0.5:
                break
            tolerance = max(tolerance, 0.85 * _quantum(signal[start : start + WINDOW_SAMPLES]))
    return out


@kernel
def _count_excursions(
    signal: Samples, low: Samples, high: Samples, windows: Indices, out: Indices
) -> None:
    """Count the gaps of those `windows` whose every gap is at the top, or negated, at the floor."""
    for window in windows:
        span, stop, total, gaps = high[window] - low[window], 0, 0, 0
        for at in range(window * WINDOW_SAMPLES, (window + 1) * WINDOW_SAMPLES):
            if at < stop or not np.isnan(signal[at]):
                continue
            start = stop = at
            while start > 0 and np.isnan(signal[start]):
                start -= 1
            while stop < len(signal) - 1 and np.isnan(signal[stop]):
                stop += 1
            gaps += 1
            for side, edge, nearer in (
                (-1, low[window], _NEAR_FLOOR),
                (1, high[window], _NEAR_TOP),
            ):
                before, after = abs(signal[start] - edge) / span, abs(signal[stop] - edge) / span
                at_edge = (
                    before < _FARTHER_END and after < _FARTHER_END and min(before, after) < nearer
                )
                total += side if at_edge and stop - start < _LONGEST_EXCURSION else 0
        out[window] = total if abs(total) == gaps else 0


def out_of_range(signal: Samples, low: Samples, high: Samples, mean: Samples) -> Indices:
    """Tell where a wave left its converter's range, and so was stored as invalid.

    That makes gaps of under a beat that start and end at the lowest valid value, or at the highest.
    Return −1 or 1 for a window that has only such gaps, if they recur in it or beside it; else 0.
    """
    padded = np.zeros(len(low) + 2, np.int64)
    gaps = padded[1:-1]
    if len(gapped := np.flatnonzero(np.isnan(mean) & (high > low))):
        _count_excursions(signal, low, high, gapped, gaps)
    recur = (abs(gaps) > 1) | (gaps * padded[:-2] > 0) | (gaps * padded[2:] > 0)
    return np.sign(gaps) * recur


@kernel
def live_share(signal: Samples, places: int, length: int, is_pressure: bool) -> float:
    stride, live = len(signal) // places, 0
    for place in range(places if stride >= 2 else 0):
        part = signal[place * stride : place * stride + min(length, stride)]
        low = high = part[0]
        travel = 0.0
        for i in range(1, len(part)):
            low, high = min(low, part[i]), max(high, part[i])
            travel += abs(part[i] - part[i - 1])
        pressure = low > 10 and max(low + 8, 45) < high < 300
        live += travel < 0.15 * (high - low) * (len(part) - 1) and (pressure or not is_pressure)
    return live / places if stride >= 2 else 1.0


def window_levels(signal: Samples, stillness: float, has_diastole: bool = False) -> Levels:
    """Describe whole windows. A still stretch stays within `stillness` of a window's range.

    With `has_diastole`, a floor that the signal sinks to slowly is not taken for clipping.
    """
    cell_low, cell_high, (low, high, total) = _cell_ranges(signal)
    span = high - low
    any_entry = np.zeros_like(span)
    falls = _FALL * span if has_diastole else any_entry
    top = _plateau_s(signal, cell_high, high, _TOP_TOLERANCE * span, FS_HZ, any_entry)
    floor = _plateau_s(signal, cell_low, low, _FLOOR_TOLERANCE * span, _FLOOR_CORNER, falls)
    flat_s, raised_s = _flat_s(cell_low, cell_high, stillness * span, low + _RAISED * span)
    return Levels(low, high, total / WINDOW_SAMPLES, flat_s, raised_s, np.maximum(top, floor))


@leaf
def _to_counts(row: Samples, centre: float, step: float, out: NDArray[np.int16]) -> int:
    """Return how many samples lie over `_ON_STEP` from a whole count."""
    shift, gain, off = np.float32(centre), np.float32(1) / np.float32(step), np.int32(0)
    for i in range(WINDOW_SAMPLES):
        exact = (row[i] - shift) * gain
        count = np.rint(exact)
        out[i] = np.int32(count if count == count else np.float32(MISSING_COUNT))
        off = np.int32(off + np.int32(abs(exact - count) > np.float32(_ON_STEP)))
    return off  # type: ignore[return-value]


@kernel
def quantize(
    signal: Samples, low: Samples, high: Samples, channel: int, out: Annotated[NDArray[np.int16], 3]
) -> tuple[Samples, Samples]:
    """Fill `out[:, channel]`, and return the scale and offset that restore each window.

    Where the samples lie on a converter's steps, those are the counts, which is exact and
    compresses well. Any other window is spread over 16 bits.
    """
    scale, offset = np.empty(len(low), np.float32), np.empty(len(low), np.float32)
    rows, step, misses = signal.reshape(-1, WINDOW_SAMPLES), 1.0, 0
    for window in range(len(low)):
        row, counts, span = rows[window], out[window, channel], high[window] - low[window]
        if not span > 2e-30:
            offset[window], scale[window] = low[window] if span >= 0 else 0, 1
            _to_counts(row, offset[window], scale[window], counts)
            continue
        misses += 1
        # A signal that was resampled never fits, so it is tried only now and then.
        for attempt in range(2 if misses < 4 or misses % _RETRY_WINDOWS == 0 else 0):
            steps = np.rint(span / (_quantum(row) if attempt else step))
            offset[window], scale[window] = low[window], span / steps
            if 1 <= steps <= _MOST_STEPS and not _to_counts(
                row, low[window], scale[window], counts
            ):
                step, misses = scale[window], 0
                break
        if misses:
            offset[window], scale[window] = low[window] + span / 2, span / 2 / FULL_SCALE_COUNT
            _to_counts(row, offset[window], scale[window], counts)
    return scale, offset
