"""Schlesinger et al. 2020, in outline: a Siamese AlexNet on spectrograms of 30 s of PPG."""

from typing import Any

import keras
import numpy as np
from keras import layers, ops

from bpbench.models.layers import known_pressure, registered, segment_input
from bpbench.segmentation.spec import InputSpec

_FRAME, _HOP, _BINS = 240, 12, 60
"""At 40 Hz: frames of 6 s that overlap by 95 %, and the bins under 10 Hz."""
_CONVS = ((32, 5, True), (64, 3, True), (128, 3, False), (128, 3, False), (256, 3, True))
"""Filters, kernel, and whether it is pooled."""


@registered
class SlidingSpectrogram(layers.Layer):
    """Log power, as (n, frames, bins, 1)."""

    def call(self, x: Any) -> Any:
        basis = np.fft.rfft(np.diag(np.hamming(_FRAME)))[:, None, :_BINS]
        real, imaginary = (ops.conv(x, p.astype("float32"), _HOP) for p in (basis.real, basis.imag))
        return ops.expand_dims(ops.log10(ops.square(real) + ops.square(imaginary) + 1e-3), -1)


def _encoder(spec: InputSpec) -> Any:
    segment = segment_input(spec, "ppg")
    x = SlidingSpectrogram()(segment)
    for filters, kernel, pooled in _CONVS:
        x = layers.Conv2D(filters, kernel, padding="same")(x)
        x = layers.ReLU()(layers.BatchNormalization()(x))
        x = layers.MaxPooling2D(2)(x) if pooled else x
    x = layers.Flatten()(x)
    for units in (512, 128):
        x = layers.Dense(units, activation="relu")(layers.Dropout(0.5)(x))
    return keras.Model(segment, x)


def build(spec: InputSpec) -> Any:
    segments, known = [segment_input(spec), segment_input(spec, "calibration_x")], known_pressure()
    now, then = map(_encoder(spec), segments)
    change = layers.Dense(2)(layers.ReLU()(now - then))
    return keras.Model([*segments, known], known[:, :2] + change)
