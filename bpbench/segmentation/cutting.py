"""Turns spans of ECG and PPG into a model's input. Training and `predict` both come here."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import FS_HZ, FULL_SCALE_COUNT, Indices, Samples
from bpbench.segmentation.spec import Band, InputSpec
from bpbench.signals.butterworth import NO_FILTER, Sections, butterworth
from bpbench.signals.jit import kernel

Counts = NDArray[np.int16]


@lru_cache(maxsize=16)
def _sections(band: Band | None) -> Sections:
    return butterworth(band.order, band.low_hz, band.high_hz) if band else NO_FILTER


def filters_for(spec: InputSpec) -> list[Sections]:
    """Each signal's own filter; and one against aliasing, if a window is read below 125 Hz."""
    rate = spec.length / spec.window_samples * FS_HZ if spec.mode == "window" else FS_HZ
    guard = _sections(Band(high_hz=0.42 * rate, order=4) if rate < 0.9 * FS_HZ else None)
    return [np.concatenate([_sections(spec.filters.get(name)), guard]) for name in spec.signals]


@kernel
def _stretch(source: Samples, step: float, out: Samples) -> None:
    """Interpolate linearly, in fixed point so that the loop has no conversions to wait for."""
    stride, last = np.uint64(step * 2**24 + 0.5), np.uint64(len(source) - 1)
    for i in range(len(out)):
        position = np.uint64(i) * stride
        at = min(position >> np.uint64(24), last)
        fraction = np.float32(np.int32(position & np.uint64(2**24 - 1))) * np.float32(2**-24)
        out[i] = source[at] + fraction * (source[min(at + np.uint64(1), last)] - source[at])


@kernel
def _read(signal: Samples, starts: Indices, stops: Indices, span: int, out: Samples) -> None:
    """`span` is a window's samples; 0 stretches a beat pair to fit, and −1 pads with NaN."""
    length = out.shape[1]
    mirrored = np.empty(max(span, 0), np.float32)
    for k in range(len(starts)):
        source, row = signal[starts[k] : stops[k]], out[k]
        count = len(source)
        if count < span:
            for i in range(span):
                phase = (i - (span - count) // 2) % (2 * count - 2)
                mirrored[i] = source[min(phase, 2 * count - 2 - phase)]
            source = mirrored
        if span < 0 or span == length:
            for i in range(min(len(source), length)):
                row[i] = source[i]
            row[len(source) :] = np.nan
        else:
            _stretch(source, span / length if span else (count - 1) / (length - 1), row)


def read_spans(signal: Samples, starts: Indices, stops: Indices, spec: InputSpec) -> Samples:
    """One signal's segments as (n, length), unscaled. NaN marks padding."""
    span = spec.window_samples if spec.mode == "window" else 0 if spec.fit == "interpolate" else -1
    out = np.empty((len(starts), spec.length), np.float32)
    _read(signal, starts, stops, span if spec.mirror else -1, out)
    return out


@kernel
def _to_counts(rows: Samples, centre: Samples, gain: Samples, out: Counts) -> None:
    for k in range(len(rows)):
        row, counts, shift, factor = rows[k], out[k], centre[k], gain[k]
        for i in range(len(row)):
            count = np.rint((row[i] - shift) * factor)
            counts[i] = np.int32(count if count == count else np.float32(0))


def _scale(rows: Samples, spec: InputSpec, out: Counts) -> Samples:
    """Fill `out`, and return what one count is worth in each row."""
    rows = np.nan_to_num(rows) if spec.fit == "pad-then-scale" else rows
    low, high = np.fmin.reduce(rows, axis=1), np.fmax.reduce(rows, axis=1)
    centre, unit = np.zeros_like(low), np.ones_like(low)
    if spec.scale == "minmax":
        centre, unit = (low + high) / 2, (high - low) / 2
    elif spec.scale == "zscore":
        padded = not spec.mirror or (spec.mode == "beatpair" and spec.fit == "pad")
        centre = (np.nanmean if padded else np.mean)(rows, axis=1)
        unit = (np.nanstd if padded else np.std)(rows, axis=1)
    largest = np.maximum(high - centre, centre - low)
    flat = (largest < 1e-30) | (unit < 1e-30)
    largest[flat], unit[flat] = np.inf, 1
    _to_counts(rows, centre, FULL_SCALE_COUNT / largest, out)
    return np.where(flat, 0, largest / unit / FULL_SCALE_COUNT)


@kernel
def _interleave(first: Counts, second: Counts, out: Counts) -> None:
    for i in range(len(first)):
        out[2 * i], out[2 * i + 1] = first[i], second[i]


def cut(
    signals: Samples, starts: Indices, stops: Indices, spec: InputSpec
) -> tuple[Counts, Samples]:
    """Cut filtered signals into (n, length, signals) counts, and their (n, signals) scales."""
    planes = np.empty((len(signals), len(starts), spec.length), np.int16)
    scales = [
        _scale(read_spans(signal, starts, stops, spec), spec, plane)
        for signal, plane in zip(signals, planes, strict=True)
    ]
    counts = planes.reshape(len(starts), spec.length, len(signals))
    if len(signals) == 2:
        counts = np.empty_like(counts)
        _interleave(planes[0].ravel(), planes[1].ravel(), counts.ravel())
    return counts, np.stack(scales, axis=1).astype(np.float32)
