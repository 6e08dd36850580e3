"""Panwar et al. 2020: PP-Net, two convolutions and two LSTMs on 8 s of PPG."""

from typing import Any

import keras
from keras import layers

from bpbench.models.layers import segment_input
from bpbench.segmentation.spec import InputSpec


def build(spec: InputSpec) -> Any:
    x = segment = segment_input(spec)
    for _ in range(2):
        x = layers.Conv1D(20, 9, padding="same", activation="relu")(x)
        x = layers.Dropout(0.1)(layers.MaxPooling1D(4)(x))
    x = layers.Dropout(0.1)(layers.LSTM(64, return_sequences=True)(x))
    x = layers.Dropout(0.1)(layers.LSTM(128)(x))
    return keras.Model(segment, layers.Dense(2)(x))
