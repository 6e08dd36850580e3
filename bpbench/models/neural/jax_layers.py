"""Has a network's layers use `jax_kernels` while JAX traces it.

The network stays plain Keras, so it is saved as it was built and loads under either backend. A
subclass, a mask or a setting that a kernel lacks leaves the layer to Keras.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
from keras import activations, layers

from bpbench.models.neural import jax_kernels as kernels
from bpbench.models.neural.networks import all_layers

_NARROW_PATCH = 8
"""Kernel size × channels up to which a convolution is folded into the batch norm that follows."""


@dataclass(frozen=True)
class _Product:
    """A narrow convolution's output, which is `patches @ weights + bias`."""

    output: Any
    patches: Any
    weights: Any
    bias: Any


class _Calls:
    """Stand-ins for `Layer.call`, for one trace. Each gives None where it cannot stand in."""

    def __init__(self) -> None:
        self._products: list[_Product] = []

    def conv(self, layer: Any, x: Any) -> Any:
        if layer.data_format != "channels_last" or layer.groups > 1 or layer.dilation_rate[0] > 1:
            return None
        (size,), (stride,) = layer.kernel_size, layer.strides
        kernel, bias = jnp.asarray(layer.kernel), layer.bias.value if layer.use_bias else 0
        padded = kernels.pad(x, layer.padding, size, stride)
        if 1 < stride <= size:
            y = layer.activation(kernels.strided_conv(padded, kernel, stride) + bias)
        else:
            y = type(layer).call(layer, x)
        if size * x.shape[2] <= _NARROW_PATCH and layer.activation is activations.linear:
            patches = kernels.patches(padded, size, stride)
            self._products.append(_Product(y, patches, kernel.reshape(-1, layer.filters), bias))
        return y

    def batch_norm(self, layer: Any, x: Any, training: bool = False) -> Any:
        unusual = getattr(layer, "renorm", False) or layer.axis not in (-1, x.ndim - 1)
        if unusual or not (training and layer.trainable):
            return None
        gamma = layer.gamma.value if layer.scale else jnp.ones(x.shape[-1])
        beta = layer.beta.value if layer.center else jnp.zeros(x.shape[-1])
        # XLA drops a convolution whose output is then left unused.
        if made := next((product for product in self._products if product.output is x), None):
            y, mean, variance = kernels.normalised_product(
                made.patches, made.weights, gamma, beta, layer.epsilon
            )
            mean += made.bias
        else:
            y, mean, variance = kernels.batch_norm(x, gamma, beta, layer.epsilon)
        for moving, measured in ((layer.moving_mean, mean), (layer.moving_variance, variance)):
            moving.assign(moving.value * layer.momentum + measured * (1 - layer.momentum))
        return y

    def elu(self, layer: Any, x: Any) -> Any:
        return kernels.elu(x) if layer.alpha == 1 else None

    def lstm(self, layer: Any, x: Any, training: bool = False) -> Any:
        cell, usual = layer.cell, (activations.tanh, activations.sigmoid)
        extras = (cell.dropout, cell.recurrent_dropout, layer.stateful, layer.return_state)
        if (cell.activation, cell.recurrent_activation) != usual or any(extras):
            return None
        bias = cell.bias.value if cell.use_bias else jnp.zeros(4 * cell.units)
        weights = (cell.kernel.value, cell.recurrent_kernel.value, bias)
        y = kernels.lstm(x, *weights, backwards=layer.go_backwards)
        return y if layer.return_sequences else y[:, -1]


def _call(stand_in: Callable[..., Any], layer: Any, x: Any, *more: Any, **settings: Any) -> Any:
    given = {name: value for name, value in settings.items() if value is not None}
    plain = not more and given.keys() <= {"training"} and layer.dtype_policy.name == "float32"
    y = stand_in(layer, x, **given) if plain else None
    return type(layer).call(layer, x, *more, **settings) if y is None else y


@contextmanager
def quick_layers(network: Any) -> Iterator[None]:
    calls = _Calls()
    stand_ins: dict[type, Callable[..., Any]] = {
        layers.Conv1D: calls.conv,
        layers.BatchNormalization: calls.batch_norm,
        layers.ELU: calls.elu,
        layers.LSTM: calls.lstm,
    }
    found = []
    for layer in all_layers(network):
        both = isinstance(layer, layers.Bidirectional)
        found += [layer.forward_layer, layer.backward_layer] if both else [layer]
    known = {layer for layer in found if type(layer) in stand_ins}
    try:
        for layer in known:
            vars(layer)["call"] = partial(_call, stand_ins[type(layer)], layer)
        yield
    finally:
        for layer in known:
            vars(layer).pop("call", None)
