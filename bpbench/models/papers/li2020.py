"""Li et al. 2020, in outline: seven features of each beat, through residual LSTMs."""

from typing import Any

import keras
import numpy as np
from keras import layers
from scipy.signal import find_peaks

from bpbench.arrays import FS_HZ, Samples
from bpbench.models.layers import standardised
from bpbench.models.protocol import Inputs
from bpbench.models.pulse_features import describe_pulses
from bpbench.segmentation.spec import InputSpec

_BEATS = 8
_FEATURES = 7


def beat_features(inputs: Inputs, most: int) -> list[Samples]:
    """Return (beats, 7) features for each window of ECG and PPG, of up to `most` middle beats."""
    rows, r_peaks, cycles = [], [], []
    for row, (ecg, rr_s) in enumerate(zip(inputs.x[:, :, 0], inputs.rr_s[:, 0], strict=True)):
        swing = np.abs(ecg - ecg.mean())
        peaks, _ = find_peaks(swing, 0.3 * swing.max(), distance=np.fmax(0.6 * rr_s * FS_HZ, 1))
        # A beat's pulse runs on into the next cycle.
        rows += [row] * len(peaks[:-2])
        r_peaks += list(peaks[:-2])
        cycles += list(np.diff(peaks[:-1]))
    owner = np.array(rows, np.int64)
    pulses = describe_pulses(inputs.x[:, :, 1], owner, np.array(r_peaks), np.array(cycles))
    beats = np.column_stack(
        [
            pulses.steepest_s,
            pulses.hr_bpm,
            pulses.reflection,
            pulses.inflection_s - pulses.foot_s,
            pulses.peak_s - pulses.foot_s,
            pulses.areas[:, :3].sum(axis=1),
            pulses.areas[:, 3],
        ]
    )
    usable = np.isfinite(beats).all(axis=1)
    counts = np.bincount(owner[usable], minlength=len(inputs.x))
    by_window = np.split(beats[usable], np.cumsum(counts)[:-1])
    return [
        window_beats[max(len(window_beats) - most, 0) // 2 :][:most] for window_beats in by_window
    ]


def features(inputs: Inputs) -> Samples:
    """Return the features of eight beats of each window, repeating beats if it has fewer."""
    sequences = np.full((len(inputs.x), _BEATS, _FEATURES), np.nan, np.float32)
    for row, beats in enumerate(beat_features(inputs, _BEATS)):
        if len(beats):
            sequences[row] = np.resize(beats, (_BEATS, _FEATURES))
    return sequences


def build(spec: InputSpec) -> Any:
    beats = keras.Input((_BEATS, _FEATURES), name="x")
    x = standardised(beats)
    x = layers.Bidirectional(layers.LSTM(64, return_sequences=True))(x)
    for _ in range(3):
        x = layers.Add()([x, layers.LSTM(128, return_sequences=True)(x)])
    last = layers.Flatten()(layers.Cropping1D((_BEATS - 1, 0))(x))
    return keras.Model(beats, layers.Dense(2)(last))
