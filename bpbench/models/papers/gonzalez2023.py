"""González et al. 2023: a pre-activation ResNet with squeeze-and-excitation, on 5 s of PPG."""

from typing import Any

import keras
from keras import layers

from bpbench.models.layers import Channels, segment_input, torch_norm
from bpbench.segmentation.spec import InputSpec


def _two_group_conv(x: Any, filters: int, kernel: int, stride: int) -> Any:
    """Two convolutions side by side: the same as groups=2, which is slow on a CPU."""
    half = x.shape[-1] // 2
    groups = (Channels(start, start + half)(x) for start in (0, half))
    return layers.Concatenate()(
        [layers.Conv1D(filters // 2, kernel, stride, "same")(group) for group in groups]
    )


def _pool(x: Any) -> Any:
    return layers.MaxPooling1D(4)(layers.ZeroPadding1D((1, 2))(x))


def _activate(x: Any) -> Any:
    return layers.ReLU()(torch_norm()(x))


def _excite(x: Any) -> Any:
    width = x.shape[-1]
    gate = layers.GlobalAveragePooling1D(keepdims=True)(x)
    gate = layers.Dense(max(width // 16, 4), activation="relu", use_bias=False)(gate)
    return layers.Multiply()([x, layers.Dense(width, activation="sigmoid", use_bias=False)(gate)])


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
    x = _pool(_activate(layers.Conv1D(32, first_kernel, padding="same")(segment)))
    for number in range(blocks):
        x = _block(x, number, kernel)
    return keras.Model(segment, layers.Dense(2)(layers.GlobalAveragePooling1D()(_activate(x))))
