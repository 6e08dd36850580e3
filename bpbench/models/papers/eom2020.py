"""Eom et al. 2020, in outline: a VGG-like CNN, a BiGRU and attention over its steps."""

from typing import Any

import keras
from keras import layers

from bpbench.models.layers import attended, segment_input
from bpbench.segmentation.spec import InputSpec


def build(spec: InputSpec) -> Any:
    x = segment = segment_input(spec)
    for filters, convs in ((64, 2), (128, 2), (256, 3), (512, 3)):
        for _ in range(convs):
            x = layers.Conv1D(filters, 3, padding="same")(x)
            x = layers.ReLU()(layers.BatchNormalization()(x))
        x = layers.MaxPooling1D(3, 3, "same")(x)
    x = layers.Bidirectional(layers.GRU(64, return_sequences=True))(x)
    return keras.Model(segment, layers.Dense(2)(attended(x)))
