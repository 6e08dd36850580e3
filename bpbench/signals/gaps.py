"""Runs of valid samples."""

from typing import Any

import numpy as np
from numba.extending import overload
from numpy.typing import NDArray

from bpbench.arrays import Mask, Samples
from bpbench.signals.jit import compilable


def true_runs(mask: Mask) -> list[tuple[int, int]]:
    """The [start, stop) of every run of True."""
    edges = (np.flatnonzero(mask[1:] != mask[:-1]) + 1).tolist()
    if len(mask) and mask[0]:
        edges.insert(0, 0)
    if len(mask) and mask[-1]:
        edges.append(len(mask))
    return list(zip(edges[::2], edges[1::2], strict=True))


def put(out: NDArray[Any], start: int, values: NDArray[Any]) -> None:
    out[start : start + len(values)] = values


@overload(put)
def _put(out, start, values):  # type: ignore[no-untyped-def]
    """Assigning to a slice takes numba seconds to compile, for the sake of its error message."""

    def loop(out, start, values):  # type: ignore[no-untyped-def]
        rest = out[start:]
        for i in range(len(values)):
            rest[i] = values[i]

    return loop


@compilable
def valid_runs(signal: Samples, min_length: int = 1) -> list[tuple[int, int]]:
    """The [start, stop) of every run of at least `min_length` samples with none missing."""
    if len(signal) >= max(min_length, 1) and not np.isnan(signal).any():
        return [(0, len(signal))]
    valid = np.zeros(len(signal) + 2, np.bool_)
    np.equal(signal, signal, valid[1:-1])
    edges = np.flatnonzero(valid[1:] != valid[:-1])
    runs = [(int(edges[k]), int(edges[k + 1])) for k in range(0, len(edges), 2)]
    return [run for run in runs if run[1] - run[0] >= min_length]
