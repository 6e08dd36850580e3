"""Kamanditya et al. 2024: a convolutional branch for each signal, an LSTM and the RR intervals."""

from typing import Any

import keras
from keras import layers

from bpbench.models.layers import segment_input, signal
from bpbench.segmentation.spec import InputSpec

_FILTERS_AND_KERNELS = ((64, 2), (32, 4), (16, 6), (16, 4))


def _branch(x: Any) -> Any:
    for filters, kernel in _FILTERS_AND_KERNELS:
        x = layers.Conv1D(filters, kernel, strides=2)(x)
        x = layers.ELU()(layers.BatchNormalization()(x))
    return layers.MaxPooling1D(2)(x)


def build(spec: InputSpec, lstm: bool, rr: bool) -> Any:
    inputs = [segment_input(spec)]
    x = layers.Concatenate()([_branch(signal(inputs[0], spec, name)) for name in ("ppg", "ecg")])
    x = layers.BatchNormalization()(x)
    # Five steps: unrolled, they cost less than a loop's bookkeeping.
    x = layers.LSTM(32, unroll=True)(x) if lstm else layers.Flatten()(x)
    if rr:
        inputs.append(keras.Input((2,), name="rr_s"))
        x = layers.Concatenate()([x, inputs[1]])
    x = layers.Dense(16, activation="elu")(layers.Dropout(0.2)(x))
    return keras.Model(inputs, layers.Dense(1)(x))
