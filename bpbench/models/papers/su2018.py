"""Su et al. 2018: DeepRNN, residual LSTMs over seven features of each of 64 beats."""

from typing import Any

import keras
import numpy as np
from keras import layers

from bpbench.arrays import Samples
from bpbench.models.layers import standardised
from bpbench.models.papers.li2020 import beat_features
from bpbench.models.protocol import Inputs
from bpbench.segmentation.spec import InputSpec

_SHAPE = (64, 7)
_SCORED_BEATS = 6


def features(inputs: Inputs) -> Samples:
    """Return the features of 64 beats. Too few are mirrored at both ends, to stay centred."""
    sequences = np.full((len(inputs.x), *_SHAPE), np.nan, np.float32)
    for row, beats in enumerate(beat_features(inputs, _SHAPE[0])):
        if len(beats):
            lacking = _SHAPE[0] - len(beats)
            sequences[row] = np.pad(beats, [(lacking // 2, -(-lacking // 2)), (0, 0)], "symmetric")
    return sequences


def _lstm() -> Any:
    kernel, recurrent = (keras.initializers.RandomUniform(-0.1, 0.1) for _ in range(2))
    starts = {"kernel_initializer": kernel, "recurrent_initializer": recurrent}
    return layers.LSTM(128, return_sequences=True, **starts)


def build(spec: InputSpec) -> Any:
    beats = keras.Input(_SHAPE, name="x")
    x = _lstm()(layers.Bidirectional(_lstm())(standardised(beats)))
    for _ in range(2):
        x = layers.Add()([x, _lstm()(x)])
    middle = layers.Cropping1D((_SHAPE[0] - _SCORED_BEATS) // 2)(layers.Dense(3)(x))
    return keras.Model(beats, layers.GlobalAveragePooling1D()(middle))
