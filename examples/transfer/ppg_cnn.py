"""A small PPG network, to train on one dataset and then test or fine-tune on another."""

import keras
from keras import layers


def build(spec, filters):
    x = segment = keras.Input((spec.length, len(spec.signals)), name="x")
    for width in (filters, 2 * filters, 4 * filters):
        x = layers.Conv1D(width, 7, strides=2, padding="same")(x)
        x = layers.ReLU()(layers.BatchNormalization()(x))
    x = layers.GlobalAveragePooling1D()(x)
    x = layers.Dense(32, activation="relu")(x)
    return keras.Model(segment, layers.Dense(2)(x))
