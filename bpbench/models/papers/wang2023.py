"""Wang et al. 2023: PulseDB's ResNet18 on 10 s of ECG and PPG."""

from typing import Any

import keras
from keras import layers

from bpbench.models.layers import segment_input, torch_conv, torch_max_pool, torch_norm
from bpbench.segmentation.spec import InputSpec


def _conv(x: Any, filters: int, kernel: int, stride: int = 1) -> Any:
    return torch_norm()(torch_conv(x, filters, kernel, stride))


def _block(x: Any, filters: int, stride: int) -> Any:
    y = _conv(layers.ReLU()(_conv(x, filters, 3, stride)), filters, 3)
    return layers.ReLU()(layers.Add()([y, _conv(x, filters, 1, stride) if stride > 1 else x]))


def build(spec: InputSpec) -> Any:
    segment = segment_input(spec)
    x = torch_max_pool(layers.ReLU()(_conv(segment, 64, 7, 2)))
    for filters, stride in ((64, 1), (128, 2), (256, 2), (512, 2)):
        x = _block(_block(x, filters, stride), filters, 1)
    return keras.Model(segment, layers.Dense(1)(layers.GlobalAveragePooling1D()(x)))
