"""Ibtehaz et al. 2022 (PPG2ABP): a U-Net draws the ABP waveform, and a MultiResUNet refines it."""

from typing import Any

import keras
from keras import layers

from bpbench.models.layers import segment_input
from bpbench.segmentation.spec import InputSpec


def _unit(x: Any, filters: int) -> Any:
    for _ in range(2):
        x = layers.Conv1D(filters, 3, padding="same", activation="relu")(x)
        x = layers.BatchNormalization()(x)
    return x


def approximation(spec: InputSpec) -> Any:
    """Its outputs are the waveform, then the same at 1/2, 1/4, 1/8 and 1/16 of the rate."""
    x = segment = segment_input(spec)
    skips = []
    for filters in (64, 128, 256, 512):
        skips.append(_unit(x, filters))
        x = layers.MaxPooling1D(2)(skips[-1])
    levels = [_unit(x, 1024)]
    for skip in reversed(skips):
        x = layers.Concatenate()([layers.UpSampling1D(2)(levels[-1]), skip])
        levels.append(_unit(x, skip.shape[-1]))
    return keras.Model(segment, [layers.Conv1D(1, 1)(level) for level in reversed(levels)])


def _conv(x: Any, filters: int) -> Any:
    return layers.BatchNormalization()(layers.Conv1D(filters, 3, padding="same")(x))


def _merge(x: Any, shortcut: Any) -> Any:
    return layers.BatchNormalization()(layers.ReLU()(layers.Add()([x, shortcut])))


def _multi_res(x: Any, width: int) -> Any:
    chain = [x]
    for share in (0.167, 0.333, 0.5):
        chain.append(layers.ReLU()(_conv(chain[-1], int(2.5 * width * share))))
    joined = layers.BatchNormalization()(layers.Concatenate()(chain[1:]))
    return _merge(joined, _conv(x, joined.shape[-1]))


def _skip_path(x: Any, width: int, length: int) -> Any:
    for _ in range(length):
        x = _merge(layers.ReLU()(_conv(x, width)), _conv(x, width))
    return x


def refinement(spec: InputSpec) -> Any:
    x = waveform = keras.Input((spec.length, 1), name="x")
    skips = []
    for width, length in ((32, 4), (64, 3), (128, 2), (256, 1)):
        x = _multi_res(x, width)
        skips.append(_skip_path(x, width, length))
        x = layers.MaxPooling1D(2)(x)
    x = _multi_res(x, 512)
    for skip in reversed(skips):
        x = _multi_res(layers.Concatenate()([layers.UpSampling1D(2)(x), skip]), skip.shape[-1])
    return keras.Model(waveform, layers.Conv1D(1, 1)(x))
