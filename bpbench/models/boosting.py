"""AdaBoost.R2 (Drucker 1997) over scikit-learn's regression trees.

The loop is ours so that it can stop at a time cap, and the trees are kept as plain arrays so
that nothing stored is a pickle.
"""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import Indices, Samples, with_map
from bpbench.errors import BpbenchError
from bpbench.models.budgets import EXAMPLES, TREES
from bpbench.models.protocol import (
    Cost,
    Examples,
    FitReport,
    FitSettings,
    Inputs,
    Workload,
    seconds,
)
from bpbench.storage.checksummed import read_hdf5, write_hdf5

_DEPTH = 10
_ROWS_PER_TREE = 20_000
_PIECE_ROWS = 1_024
_TARGETS = ("sbp", "dbp")

Member = tuple[Any, float]
"""A fitted tree, and its vote."""


@dataclass(frozen=True)
class Forest:
    """The nodes of all trees, end to end. A leaf's children are itself."""

    roots: Indices
    votes: NDArray[np.float64]
    children: Indices
    feature: Indices
    threshold: NDArray[np.float64]
    value: NDArray[np.float64]

    def predict(self, x: Samples) -> NDArray[np.float64]:
        """The weighted median of the trees' answers."""
        rows, nodes = np.arange(len(x))[:, None], np.tile(self.roots, (len(x), 1))
        for _ in range(_DEPTH):
            right = x[rows, self.feature[nodes]] > self.threshold[nodes]
            nodes = self.children[nodes, right.astype(np.intp)]
        answers = self.value[nodes]
        order = np.argsort(answers, axis=1, kind="stable")
        votes = np.cumsum(self.votes[order], axis=1)
        middle = np.argmax(votes >= votes[:, -1:] / 2, axis=1)[:, None]
        return answers[rows, order[rows, middle]][:, 0]


def as_forest(members: list[Member]) -> Forest:
    trees = [tree.tree_ for tree, _ in members]
    roots = np.cumsum([0, *(tree.node_count for tree in trees[:-1])])
    children = []
    for root, tree in zip(roots, trees, strict=True):
        pairs = np.column_stack([tree.children_left, tree.children_right])
        children.append(root + np.where(pairs < 0, np.arange(len(pairs))[:, None], pairs))
    return Forest(
        roots,
        np.array([vote for _, vote in members]),
        np.concatenate(children),
        np.concatenate([np.maximum(tree.feature, 0) for tree in trees]),
        np.concatenate([tree.threshold for tree in trees]),
        np.concatenate([tree.value[:, 0, 0] for tree in trees]),
    )


def _boost(x: Samples, y: Samples, seed: int) -> Iterator[Member]:
    """At least one tree, then more until one is perfect or no better than chance."""
    from sklearn.tree import DecisionTreeRegressor

    random, weights, first = np.random.default_rng(seed), np.full(len(y), 1 / len(y)), True
    while True:
        rows = random.choice(len(y), min(len(y), _ROWS_PER_TREE), p=weights)
        tree = DecisionTreeRegressor(max_depth=_DEPTH, random_state=seed).fit(x[rows], y[rows])
        errors = np.abs(tree.predict(x) - y)
        errors /= errors.max() or 1
        loss = float((weights * errors).sum())
        if not 0 < loss < 0.5:
            if first:
                yield tree, 1.0
            return
        odds, first = loss / (1 - loss), False
        yield tree, -math.log(odds)
        weights *= odds ** (1 - errors)
        weights /= weights.sum()


class BoostedTrees:
    """One ensemble for each target. A segment whose features hold a NaN gets no answer."""

    def __init__(self, features: Callable[[Inputs], Samples], components: int = 0) -> None:
        self._features = features
        self._components = components
        self._axes: Samples | None = None
        self._forests: list[Forest] = []

    def parameters(self) -> int:
        """The nodes of one ensemble, which training decides."""
        return len(self._forests[0].value) if self._forests else 0

    def fit(self, train: Examples, validation: Examples, settings: FitSettings) -> FitReport:
        started = time.monotonic()
        allowed_s = math.inf if settings.max_minutes is None else settings.max_minutes * 60
        self._axes = None
        if self._components:
            self._axes = _principal_axes(self._table(train, _ROWS_PER_TREE)[0], self._components)
        x, y = self._table(train, EXAMPLES.get(settings.budget, EXAMPLES["standard"]))
        boosters = [_boost(x, y[:, column], settings.seed) for column in range(len(_TARGETS))]
        members: list[list[Member]] = [[] for _ in _TARGETS]
        cut_short = False
        for done in range(TREES[settings.budget]):
            if cut_short := done > 0 and time.monotonic() - started >= allowed_s:
                break
            for ensemble, booster in zip(members, boosters, strict=True):
                ensemble.extend(islice(booster, 1))
        self._forests = [as_forest(ensemble) for ensemble in members]
        progress = f"{max(map(len, members)):,} of {TREES[settings.budget]:,} trees"
        spent_s = time.monotonic() - started
        return FitReport(spent_s, len(x), cut_short, backend="scikit-learn", progress=progress)

    def forecast(self, sample: Examples, workload: Workload, settings: FitSettings) -> Cost:
        """A tree takes n log n of its rows. Boosting can end early, so this is the most."""
        rows = min(workload.train, EXAMPLES.get(settings.budget, EXAMPLES["standard"]))
        self.fit(sample, sample, replace(settings, max_minutes=1e-9))
        batch, (x, y) = next(sample.sweep(len(sample))), self._table(sample, len(sample))
        tree_s = seconds(lambda: next(_boost(x, y[:, 0], 0)), 0.5) / len(x) / math.log(len(x) + 1)
        tree_s *= (drawn := min(rows, _ROWS_PER_TREE)) * math.log(drawn + 1)
        example_s = seconds(partial(self.predict, batch.inputs)) / len(sample)
        trees = len(_TARGETS) * TREES[settings.budget]
        saved_bytes = trees * 8 * min(drawn, 2 << _DEPTH)
        return Cost(rows, rows * example_s + trees * tree_s, example_s, saved_bytes)

    def predict(self, inputs: Inputs) -> Samples:
        x = self._reduced(inputs)
        predicted = np.empty((len(x), len(_TARGETS)), np.float32)
        for start in range(0, len(x), _PIECE_ROWS):
            piece = slice(start, start + _PIECE_ROWS)
            predicted[piece] = np.column_stack(
                [forest.predict(x[piece]) for forest in self._forests]
            )
        predicted[~np.isfinite(x).all(axis=1)] = np.nan
        return with_map(predicted)

    def finetuned(self, calibration: Examples, seed: int) -> None:
        return None

    def save(self, folder: Path) -> None:
        with write_hdf5(folder / "trees.h5", "trees") as file:
            if self._axes is not None:
                file["axes"] = self._axes
            for target, forest in zip(_TARGETS, self._forests, strict=True):
                for name, array in asdict(forest).items():
                    file.create_dataset(f"{target}/{name}", data=array, compression="gzip")

    def load(self, folder: Path) -> None:
        with read_hdf5(folder / "trees.h5", "trees") as file:
            self._axes = file["axes"][:] if "axes" in file else None
            self._forests = [
                Forest(**{name: array[:] for name, array in file[target].items()})
                for target in _TARGETS
            ]

    def _reduced(self, inputs: Inputs) -> Samples:
        x = np.asarray(self._features(inputs), np.float32)
        # Not a BLAS product, whose rounding depends on the threads and on the number of rows.
        return x if self._axes is None else np.einsum("nf,cf->nc", x, self._axes)

    def _table(self, train: Examples, limit: int) -> tuple[Samples, Samples]:
        pieces = [(self._reduced(b.inputs), b.y) for b in train.sweep(_PIECE_ROWS, limit)]
        x, y = (np.concatenate(column) for column in zip(*pieces, strict=True))
        usable = np.isfinite(x).all(axis=1)
        if not usable.any():
            raise BpbenchError(
                f"no pulse was found in any of the {len(x):,} training segments.",
                "`bpbench inspect` shows what the PPG looks like.",
            )
        return x[usable], y[usable]


def _principal_axes(x: Samples, components: int) -> Samples:
    """Projections need no centring: a tree's splits move with any constant."""
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        axes = np.linalg.svd(x - x.mean(axis=0, dtype=np.float64), full_matrices=False)[2]
    return np.ascontiguousarray(axes[:components], np.float32)
