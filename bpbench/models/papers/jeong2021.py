"""Jeong and Lim 2021: a CNN and three LSTMs on ECG − PPG, with a head for each target."""

from typing import Any

import keras
from keras import layers

from bpbench.models.layers import segment_input, signal
from bpbench.segmentation.spec import InputSpec


def _head(x: Any) -> Any:
    for units in (28, 16):
        x = layers.Dense(units, activation="relu")(x)
    return layers.Dense(1)(x)


def build(spec: InputSpec) -> Any:
    segment = segment_input(spec)
    x = layers.Subtract()([signal(segment, spec, "ecg"), signal(segment, spec, "ppg")])
    x = layers.Conv1D(56, 10, activation="relu", kernel_regularizer=keras.regularizers.L2(1e-4))(x)
    x = layers.BatchNormalization()(x)
    x = layers.Bidirectional(layers.LSTM(28, return_sequences=True))(x)
    for _ in range(2):
        x = layers.LSTM(28, return_sequences=True)(x)
    x = layers.GlobalAveragePooling1D()(x)
    return keras.Model(segment, layers.Concatenate()([_head(x), _head(x)]))
