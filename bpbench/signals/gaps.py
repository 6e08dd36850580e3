"""Runs of valid samples."""

import numpy as np

from bpbench.arrays import Mask, Samples


def true_runs(mask: Mask) -> list[tuple[int, int]]:
    """The [start, stop) of every run of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def valid_runs(signal: Samples, min_length: int = 1) -> list[tuple[int, int]]:
    """The [start, stop) of every run of at least `min_length` samples with none missing."""
    valid = np.isfinite(signal)
    runs = [(0, len(signal))] if valid.all() else true_runs(valid)
    return [(start, stop) for start, stop in runs if stop - start >= min_length]
