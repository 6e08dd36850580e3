"""Where segments lie. Positions are samples at 125 Hz, along rows of 5 s windows."""

from typing import NamedTuple

import numpy as np

from bpbench.arrays import FS_HZ, WINDOW_SAMPLES, Indices, Mask, Samples
from bpbench.segmentation.spec import InputSpec

_LONGEST_CYCLE = 3 * FS_HZ


class Stretches(NamedTuple):
    """For each row, the samples of the unbroken run of kept windows that holds it."""

    start: Indices
    stop: Indices
    """Equal to `start` for a row that is not kept."""


class Spans(NamedTuple):
    start: Indices
    stop: Indices
    middle: Indices
    """A beat pair's second R peak."""
    row: Indices
    """The window that the segment answers for."""


def kept_stretches(key: Indices, kept: Mask) -> Stretches:
    follows = np.zeros(len(key) + 1, bool)
    follows[1:-1] = kept[1:] & kept[:-1] & (np.diff(key) == 1)
    edges = np.flatnonzero(~follows)
    run = np.cumsum(~follows[:-1]) - 1
    start, stop = edges[run] * WINDOW_SAMPLES, edges[run + 1] * WINDOW_SAMPLES
    return Stretches(start, np.where(kept, stop, start))


def beat_pairs(r_peaks: Indices, stretches: Stretches) -> Spans:
    """Every two successive cycles, R peak to R peak, that lie in one stretch."""
    start, middle, stop = r_peaks[:-2], r_peaks[1:-1], r_peaks[2:] + 1
    row = (start + stop) // 2 // WINDOW_SAMPLES
    whole = (start >= stretches.start[row]) & (stop <= stretches.stop[row])
    whole &= np.maximum(middle - start, stop - 1 - middle) <= _LONGEST_CYCLE
    return Spans(start[whole], stop[whole], middle[whole], row[whole])


def _covers(rows: Indices, stretches: Stretches, length: int) -> Spans:
    low, high = stretches.start[rows], stretches.stop[rows]
    centred = rows * WINDOW_SAMPLES + (WINDOW_SAMPLES - length) // 2
    start = np.maximum(np.minimum(centred, high - length), low)
    return Spans(start, np.minimum(start + length, high), start, rows)


def _tiles(rows: Indices, stretches: Stretches, length: int) -> Spans:
    """Windows laid end to end from each stretch's start, and centred in one of `rows`."""
    low, high = stretches.start[rows, None], stretches.stop[rows, None]
    first = np.maximum(-((low + length // 2 - rows[:, None] * WINDOW_SAMPLES) // length), 0)
    start = low + (first + np.arange(WINDOW_SAMPLES // length + 1)) * length
    row = (start + length // 2) // WINDOW_SAMPLES
    whole = (row == rows[:, None]) & (start + length <= high)
    return Spans(start[whole], start[whole] + length, start[whole], row[whole])


def cycles_s(spans: Spans, spec: InputSpec, hr_bpm: Samples) -> Samples:
    """(n, 2): a beat pair's two RR intervals, or a window's mean one twice."""
    cycles = [60 / hr_bpm] * 2
    if spec.mode == "beatpair":
        cycles = [(spans.middle - spans.start) / FS_HZ, (spans.stop - 1 - spans.middle) / FS_HZ]
    return np.stack(cycles, axis=1).astype(np.float32)


def reach_rows(spec: InputSpec) -> int:
    """How many windows a segment can reach beyond the one that it answers for."""
    length = 2 * _LONGEST_CYCLE if spec.mode == "beatpair" else spec.window_samples
    return -(-length // WINDOW_SAMPLES)


def plan_spans(spec: InputSpec, stretches: Stretches, r_peaks: Indices, rows: Indices) -> Spans:
    """The segments that answer for `rows`, which are kept and ascending."""
    if spec.mode == "window":
        return (_covers if spec.covers else _tiles)(rows, stretches, spec.window_samples)
    near = np.array([rows[0] - reach_rows(spec), rows[-1] + 1 + reach_rows(spec)])
    first, stop = r_peaks.searchsorted(near * WINDOW_SAMPLES)
    pairs = beat_pairs(r_peaks[first:stop], stretches)
    first, stop = pairs.row.searchsorted([rows[0], rows[-1] + 1])
    return Spans(*(column[first:stop] for column in pairs))
