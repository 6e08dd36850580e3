"""Runs of valid samples."""

import numpy as np

from bpbench.arrays import Mask, Samples


def true_runs(mask: Mask) -> list[tuple[int, int]]:
    """The [start, stop) of every run of True."""
    edges = (np.flatnonzero(mask[1:] != mask[:-1]) + 1).tolist()
    if len(mask) and mask[0]:
        edges.insert(0, 0)
    if len(mask) and mask[-1]:
        edges.append(len(mask))
    return list(zip(edges[::2], edges[1::2], strict=True))


def valid_runs(signal: Samples, min_length: int = 1) -> list[tuple[int, int]]:
    """The [start, stop) of every run of at least `min_length` samples with none missing."""
    whole = len(signal) and not np.isnan(signal.min())
    runs = [(0, len(signal))] if whole else true_runs(signal == signal)
    return [(start, stop) for start, stop in runs if stop - start >= min_length]
