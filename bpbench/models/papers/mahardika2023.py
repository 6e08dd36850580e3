"""Mahardika et al. 2023, in outline: five convolutions, an LSTM and two dense layers on PPG."""

from typing import Any

import keras
from keras import layers

from bpbench.models.layers import segment_input
from bpbench.segmentation.spec import InputSpec


def build(spec: InputSpec) -> Any:
    x = segment = segment_input(spec)
    for _ in range(5):
        x = layers.BatchNormalization()(layers.Conv1D(64, 5, padding="same")(x))
        x = layers.MaxPooling1D(2)(layers.ReLU()(x))
    x = layers.Dense(64, activation="relu")(layers.LSTM(64)(x))
    return keras.Model(segment, layers.Dense(2)(x))
