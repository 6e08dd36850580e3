"""Miao et al. 2020, in outline: a 50-layer ResNet beside an LSTM, on one ECG lead."""

from typing import Any

import keras
from keras import layers

from bpbench.models.layers import segment_input
from bpbench.models.papers.schrumpf2021 import resnet_trunk
from bpbench.segmentation.spec import InputSpec


def build(spec: InputSpec) -> Any:
    segment = segment_input(spec)
    shape = layers.GlobalAveragePooling1D()(resnet_trunk(segment))
    course = layers.LSTM(128)(layers.LSTM(128, return_sequences=True)(segment))
    x = layers.Dense(256, activation="relu")(layers.Concatenate()([shape, course]))
    return keras.Model(segment, layers.Dense(2)(x))
