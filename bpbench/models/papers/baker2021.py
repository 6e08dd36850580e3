"""Baker et al. 2021: three convolutions and two BiLSTMs on the PPG followed by the ECG."""

from typing import Any

import keras
from keras import layers

from bpbench.models.layers import segment_input, signal
from bpbench.segmentation.spec import InputSpec


def build(spec: InputSpec) -> Any:
    segment = segment_input(spec)
    x = layers.Concatenate(axis=1)([signal(segment, spec, name) for name in ("ppg", "ecg")])
    for pool in (10, 10, 4):
        x = layers.MaxPooling1D(pool, 2)(layers.Conv1D(128, 3, activation="relu")(x))
    x = layers.Bidirectional(layers.LSTM(128, return_sequences=True))(x)
    x = layers.Bidirectional(layers.LSTM(128))(x)
    return keras.Model(segment, layers.Dense(1)(x))
