"""An example Keras network. bpbench prepares its inputs, standardises its targets and trains it."""

import keras
from keras import layers


def build(spec, filters):
    """Create the network. `spec` is the registry entry's `input`, and `filters` is an option."""
    x = segment = keras.Input((spec.length, len(spec.signals)), name="x")
    heart_rate = keras.Input((1,), name="hr_bpm")
    for width in (filters, 2 * filters, 4 * filters):
        x = layers.Conv1D(width, 7, strides=3)(x)
        x = layers.ReLU()(layers.BatchNormalization()(x))
    x = layers.GlobalAveragePooling1D()(x)
    x = layers.Concatenate()([x, layers.Rescaling(1 / 100)(heart_rate)])
    sbp_and_dbp = layers.Dense(2)(layers.Dense(32, activation="relu")(x))
    return keras.Model([segment, heart_rate], sbp_and_dbp)
