"""Slapničar et al. 2019: a spectro-temporal ResNet on the PPG and its two derivatives."""

from typing import Any

import keras
from keras import layers

from bpbench.models.layers import Spectrogram, segment_input, with_derivatives
from bpbench.segmentation.spec import InputSpec


def _conv(x: Any, filters: int, kernel: int) -> Any:
    return layers.BatchNormalization()(layers.Conv1D(filters, kernel, padding="same")(x))


def _dense(x: Any) -> Any:
    return layers.Dense(32, activation="relu", kernel_regularizer=keras.regularizers.L2(1e-3))(x)


def _time_branch(stream: Any) -> Any:
    x, skipped = layers.BatchNormalization()(stream), stream
    for filters in (32, 64, 64, 64):
        for kernel in (8, 5):
            x = layers.ReLU()(_conv(x, filters, kernel))
        x = layers.Add()([_conv(x, filters, 5), _conv(skipped, filters, 1)])
        x = skipped = layers.AveragePooling1D(2, strides=1)(layers.ReLU()(x))
    return x


def _spectral_branch(stream: Any) -> Any:
    x = layers.BatchNormalization(center=False, scale=False)(Spectrogram(64)(stream))
    return layers.BatchNormalization()(_dense(layers.Flatten()(x)))


def build(spec: InputSpec) -> Any:
    segment = segment_input(spec)
    streams = with_derivatives(segment)
    time = layers.BatchNormalization()(layers.Concatenate()([_time_branch(s) for s in streams]))
    time = layers.BatchNormalization()(layers.GRU(65, reset_after=False)(time))
    spectral = layers.Concatenate()([_spectral_branch(stream) for stream in streams])
    x = layers.Concatenate()([layers.BatchNormalization()(spectral), time])
    for _ in range(2):
        x = layers.Dropout(0.25)(_dense(x))
    return keras.Model(segment, layers.Dense(2)(x))
