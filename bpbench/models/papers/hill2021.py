"""Hill et al. 2021: a V-Net that corrects the PPG, stretched to the last cuff reading."""

from typing import Any

import keras
import numpy as np
from keras import layers, ops
from scipy.signal import find_peaks

from bpbench.arrays import Samples
from bpbench.models.layers import known_pressure, segment_input, signal, standardised
from bpbench.models.protocol import Inputs
from bpbench.models.pulse_features import r_peaks_of
from bpbench.segmentation.spec import InputSpec

_FS_HZ = 100
_LEVELS = ((16, 1), (32, 2), (64, 3), (128, 3))
"""Width and convolutions."""


def features(inputs: Inputs) -> Samples:
    """The time since the reading, the heart rate, and the log and the SD of the pulse's delay."""
    assert inputs.calibration
    delays = np.full((len(inputs.x), 2), np.nan)
    for row, (ecg, ppg) in enumerate(inputs.x.transpose(0, 2, 1)):
        apart = max(0.6 * inputs.rr_s[row, 0] * _FS_HZ, 1)
        peaks, r_peaks = find_peaks(ppg, distance=apart)[0], r_peaks_of(ecg)
        # The first peak that comes at least 0.1 s after each R peak.
        delay_s = (np.append(peaks, np.inf)[peaks.searchsorted(r_peaks + 10)] - r_peaks) / _FS_HZ
        if len(delay_s := delay_s[delay_s <= 1]):
            delays[row] = np.log(np.median(delay_s)), delay_s.std()
    return np.column_stack([np.log1p(inputs.calibration.since_s), inputs.hr_bpm, delays])


def _conv(x: Any, width: int, stride: int = 1, padding: str = "same") -> Any:
    start = keras.initializers.Constant(0.01)
    return layers.Conv1D(width, 5, stride, padding, bias_initializer=start)(x)


def _norm(x: Any) -> Any:
    return layers.BatchNormalization(epsilon=0.2)(x)


def _activated(x: Any) -> Any:
    return layers.ReLU()(_norm(x))


def _level(x: Any, shortcut: Any, convs: int, extra_norm: bool = False) -> Any:
    for number in range(1, convs + 1):
        x = _conv(x, shortcut.shape[-1])
        if number == convs:
            x = layers.Add()([_norm(x) if extra_norm else x, shortcut])
        x = layers.SpatialDropout1D(0.2)(_activated(x))
    return x


def build(spec: InputSpec) -> Any:
    segment, known, made = segment_input(spec), known_pressure(), keras.Input((4,), name="features")
    repeated = layers.RepeatVector(spec.length)(layers.Concatenate()([known, standardised(made)]))
    x = layers.Concatenate()([standardised(segment), repeated])
    x = layers.Concatenate(1)([x[:, :1], x[:, :1], x, x[:, -1:], x[:, -1:]])
    x, skips = _activated(_conv(x, 16, padding="valid")), []
    for width, convs in _LEVELS:
        skips.append(_level(x, x, convs))
        x = _activated(_conv(skips[-1], 2 * width, 2))
    x = _level(x, x, 3)
    for skip, (width, convs) in zip(skips[::-1], _LEVELS[::-1], strict=True):
        up = _activated(layers.Conv1DTranspose(width, 5, 2, "same")(x))
        x = _level(layers.Concatenate()([up, skip]), _norm(up), convs, extra_norm=convs == 1)
    sbp, dbp = (ops.expand_dims(known[:, at : at + 1], 1) for at in range(2))
    stretched = dbp + (sbp - dbp) * (signal(segment, spec, "ppg") + 1) / 2
    return keras.Model([segment, known, made], stretched + layers.Conv1D(1, 1)(x))
