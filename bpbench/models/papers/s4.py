"""The S4 state-space network of Moulaeifard et al. 2025, on 10 s of PPG."""

import math
from typing import Any

import keras
import numpy as np
from keras import layers, ops
from scipy.fft import next_fast_len

from bpbench.models.layers import registered, segment_input
from bpbench.segmentation.spec import InputSpec

_STATES = 8


@registered
class StateSpace(layers.Layer):
    """Convolves each channel with one kernel that looks back and one that looks ahead.

    A kernel is a trained mix of a fixed linear system's impulse responses.
    """

    def build(self, shape: tuple[int, int, int]) -> None:
        channels, normal = shape[2], keras.initializers.RandomNormal
        steps = keras.initializers.RandomUniform(math.log(0.001), math.log(0.1))
        self.log_step = self.add_weight(shape=(channels, 1, 1), initializer=steps, trainable=False)
        self.mix = self.add_weight(shape=(channels, 2, _STATES), initializer=normal(0, 1))
        self.skip = self.add_weight(shape=(channels,), initializer=normal(0, 1))

    def _responses(self, length: int) -> Any:
        """(channels, states, length). Each squaring of the transition doubles the taps."""
        b = np.sqrt(2 * np.arange(_STATES, dtype="float32") + 1)[:, None]
        identity = np.eye(_STATES, dtype="float32")
        a = -np.tril(b @ b.T, -1) - identity * np.arange(1, _STATES + 1, dtype="float32")
        step = ops.exp(self.log_step)
        inverse = ops.inv(ops.subtract(identity, step * a / 2))
        power, taps = inverse @ ops.add(identity, step * a / 2), inverse @ (step * b)
        while (lacking := length - taps.shape[2]) > 0:
            taps, power = ops.concatenate([taps, power @ taps[:, :, :lacking]], 2), power @ power
        return taps

    def call(self, u: Any) -> Any:
        length = u.shape[1]
        size = 2 * next_fast_len(length, real=True)
        kernels = ops.matmul(self.mix, self._responses(length))
        # In a ring of twice the length, the taps that look ahead stand at the end, backwards.
        back = ops.pad(kernels[:, 0], [(0, 0), (0, size - 2 * length)])
        p, q = ops.rfft(ops.concatenate([back, ops.flip(kernels[:, 1], 1)], 1))
        r, s = ops.rfft(ops.pad(ops.swapaxes(u, 1, 2), [(0, 0), (0, 0), (0, size - length)]))
        y = ops.irfft((p * r - q * s, p * s + q * r), size)
        return ops.swapaxes(y[:, :, :length], 1, 2) + u * self.skip

    def compute_output_shape(self, shape: tuple[int, int, int]) -> tuple[int, int, int]:
        return shape


def build(spec: InputSpec, width: int) -> Any:
    segment = segment_input(spec)
    x = layers.Dense(width)(segment)
    for _ in range(4):
        y = layers.SpatialDropout1D(0.2)(layers.Activation("gelu")(StateSpace()(x)))
        y = layers.Multiply()([layers.Dense(width, kind)(y) for kind in (None, "sigmoid")])
        x = layers.Add()([x, layers.SpatialDropout1D(0.2)(y)])
        x = layers.LayerNormalization(epsilon=1e-5)(x)
    return keras.Model(segment, layers.Dense(2)(layers.GlobalAveragePooling1D()(x)))
