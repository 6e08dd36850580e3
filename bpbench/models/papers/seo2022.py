"""Seo et al. 2022: two residual blocks and a BiLSTM on 2 s of ECG and PPG."""

from typing import Any

import keras
from keras import layers

from bpbench.models.layers import segment_input
from bpbench.segmentation.spec import InputSpec


def _conv(x: Any, filters: int, kernel: int) -> Any:
    penalty = keras.regularizers.L2(1e-4)
    x = layers.Conv1D(filters, kernel, padding="same", kernel_regularizer=penalty)(x)
    return layers.BatchNormalization()(x)


def _block(x: Any, filters: int) -> Any:
    residual = _conv(layers.ReLU()(_conv(x, filters, 3)), filters, 3)
    shortcut = x if x.shape[-1] == filters else _conv(x, filters, 1)
    return layers.MaxPooling1D(2)(layers.ReLU()(layers.Add()([residual, shortcut])))


def build(spec: InputSpec) -> Any:
    x = segment = segment_input(spec)
    for filters in (32, 64):
        x = _block(x, filters)
    x = layers.Dropout(0.2)(layers.Bidirectional(layers.LSTM(64))(x))
    return keras.Model(segment, layers.Dense(2)(x))
