"""González et al. 2023, on 5 s of PPG: a ResNet with squeeze-and-excitation, and a U-Net."""

from typing import Any

import keras
import numpy as np
from keras import layers, ops

from bpbench.models.layers import (
    Channels,
    registered,
    segment_input,
    torch_conv,
    torch_norm,
    torch_weights,
)
from bpbench.segmentation.spec import InputSpec


def _conv(x: Any, filters: int, kernel: int, stride: int = 1) -> Any:
    return layers.Conv1D(filters, kernel, stride, "same", **torch_weights())(x)


def _dense(x: Any, units: int, **settings: Any) -> Any:
    return layers.Dense(units, **settings, **torch_weights())(x)


def _two_group_conv(x: Any, filters: int, kernel: int, stride: int) -> Any:
    """Two convolutions side by side: the same as groups=2, which is slow on a CPU."""
    half = x.shape[-1] // 2
    groups = (Channels(start, start + half)(x) for start in (0, half))
    return layers.Concatenate()([_conv(group, filters // 2, kernel, stride) for group in groups])


def _pool(x: Any) -> Any:
    return layers.MaxPooling1D(4)(layers.ZeroPadding1D((1, 2))(x))


def _activate(x: Any) -> Any:
    return layers.ReLU()(torch_norm()(x))


def _excite(x: Any) -> Any:
    width = x.shape[-1]
    gate = layers.GlobalAveragePooling1D(keepdims=True)(x)
    gate = _dense(gate, max(width // 16, 4), activation="relu", use_bias=False)
    return layers.Multiply()([x, _dense(gate, width, activation="sigmoid", use_bias=False)])


def _block(x: Any, number: int, kernel: int) -> Any:
    width, stride = 32 * 2 ** (number // 2), 4 if number % 2 else 1
    y = layers.Dropout(0.5)(_activate(x)) if number else x
    y = layers.Dropout(0.5)(_activate(_two_group_conv(y, width, kernel, stride)))
    y = _excite(_two_group_conv(y, width, kernel, 1))
    if stride > 1:
        x = _pool(x)
    if added := width - x.shape[-1]:
        x = layers.ZeroPadding1D(added // 2, data_format="channels_first")(x)
    return layers.Add()([y, x])


def build(spec: InputSpec, first_kernel: int, kernel: int, blocks: int) -> Any:
    segment = segment_input(spec)
    x = _pool(_activate(_conv(segment, 32, first_kernel)))
    for number in range(blocks):
        x = _block(x, number, kernel)
    return keras.Model(segment, _dense(layers.GlobalAveragePooling1D()(_activate(x)), 2))


@registered
class Doubled(layers.Layer):
    """Linear interpolation to twice the length, with the end points kept."""

    def call(self, x: Any) -> Any:
        length = x.shape[1]
        apart = np.linspace(0, length - 1, 2 * length)[:, None] - np.arange(length)
        return ops.einsum("ot,ntc->noc", (1 - np.abs(apart)).clip(0).astype("float32"), x)


def _unit(x: Any, width: int, stride: int = 1, doubles: bool = False) -> Any:
    x = layers.GroupNormalization(groups=-1, epsilon=1e-5)(x)
    x = layers.PReLU(keras.initializers.Constant(0.25), shared_axes=[1])(x)
    return torch_conv(Doubled()(x) if doubles else x, width, 3, stride, **torch_weights())


def unet(spec: InputSpec) -> Any:
    segment = segment_input(spec)
    x, skips = torch_conv(segment, 8, 5, **torch_weights()), []
    for width in (8, 16, 32):
        skips.append(_unit(x, width))
        x = _unit(skips[-1], width, stride=2)
    x = _unit(x, 64)
    for skip in reversed(skips):
        _, length, width = skip.shape
        x = _unit(x, width, doubles=True)
        x = _unit(
            layers.Concatenate()([layers.Cropping1D((0, x.shape[1] - length))(x), skip]), width
        )
    return keras.Model(segment, _conv(_unit(x, 8), 1, 5))
