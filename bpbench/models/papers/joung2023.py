"""Joung et al. 2023: PPG2BP-Net, one encoder for the PPG now and the PPG at the calibration."""

from typing import Any

import keras
from keras import layers, ops

from bpbench.models.layers import known_pressure, segment_input
from bpbench.segmentation.spec import InputSpec


def _dense(x: Any, units: int) -> Any:
    return layers.ReLU()(layers.BatchNormalization()(layers.Dense(units)(x)))


def _encoder(spec: InputSpec) -> Any:
    x = segment = segment_input(spec, "ppg")
    for filters, kernel in ((32, 7), (64, 5), (128, 5), (256, 3)):
        x = layers.Conv1D(filters, kernel, padding="same")(x)
        x = layers.ReLU()(layers.BatchNormalization()(x))
    return keras.Model(segment, _dense(layers.Dropout(0.3)(layers.GlobalAveragePooling1D()(x)), 8))


def build(spec: InputSpec) -> Any:
    segments, known = [segment_input(spec), segment_input(spec, "calibration_x")], known_pressure()
    now, then = map(_encoder(spec), segments)
    pressures = [_dense(_dense(known[:, at : at + 1], 8), 8) for at in range(2)]
    x = layers.Concatenate()([now, then, ops.abs(now - then), *pressures])
    return keras.Model([*segments, known], layers.Dense(2)(_dense(x, 256)))
