"""Moulaeifard et al. 2025: XResNet1d, Inception1D and LeNet1D on 10 s of PPG."""

from typing import Any

import keras
from keras import layers

from bpbench.models.layers import segment_input, torch_conv, torch_max_pool, torch_norm
from bpbench.segmentation.spec import InputSpec


def _head(x: Any) -> Any:
    x = layers.Concatenate()([layers.GlobalMaxPooling1D()(x), layers.GlobalAveragePooling1D()(x)])
    return layers.Dense(2)(layers.Dropout(0.5)(torch_norm()(x)))


def _conv(x: Any, filters: int, kernel: int, stride: int = 1, gamma: str = "ones") -> Any:
    x = torch_conv(x, filters, kernel, stride, kernel_initializer="he_normal")
    return torch_norm(gamma_initializer=gamma)(x)


def _bottleneck(x: Any, stride: int) -> Any:
    y = layers.ReLU()(_conv(layers.ReLU()(_conv(x, 64, 1)), 64, 5, stride))
    y = _conv(y, 256, 1, gamma="zeros")
    if stride > 1:
        x = layers.AveragePooling1D(2, padding="same")(x)
    return layers.ReLU()(layers.Add()([y, x if x.shape[-1] == 256 else _conv(x, 256, 1)]))


def xresnet(spec: InputSpec, blocks: list[int]) -> Any:
    x = segment = segment_input(spec)
    for filters, stride in ((32, 2), (32, 1), (64, 1)):
        x = layers.ReLU()(_conv(x, filters, 5, stride))
    x = torch_max_pool(x)
    for stage, count in enumerate(blocks):
        for block in range(count):
            x = _bottleneck(x, 2 if stage and not block else 1)
    return keras.Model(segment, _head(x))


def _inception_module(x: Any) -> Any:
    narrow = torch_conv(x, 32, 1)
    paths = [torch_conv(narrow, 32, kernel) for kernel in (39, 19, 9)]
    paths.append(torch_conv(layers.MaxPooling1D(3, 1, "same")(x), 32, 1))
    return layers.ReLU()(torch_norm()(layers.Concatenate()(paths)))


def inception(spec: InputSpec) -> Any:
    x = segment = segment_input(spec)
    for _ in range(2):
        shortcut = torch_norm()(torch_conv(x, 128, 1))
        for _ in range(3):
            x = _inception_module(x)
        x = layers.ReLU()(layers.Add()([x, shortcut]))
    return keras.Model(segment, _head(x))


def lenet(spec: InputSpec) -> Any:
    x = segment = segment_input(spec)
    for filters, pooled in ((32, True), (64, True), (128, False)):
        x = layers.ReLU()(torch_norm()(layers.Conv1D(filters, 5, 2)(x)))
        if pooled:
            x = layers.MaxPooling1D(2)(x)
    x = layers.Dense(128, activation="relu")(layers.Flatten()(x))
    return keras.Model(segment, layers.Dense(2)(x))
