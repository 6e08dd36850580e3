"""The arithmetic of a few Keras layers, arranged as XLA runs it best on a CPU.

Arrays are (n, steps, channels). Each function gives its layer's values and gradients, up to
rounding. In a backward pass, `to_x` is the loss's gradient for `x`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

Array = Any


def _rows(x: Array) -> Array:
    return x.reshape(-1, x.shape[-1])


def _pad_steps(x: Array, before: int, after: int) -> Array:
    """A negative count crops."""
    return lax.pad(x, jnp.zeros((), x.dtype), [(0, 0, 0), (before, after, 0), (0, 0, 0)])


def pad(x: Array, padding: str, size: int, stride: int) -> Array:
    """As a convolution's `padding` asks: valid, same or causal."""
    if padding == "causal":
        return _pad_steps(x, size - 1, 0)
    return _pad_steps(x, *lax.padtype_to_pads([x.shape[1]], [size], [stride], padding)[0])


def patches(x: Array, size: int, stride: int) -> Array:
    """What an unpadded kernel sees at each place, as size × channels values."""
    places = x.shape[1] - size + 1
    return jnp.concatenate([x[:, tap : tap + places : stride] for tap in range(size)], axis=2)


def strided_conv(x: Array, kernel: Array, stride: int) -> Array:
    """Unpadded. Each `stride` steps become one step of more channels, at stride 1.

    The backward pass of XLA's own multiplies by zeros between the steps.
    """
    size, channels, filters = kernel.shape
    steps, taps = (x.shape[1] - size) // stride + 1, -(-size // stride)
    lacking = (steps + taps - 1) * stride - x.shape[1]
    # Flat, because XLA does not vectorise a crop that a reshape follows.
    x = _pad_steps(x.reshape(len(x), -1, 1), 0, lacking * channels)
    x = x.reshape(len(x), -1, stride * channels)
    kernel = jnp.pad(kernel, [(0, taps * stride - size), (0, 0), (0, 0)]).reshape(taps, -1, filters)
    if stride * channels > filters:
        return _multiply_then_shift(x, kernel)
    return (_rows(patches(x, taps, 1)) @ _rows(kernel)).reshape(len(x), steps, filters)


@jax.custom_vjp
def _multiply_then_shift(x: Array, kernel: Array) -> Array:
    """A convolution that copies its narrow output once for each tap, and never its wide input."""
    taps, channels, filters = kernel.shape
    products = _rows(x) @ kernel.transpose(1, 0, 2).reshape(channels, -1)
    products = products.reshape(len(x), -1, taps, filters)
    steps = x.shape[1] - taps + 1
    return sum(products[:, tap : tap + steps, tap] for tap in range(taps))


def _multiply_then_shift_back(kept: tuple[Array, Array], grad: Array) -> tuple[Array, Array]:
    x, kernel = kept
    taps, channels, filters = kernel.shape
    copies = [_pad_steps(grad, tap, taps - 1 - tap) for tap in range(taps)]
    shifted = _rows(jnp.concatenate(copies, axis=2))
    to_x = shifted @ _rows(kernel.transpose(0, 2, 1))
    to_kernel = (shifted.T @ _rows(x)).reshape(taps, filters, channels)
    return to_x.reshape(x.shape), to_kernel.transpose(0, 2, 1)


_multiply_then_shift.defvjp(
    lambda x, kernel: (_multiply_then_shift(x, kernel), (x, kernel)), _multiply_then_shift_back
)


def batch_norm(x: Array, gamma: Array, beta: Array, epsilon: float) -> tuple[Array, Array, Array]:
    """Normalised over all but the last axis; and the batch's mean and variance."""
    rows = lax.stop_gradient(_rows(x))
    mean = rows.mean(axis=0)
    variance = jnp.square(rows - mean).mean(axis=0)
    y = _normalise(_rows(x), mean, lax.rsqrt(variance + epsilon), gamma, beta)
    return y.reshape(x.shape), mean, variance


@jax.custom_vjp
def _normalise(x: Array, mean: Array, per_sd: Array, gamma: Array, beta: Array) -> Array:
    """Its gradient for `x` includes what passes through `mean` and `per_sd`, in two sums."""
    return (x - mean) * (per_sd * gamma) + beta


def _normalise_back(kept: tuple[Array, ...], grad: Array) -> tuple[Array, ...]:
    x, mean, per_sd, gamma, _ = kept
    centred = x - mean
    to_beta, to_gamma = grad.sum(axis=0), (grad * centred).sum(axis=0) * per_sd
    to_x = (grad - to_beta / len(x) - centred * (to_gamma * per_sd / len(x))) * (per_sd * gamma)
    return to_x, None, None, to_gamma, to_beta


_normalise.defvjp(lambda *given: (_normalise(*given), given), _normalise_back)


def normalised_product(
    x: Array, weights: Array, gamma: Array, beta: Array, epsilon: float
) -> tuple[Array, Array, Array]:
    """`batch_norm(x @ weights, ...)`, for an `x` far narrower than the product.

    The product's moments follow from those of `x`, so the wide array is written just once.
    """
    centre = _rows(x).mean(axis=0)
    centred = _rows(x) - centre
    covariance = centred.T @ centred / len(centred)
    variance = jnp.maximum((covariance @ weights * weights).sum(axis=0), 0)
    y = _affine(centred, weights * gamma * lax.rsqrt(variance + epsilon), beta)
    return y.reshape(*x.shape[:-1], -1), centre @ weights, variance


@jax.custom_vjp
def _affine(x: Array, weights: Array, offset: Array) -> Array:
    """Written out, so that XLA joins it to the activation."""
    return sum((x[:, at, None] * row for at, row in enumerate(weights)), offset)


_affine.defvjp(
    lambda x, weights, offset: (_affine(x, weights, offset), (x, weights)),
    lambda kept, grad: (grad @ kept[1].T, kept[0].T @ grad, grad.sum(axis=0)),
)


@jax.custom_jvp
def elu(x: Array) -> Array:
    """By way of tanh, which XLA computes in half the time of expm1. The slope needs neither."""
    half = jnp.tanh(jnp.minimum(x, 0) / 2)
    return (jnp.maximum(x, 0) + 2 * half) / (1 - half)


@elu.defjvp
def _elu_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    y = elu(*primals)
    return y, tangents[0] * (jnp.minimum(y, 0) + 1)


def lstm(x: Array, kernel: Array, recurrent: Array, bias: Array, backwards: bool) -> Array:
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
