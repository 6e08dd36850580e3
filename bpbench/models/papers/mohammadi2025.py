"""Mohammadi et al. 2025: three convolutions, two BiLSTMs and attention on 8.2 s of PPG."""

from typing import Any

import keras
from keras import layers

from bpbench.models.layers import attended, segment_input
from bpbench.segmentation.spec import InputSpec


def build(spec: InputSpec) -> Any:
    x = segment = segment_input(spec)
    for filters in (32, 64, 128):
        x = layers.Conv1D(filters, 3, padding="same", activation="relu")(x)
        x = layers.MaxPooling1D(2, strides=1)(x)
    for _ in range(2):
        x = layers.Dropout(0.2)(layers.Bidirectional(layers.LSTM(128, return_sequences=True))(x))
    return keras.Model(segment, layers.Dense(2)(attended(x)))
