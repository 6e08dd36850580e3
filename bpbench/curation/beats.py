"""The beats of one signal of a record, at the record's own rate."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bpbench.arrays import FS_HZ, WINDOW_SAMPLES, Indices, Samples
from bpbench.curation.blocks import blocks
from bpbench.errors import RecordError
from bpbench.signals.pulses import CYCLE_REACH, find_pulses
from bpbench.signals.qrs import find_complexes
from bpbench.sources.channels import role_of
from bpbench.sources.recording import Piece, Recording


@dataclass(frozen=True)
class DetectedBeats:
    signal: str
    fs_hz: float
    samples: Indices


def _detect(signal: Samples, name: str) -> Indices:
    if role_of(name) in ("ppg", "abp"):
        return find_pulses(signal, np.empty(0, np.int64), CYCLE_REACH).peaks
    return find_complexes(signal).r_peaks


def _interpolate_peaks(signal: Samples, peaks: Indices) -> np.ndarray:
    """Place each peak between samples, at the top of the parabola through it and its neighbours."""
    before, at, after = (signal[np.clip(peaks + step, 0, len(signal) - 1)] for step in (-1, 0, 1))
    with np.errstate(all="ignore"):
        shift = np.nan_to_num((before - after) / (2 * (before - 2 * at + after)))
    return peaks + np.clip(shift, -0.49, 0.49).astype(np.float64)


def find_beats(recording: Recording) -> DetectedBeats:
    """Detect R peaks, or the pulse peaks of a signal that is named as a PPG or a pressure."""
    name, fs_hz = "", 0.0

    def pieces() -> Iterator[Piece]:
        nonlocal name, fs_hz
        for piece in recording.pieces():
            name, fs_hz = name or piece.channels["ecg"].name, fs_hz or piece.channels["ecg"].fs_hz
            yield piece

    positions = [np.empty(0)]
    for block in blocks(pieces(), ["ecg"]):
        peaks = _detect(block.signals["ecg"], name)
        window = peaks // WINDOW_SAMPLES
        peaks = peaks[(window >= block.core.start) & (window < block.core.stop)]
        positions.append(
            _interpolate_peaks(block.signals["ecg"], peaks) + block.first * WINDOW_SAMPLES
        )
    if not fs_hz:
        raise RecordError("the record holds no sample of that signal.", "Choose another --signal.")
    samples = np.round(np.concatenate(positions) * fs_hz / FS_HZ)
    return DetectedBeats(name, fs_hz, np.unique(samples.astype(np.int64)))
