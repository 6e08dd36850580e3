"""Layers that Keras lacks. They are registered, so that networks load in its safe mode."""

from typing import Any

import keras
from keras import ops

from bpbench.arrays import FS_HZ
from bpbench.segmentation.spec import InputSpec

_registered = keras.saving.register_keras_serializable("bpbench")


def segment_input(spec: InputSpec) -> Any:
    return keras.Input((spec.length, len(spec.signals)), name="x")


def signal(x: Any, spec: InputSpec, name: str) -> Any:
    """One signal of a segment, as (n, length, 1)."""
    return Channel(spec.signals.index(name))(x)


@_registered
class Channel(keras.layers.Layer):
    def __init__(self, index: int, **settings: Any) -> None:
        super().__init__(**settings)
        self.index = index

    def call(self, x: Any) -> Any:
        return x[:, :, self.index : self.index + 1]

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "index": self.index}


@_registered
class Derivative(keras.layers.Layer):
    """The forward difference per second, with a zero at the end."""

    def call(self, x: Any) -> Any:
        return ops.pad((x[:, 1:] - x[:, :-1]) * FS_HZ, [(0, 0), (0, 1), (0, 0)])
