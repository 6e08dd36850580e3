"""Layers that Keras lacks. They are registered, so that networks load in its safe mode."""

from typing import Any

import keras
import numpy as np
from keras import ops

from bpbench.arrays import FS_HZ
from bpbench.segmentation.spec import InputSpec

registered = keras.saving.register_keras_serializable("bpbench")


def segment_input(spec: InputSpec, name: str = "x") -> Any:
    return keras.Input((spec.length, len(spec.signals)), name=name)


def signal(x: Any, spec: InputSpec, name: str) -> Any:
    """One signal of a segment, as (n, length, 1)."""
    at = spec.signals.index(name)
    return Channels(at, at + 1)(x)


@registered
class Channels(keras.layers.Layer):
    def __init__(self, start: int, stop: int, **settings: Any) -> None:
        super().__init__(**settings)
        self.start, self.stop = start, stop

    def call(self, x: Any) -> Any:
        return x[:, :, self.start : self.stop]

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "start": self.start, "stop": self.stop}


@registered
class Derivative(keras.layers.Layer):
    """The forward difference per second, with a zero at the end."""

    def call(self, x: Any) -> Any:
        return ops.pad((x[:, 1:] - x[:, :-1]) * FS_HZ, [(0, 0), (0, 1), (0, 0)])


@registered
class Spectrogram(keras.layers.Layer):
    """Power in dB of Hann-windowed frames that do not overlap, as (n, frames × bins, 1)."""

    def __init__(self, size: int, **settings: Any) -> None:
        super().__init__(**settings)
        self.size = size

    def call(self, x: Any) -> Any:
        missing = -x.shape[1] % self.size
        x = ops.pad(x[:, :, 0], [(0, 0), (missing // 2, missing - missing // 2)])
        frames = ops.reshape(x, (-1, x.shape[1] // self.size, self.size))
        basis = np.fft.rfft(np.diag(np.hanning(self.size + 1)[:-1]))
        real, imaginary = (
            ops.matmul(frames, p.astype("float32")) for p in (basis.real, basis.imag)
        )
        decibels = 10 * ops.log10(ops.square(real) + ops.square(imaginary) + 1e-10)
        return ops.reshape(decibels, (-1, decibels.shape[1] * decibels.shape[2], 1))

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "size": self.size}


def with_derivatives(x: Any) -> list[Any]:
    first = Derivative()(x)
    return [x, first, Derivative()(first)]


def standardised(x: Any) -> Any:
    """Made features, each less its training mean and over its SD."""
    return keras.layers.BatchNormalization(center=False, scale=False, epsilon=1e-6)(x)


def known_pressure() -> Any:
    """The calibration's SBP, DBP and MAP, in the unit of the network's output."""
    return keras.Input((3,), name="calibration_bp")


def attended(x: Any) -> Any:
    """The sum of a sequence's steps, weighted by the softmax of one score for each."""
    scores = keras.layers.Flatten()(keras.layers.Dense(1, activation="tanh")(x))
    return keras.layers.Dot(axes=1)([keras.layers.Softmax()(scores), x])


def torch_norm(**settings: Any) -> Any:
    """Batch norm with PyTorch's defaults."""
    return keras.layers.BatchNormalization(momentum=0.9, epsilon=1e-5, **settings)


def torch_weights() -> dict[str, Any]:
    """PyTorch's initial weights, which are uniform within ±1/√fan-in. Keras's are mostly larger."""
    return {"kernel_initializer": keras.initializers.VarianceScaling(1 / 3, "fan_in", "uniform")}


def torch_conv(x: Any, filters: int, kernel: int, stride: int = 1, **settings: Any) -> Any:
    """No bias, and (kernel − 1) / 2 zeros at each end, where "same" would pad one end more."""
    if stride > 1 and kernel > 1:
        x = keras.layers.ZeroPadding1D(kernel // 2)(x)
    padding = "valid" if stride > 1 else "same"
    return keras.layers.Conv1D(filters, kernel, stride, padding, use_bias=False, **settings)(x)


def torch_max_pool(x: Any) -> Any:
    """Size 3, stride 2 and padding 1. Zeros serve as padding, since it follows a ReLU."""
    return keras.layers.MaxPooling1D(3, 2)(keras.layers.ZeroPadding1D(1)(x))
