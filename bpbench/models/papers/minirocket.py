"""Dempster, Schmidt and Webb 2021: MiniRocket's fixed kernels, and a ridge regression."""

import math
import time
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, solve
from threadpoolctl import threadpool_limits

from bpbench.arrays import Indices, Samples, with_map
from bpbench.models.budgets import EXAMPLES
from bpbench.models.protocol import (
    Cost,
    Examples,
    FitReport,
    FitSettings,
    Inputs,
    Workload,
    seconds,
)
from bpbench.segmentation.spec import InputSpec
from bpbench.signals.jit import kernel
from bpbench.storage.checksummed import read_arrays, write_arrays

TAPS = np.array(list(combinations(range(9), 3)))
"""The three taps of each kernel that are +2. The other six are −1."""
_PER_KERNEL = 119
_FEATURES = len(TAPS) * _PER_KERNEL
_PENALTIES = (1.0, 0.01, 0.1, 10.0, 100.0, 1000.0)
"""For each example. The first serves if there is no validation part."""
_ROWS = 2_048
_VALIDATION_ROWS = 8_192


def dilations(length: int) -> Indices:
    """Rows of a dilation, and the features that each kernel gives at it."""
    exponents = np.linspace(0, math.log2(max(length - 1, 8) / 8), 32)
    distinct, times = np.unique((2**exponents).astype(np.int64), return_counts=True)
    counts = _PER_KERNEL * times // 32
    np.add.at(counts, np.arange(_PER_KERNEL - counts.sum()) % len(counts), 1)
    return np.column_stack([distinct, counts])


def convolved(signal: Samples, taps: Indices, dilation: int) -> Samples:
    weights = np.zeros(8 * dilation + 1, np.float32)
    weights[::dilation], weights[taps * dilation] = -1, 2
    return np.correlate(np.pad(signal, 4 * dilation), weights)


@kernel
def transform(signals: Samples, plan: Indices, taps: Indices, thresholds: Samples) -> Samples:
    """The share of each convolution's outputs that exceed each of its thresholds."""
    length = signals.shape[1]
    out, wave = np.empty((len(signals), len(thresholds)), np.float32), np.empty(length, np.float32)
    for row in range(len(signals)):
        feature = 0
        for number in range(len(plan)):
            step, count = plan[number]
            padded, total = np.zeros(length + 8 * step, np.float32), np.zeros(length, np.float32)
            padded[4 * step : 4 * step + length] = signals[row]
            for tap in range(9):
                total += padded[tap * step : tap * step + length]
            for k in range(len(taps)):
                a, b = padded[taps[k, 0] * step :], padded[taps[k, 1] * step :]
                c = padded[taps[k, 2] * step :]
                for i in range(length):
                    wave[i] = np.float32(3) * (a[i] + b[i] + c[i]) - total[i]
                inner = wave[4 * step : length - 4 * step] if (number + k) % 2 else wave
                for _ in range(count):
                    above, threshold = np.int32(0), thresholds[feature]
                    for i in range(len(inner)):
                        above = np.int32(above + np.int32(inner[i] > threshold))
                    out[row, feature] = above / len(inner)
                    feature += 1
    return out


def _ridges(pieces: Iterator[tuple[Samples, Samples]], rows: int) -> Iterator[NDArray[Any]]:
    """The weights at each penalty, from the smaller of the two forms of the normal equations."""
    if dual := rows < _FEATURES:
        x, target = (np.concatenate(each, dtype=float) for each in zip(*pieces, strict=True))
        gram, count = x @ x.T, len(x)
    else:
        gram, target, count = (
            np.zeros((_FEATURES, _FEATURES), order="F"),
            np.zeros((_FEATURES, 2)),
            0,
        )
        for x, y in pieces:
            gram += blas.ssyrk(1.0, x.T)
            target, count = target + x.T @ y, count + len(x)
    diagonal = gram.diagonal().copy()
    for penalty in _PENALTIES:
        np.fill_diagonal(gram, diagonal + penalty * count)
        solution = solve(gram, target, assume_a="pos", check_finite=False)
        yield x.T @ solution if dual else solution


class MiniRocket:
    def __init__(self, spec: InputSpec) -> None:
        self._plan = dilations(spec.length)
        self._fitted: dict[str, Samples] = {}

    def parameters(self) -> int:
        return _FEATURES + 1

    def fit(self, train: Examples, validation: Examples, settings: FitSettings) -> FitReport:
        started, seen = time.monotonic(), 0
        rows = min(len(train), EXAMPLES.get(settings.budget, len(train)))
        sample = next(train.sweep(_ROWS, _ROWS))
        self._fitted = {"thresholds": self._thresholds(sample.inputs.x[:, :, 0], settings.seed)}
        x, mean = self._features(sample.inputs), train.label_moments()[0][:2]
        self._fitted |= {"centre": x.mean(axis=0), "scale": x.std(axis=0) + 1e-4, "mean": mean}

        def pieces() -> Iterator[tuple[Samples, Samples]]:
            nonlocal seen
            for batch in train.sweep(_ROWS, rows):
                yield self._standardised(batch.inputs), batch.y[:, :2] - mean
                seen += len(batch.y)
                if time.monotonic() - started > (settings.max_minutes or math.inf) * 60:
                    return

        held_out = [
            (self._standardised(batch.inputs), batch.y[:, :2] - mean)
            for batch in validation.sweep(_ROWS, _VALIDATION_ROWS)
        ]
        with threadpool_limits(settings.threads):
            self._fitted["weights"] = min(
                (each.astype(np.float32) for each in _ridges(pieces(), rows)),
                key=lambda weights: sum(np.square(x @ weights - y).sum() for x, y in held_out),
            )
        progress = f"{seen:,} of {rows:,} examples"
        return FitReport(time.monotonic() - started, seen, seen < rows, progress=progress)

    def forecast(self, sample: Examples, workload: Workload, settings: FitSettings) -> Cost:
        rows = min(workload.train, EXAMPLES.get(settings.budget, workload.train))
        inputs, square = next(sample.sweep(128)).inputs, np.ones((1_000, 1_000))
        self._fitted = {"thresholds": np.zeros(_FEATURES, np.float32)}
        self._features(inputs.take([0]))
        example_s = seconds(lambda: self._features(inputs)) / len(inputs.x)
        with threadpool_limits(settings.threads):
            product_s = seconds(lambda: square @ square, 0.5) / 1e9
        side = min(rows, _FEATURES)
        products = rows * _FEATURES * side / 3 + len(_PENALTIES) * side**3 / 3
        cut = rows + min(workload.train, _ROWS) + min(workload.validation, _VALIDATION_ROWS)
        return Cost(
            rows,
            cut * example_s + products * product_s,
            example_s,
            20 * _FEATURES,
            24 * side * _FEATURES,
        )

    def predict(self, inputs: Inputs) -> Samples:
        # Not a BLAS product, whose rounding depends on the threads and on the number of rows.
        change = np.einsum("nf,ft->nt", self._standardised(inputs), self._fitted["weights"])
        return with_map(change + self._fitted["mean"])

    def finetuned(self, calibration: Examples, seed: int) -> None: ...

    def save(self, folder: Path) -> None:
        write_arrays(folder / "ridge.h5", "ridge", self._fitted)

    def load(self, folder: Path) -> None:
        self._fitted = read_arrays(folder / "ridge.h5", "ridge")

    def _thresholds(self, signals: Samples, seed: int) -> Samples:
        """Quantiles of one random example's convolution, at multiples of the golden ratio."""
        random, thresholds = np.random.default_rng(seed), list[float]()
        levels = np.arange(1, _FEATURES + 1) * (1 + math.sqrt(5)) / 2 % 1
        for dilation, count in self._plan:
            for taps in TAPS:
                wave = convolved(signals[random.integers(len(signals))], taps, dilation)
                thresholds.extend(
                    np.quantile(wave, levels[len(thresholds) : len(thresholds) + count])
                )
        return np.array(thresholds, np.float32)

    def _features(self, inputs: Inputs) -> Samples:
        signals = np.ascontiguousarray(inputs.x[:, :, 0])
        return transform(signals, self._plan, TAPS, self._fitted["thresholds"])

    def _standardised(self, inputs: Inputs) -> Samples:
        return (self._features(inputs) - self._fitted["centre"]) / self._fitted["scale"]
