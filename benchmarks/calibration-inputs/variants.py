"""Two networks that take a calibration, each with one of our assumptions changed."""

from typing import Any

import keras

from bpbench.models.neural.networks import all_layers
from bpbench.models.papers import liu2024, schlesinger2020
from bpbench.segmentation.spec import InputSpec


def liu(spec: InputSpec, share: float) -> Any:
    network = liu2024.build(spec)
    network.layers[-1].share.assign([share, share])
    return network


def schlesinger(spec: InputSpec, dropout: float) -> Any:
    network = schlesinger2020.build(spec)
    for layer in all_layers(network):
        if isinstance(layer, keras.layers.Dropout):
            layer.rate = dropout
    return network
