"""Schrumpf et al. 2021: AlexNet, ResNet50 and an LSTM network on 7 s of PPG."""

from typing import Any

import keras
from keras import layers

from bpbench.models.layers import segment_input, with_derivatives
from bpbench.segmentation.spec import InputSpec

_ALEXNET_CONVS = (
    # filters, kernel, stride, pooled
    (96, 7, 3, True),
    (256, 3, 1, True),
    (384, 3, 1, False),
    (384, 3, 1, False),
    (256, 3, 1, True),
)
_RESNET_STAGES = ((64, 3, 1), (128, 4, 2), (256, 6, 2), (512, 3, 2))
"""Width, blocks and stride."""


def alexnet(spec: InputSpec) -> Any:
    segment = segment_input(spec)
    x = layers.Concatenate()(with_derivatives(segment))
    for filters, kernel, stride, pooled in _ALEXNET_CONVS:
        x = layers.Conv1D(filters, kernel, stride, "same")(x)
        if pooled:
            x = layers.MaxPooling1D(3, 2)(x)
        x = layers.BatchNormalization()(layers.ReLU()(x))
    x = layers.Flatten()(x)
    for _ in range(2):
        x = layers.Dropout(0.5)(layers.Dense(4096, activation="relu")(x))
    return keras.Model(segment, layers.Dense(2)(x))


def _conv(x: Any, filters: int, kernel: int, stride: int = 1) -> Any:
    return layers.BatchNormalization(momentum=0.9)(
        layers.Conv1D(filters, kernel, stride, "same")(x)
    )


def _bottleneck(x: Any, width: int, stride: int, first: bool) -> Any:
    y = layers.ReLU()(_conv(x, width, 1, stride))
    y = _conv(layers.ReLU()(_conv(y, width, 3)), 4 * width, 1)
    return layers.ReLU()(layers.Add()([y, _conv(x, 4 * width, 1, stride) if first else x]))


def resnet_trunk(x: Any) -> Any:
    x = layers.Conv1D(64, 7, 2)(layers.ZeroPadding1D(3)(x))
    x = layers.MaxPooling1D(3, 3)(layers.ReLU()(layers.BatchNormalization()(x)))
    for width, blocks, stride in _RESNET_STAGES:
        for block in range(blocks):
            x = _bottleneck(x, width, 1 if block else stride, first=block == 0)
    return x


def resnet(spec: InputSpec) -> Any:
    segment = segment_input(spec)
    x = layers.Flatten()(layers.AveragePooling1D(2)(resnet_trunk(segment)))
    return keras.Model(segment, layers.Dense(2)(x))


def lstm(spec: InputSpec) -> Any:
    segment = segment_input(spec)
    x = layers.Conv1D(64, 5, padding="causal", activation="relu")(segment)
    for _ in range(2):
        x = layers.Bidirectional(layers.LSTM(128, return_sequences=True))(x)
    x = layers.Bidirectional(layers.LSTM(64))(x)
    for units in (512, 256, 128):
        x = layers.Dense(units, activation="relu")(x)
    return keras.Model(segment, layers.Dense(2)(x))
