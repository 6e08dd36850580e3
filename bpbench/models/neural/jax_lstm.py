"""Keras's LSTM, arranged as XLA trains it best on a CPU, for an entry that sets `lstm_kernel`.

It gives the layer's values and gradients, up to rounding. The network stays plain Keras, so it is
saved as it was built. In a backward pass, `to_x` is the loss's gradient for `x`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from keras import activations, layers

from bpbench.models.neural.networks import all_layers

Array = Any


def _rows(x: Array) -> Array:
    return x.reshape(-1, x.shape[-1])


def _lstm(x: Array, kernel: Array, recurrent: Array, bias: Array, backwards: bool) -> Array:
    """Every step's output, in the order of computing, from a zero state.

    The loops keep only the product with the state. The input's share of the gates, and the
    weights' gradients, are each one large product outside them.
    """
    x = x.transpose(1, 0, 2)
    x = x[::-1] if backwards else x
    drive = (_rows(x) @ kernel).reshape(*x.shape[:2], -1)
    return _recur(drive, recurrent, bias).transpose(1, 0, 2)


def _split_gates(squashed: Array) -> tuple[Array, ...]:
    write, keep, candidate, show = jnp.split(squashed, 4, axis=-1)
    return write / 2 + 0.5, keep / 2 + 0.5, candidate, show / 2 + 0.5


@jax.custom_vjp
def _recur(drive: Array, recurrent: Array, bias: Array) -> Array:
    return _recur_on(drive, recurrent, bias)[0]


def _recur_on(drive: Array, recurrent: Array, bias: Array) -> tuple[Array, tuple[Array, ...]]:
    # sigmoid(z) = tanh(z / 2) / 2 + 1 / 2, so one tanh serves all four gates.
    slopes = np.array([0.5, 0.5, 1, 0.5], np.float32).repeat(len(recurrent))

    def step(state: tuple[Array, Array], driven: Array) -> tuple[Any, Any]:
        output, cell = state
        squashed = jnp.tanh((driven + output @ recurrent + bias) * slopes)
        write, keep, candidate, show = _split_gates(squashed)
        new_cell = keep * cell + write * candidate
        output = show * jnp.tanh(new_cell)
        return (output, new_cell), (output, squashed, cell)

    zeros = jnp.zeros((drive.shape[1], len(recurrent)), drive.dtype)
    _, (outputs, squashed, cells) = lax.scan(step, (zeros, zeros), drive)
    return outputs, (recurrent, outputs, squashed, cells)


def _recur_back(kept: tuple[Array, ...], grad: Array) -> tuple[Array, Array, Array]:
    recurrent, outputs, squashed, cells = kept
    transposed = recurrent.T

    def step(later: tuple[Array, Array], now: tuple[Array, Array, Array]) -> tuple[Any, Any]:
        to_output, cell = later[0] + now[0], now[2]
        write, keep, candidate, show = _split_gates(now[1])
        shown = jnp.tanh(keep * cell + write * candidate)
        to_cell = later[1] + to_output * show * (1 - shown**2)
        to_gates = jnp.concatenate(
            [
                to_cell * candidate * write * (1 - write),
                to_cell * cell * keep * (1 - keep),
                to_cell * write * (1 - candidate**2),
                to_output * shown * show * (1 - show),
            ],
            axis=-1,
        )
        return (to_gates @ transposed, to_cell * keep), to_gates

    zeros = jnp.zeros_like(outputs[0])
    _, to_drive = lax.scan(step, (zeros, zeros), (grad, squashed, cells), reverse=True)
    earlier = jnp.concatenate([zeros[None], outputs[:-1]])
    return to_drive, _rows(earlier).T @ _rows(to_drive), _rows(to_drive).sum(axis=0)


_recur.defvjp(_recur_on, _recur_back)


def _call(layer: Any, x: Array, *more: Any, **settings: Any) -> Array:
    """A mask, a given state or a setting that the kernel lacks leaves the layer to Keras."""
    cell = layer.cell
    given = {name for name, value in settings.items() if value is not None} - {"training"}
    extras = (more, given, cell.dropout, cell.recurrent_dropout, layer.stateful, layer.return_state)
    kind = (cell.activation, cell.recurrent_activation, layer.dtype_policy.name)
    if any(extras) or kind != (activations.tanh, activations.sigmoid, "float32"):
        return layers.LSTM.call(layer, x, *more, **settings)
    bias = cell.bias.value if cell.use_bias else jnp.zeros(4 * cell.units)
    y = _lstm(x, cell.kernel.value, cell.recurrent_kernel.value, bias, layer.go_backwards)
    return y if layer.return_sequences else y[:, -1]


@contextmanager
def with_lstm_kernel(network: Any) -> Iterator[None]:
    """Has the network's LSTM layers use the kernel while JAX traces it."""
    candidates = []
    for layer in all_layers(network):
        both = isinstance(layer, layers.Bidirectional)
        candidates += [layer.forward_layer, layer.backward_layer] if both else [layer]
    lstms = {layer for layer in candidates if type(layer) is layers.LSTM}
    try:
        for layer in lstms:
            vars(layer)["call"] = partial(_call, layer)
        yield
    finally:
        for layer in lstms:
            vars(layer).pop("call", None)
