"""bpbench2026: ridge regressions on the mean pulse of a window, with prediction intervals.

docs/models.md describes the models, and how they were chosen.
"""

import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from bpbench.arrays import Samples, with_map
from bpbench.errors import BpbenchError
from bpbench.models.mean_pulse import FEATURES, GAINS, MEASURES, Table, features
from bpbench.models.protocol import (
    INTERVAL_SHARE,
    Cost,
    Examples,
    FitReport,
    FitSettings,
    Inputs,
    Workload,
    seconds,
)
from bpbench.segmentation.spec import InputSpec
from bpbench.storage.checksummed import read_arrays, write_arrays

_FOURIER_FEATURES = 1_000
_PIECE_ROWS = 512
_NOISE_MMHG = 2.0
"""Smaller errors count as their square, and larger ones as their size."""


def _squashed(values: Table) -> Table:
    """Of standardised values, so that no odd window throws an estimate far off."""
    return np.asarray(3 * np.tanh(values / 3))


def _product(x: Table, weights: Table) -> Table:
    """Not a BLAS product, whose rounding depends on the threads and on the number of rows."""
    return np.asarray(np.einsum("nf,ft->nt", x, weights))


def _fourier(z: Table, waves: Table) -> Table:
    angles, size = _product(z, waves), math.sqrt(1 / waves.shape[1])
    return np.hstack([size * np.cos(angles), size * np.sin(angles)])


def _robust_ridges(
    x: Table, y: Table, weights: Table, penalties: Sequence[float], rounds: int = 3
) -> list[Table]:
    """Fit once for each penalty, reweighting towards the least absolute error.

    The first column has no penalty.
    """

    def normal_equations(shares: Table) -> tuple[Table, Table]:
        root = np.sqrt(shares / shares.sum())[:, None]
        weighted = x * root
        return weighted.T @ weighted, weighted.T @ (y * root)

    def fit(target: int, penalty: float) -> Table:
        ridge, (gram, moments) = np.diag([1e-9] + [penalty] * (x.shape[1] - 1)), first_round
        for _ in range(rounds - 1):
            errors = np.abs(y[:, target] - x @ np.linalg.solve(gram + ridge, moments[:, target]))
            gram, moments = normal_equations(weights / np.maximum(errors, _NOISE_MMHG))
        return np.asarray(np.linalg.solve(gram + ridge, moments[:, target]), np.float64)

    first_round, targets = normal_equations(weights), range(y.shape[1])
    return [np.column_stack([fit(target, penalty) for target in targets]) for penalty in penalties]


def _conformal(values: Table, weights: Table, widest: float) -> float:
    """What holds the share of a new person's values, if each person's weights sum to 1.

    With few people it holds the share `widest` of theirs.
    """
    order, people = np.argsort(values), weights.sum()
    wanted = min(INTERVAL_SHARE * (people + 1), widest * people)
    return float(values[order][np.cumsum(weights[order]).searchsorted(wanted)])


class PulseRidge:
    """Pressure from the pulse alone, through random Fourier features (Rahimi and Recht 2007)."""

    _examples = 40_000
    _penalties: tuple[float, ...] = (0.0003, 0.001, 0.003, 0.01)

    def __init__(self, spec: InputSpec, widest: float = 0.99) -> None:
        self._widest = widest
        self._fitted: dict[str, Any] = {}

    def parameters(self) -> int:
        return len(self._fitted.get("weights", ()))

    def fit(self, train: Examples, validation: Examples, settings: FitSettings) -> FitReport:
        started = time.monotonic()
        until = started + (settings.max_minutes or math.inf) * 60
        rows, y, counts, seen = self._table(train, self._examples, until)
        self._prepare(rows, np.random.default_rng(settings.seed))
        x = self._columns(rows)[0]
        with threadpool_limits(settings.threads):
            # A person with a hundred times the windows counts ten times as much.
            tried = _robust_ridges(x, y, counts**-0.5, self._penalties)
            if len(validation):
                rows, y, counts, _ = self._table(validation, self._examples // 5, math.inf)
            x, error_features = self._columns(rows)
            errors = [np.abs(x @ weights - y) for weights in tried]
            best = int(np.argmin([np.sum(each.T / counts) for each in errors]))
            (usual,) = _robust_ridges(error_features, errors[best], 1 / counts, [0.1], rounds=1)
        self._fitted |= {"weights": tried[best], "usual": usual, "factor": np.ones(2)}
        ratios = errors[best] / self._margins(error_features)
        factors = [_conformal(each, 1 / counts, self._widest) for each in ratios.T]
        self._fitted["factor"] = np.array(factors)
        planned = min(len(train), self._examples)
        progress = f"{seen:,} of {planned:,} examples"
        return FitReport(time.monotonic() - started, seen, seen < planned, progress=progress)

    def forecast(self, sample: Examples, workload: Workload, settings: FitSettings) -> Cost:
        inputs, rows = next(sample.sweep(len(sample))).inputs, min(workload.train, self._examples)
        features(inputs.take([0]))
        window_s = seconds(lambda: features(inputs)) / len(sample)
        solving_s = seconds(lambda: self.fit(sample, sample, settings)) / len(sample)
        used = rows + min(workload.validation, self._examples // 5)
        # Each window of a calibration is measured too, but only once.
        each = (
            inputs.calibration.inputs.x.shape[1] // inputs.x.shape[1] if inputs.calibration else 0
        )
        windows = used + min(used * each, workload.train + workload.validation)
        train_s, width = windows * window_s + rows * solving_s / 2, self.parameters()
        return Cost(rows, train_s, 2 * window_s, 400 * width, 32 * rows * width)

    def predict(self, inputs: Inputs) -> Samples:
        rows = self._rows(inputs)
        predicted = self._base_pressure(inputs) + _product(
            self._columns(rows)[0], self._fitted["weights"]
        )
        predicted[np.isnan(rows[:, 0])] = np.nan
        return with_map(predicted).astype(np.float32)

    def margins(self, inputs: Inputs) -> Samples:
        return with_map(self._margins(self._columns(self._rows(inputs))[1])).astype(np.float32)

    def finetuned(self, calibration: Examples, seed: int) -> None: ...

    def save(self, folder: Path) -> None:
        write_arrays(folder / "ridge.h5", "ridge", self._fitted)

    def load(self, folder: Path) -> None:
        self._fitted = read_arrays(folder / "ridge.h5", "ridge")

    def _table(
        self, examples: Examples, limit: int, until: float
    ) -> tuple[Table, Table, Table, int]:
        """The rows that hold a pulse, their targets and their people's rows; and all rows read."""
        pieces = []
        for batch in examples.sweep(_PIECE_ROWS, limit):
            person = np.zeros(len(batch.y), int) if batch.person is None else batch.person
            target = batch.y[:, :2] - self._base_pressure(batch.inputs)
            pieces.append((self._rows(batch.inputs), target, person))
            if time.monotonic() > until:
                break
        rows, y, person = map(np.concatenate, zip(*pieces, strict=True))
        if not (usable := np.isfinite(rows[:, 0])).any():
            raise BpbenchError(
                f"no pulse was found in any of {len(rows):,} segments.",
                "`bpbench inspect` shows what the signals look like.",
            )
        counts = np.bincount(person[usable])[person[usable]].astype(float)
        return rows[usable], y[usable], counts, len(rows)

    def _margins(self, error_features: Table) -> Table:
        usual = np.maximum(_product(error_features, self._fitted["usual"]), _NOISE_MMHG / 2)
        return np.asarray(usual * self._fitted["factor"])

    def _standardised(self, rows: Table) -> Table:
        return _squashed((rows - self._fitted["centre"]) / self._fitted["scale"])

    def _standardise_by(self, rows: Table) -> None:
        never = np.isnan(rows).all(axis=0)
        low, centre, high = np.nanpercentile(np.where(never, 0, rows), [10, 50, 90], axis=0)
        self._fitted = {"centre": centre, "scale": (high - low) / 2.56 + 1e-6}

    def _base_pressure(self, inputs: Inputs) -> Table:
        """Return the SBP and DBP that the regression's output is added to."""
        return np.zeros((len(inputs.x), 2))

    def _rows(self, inputs: Inputs) -> Table:
        return features(inputs)[:, GAINS:]

    def _prepare(self, rows: Table, random: np.random.Generator) -> None:
        self._standardise_by(rows)
        width = rows.shape[1]
        self._fitted["waves"] = random.normal(
            0, 0.8 / math.sqrt(width), (width, _FOURIER_FEATURES // 2)
        )

    def _columns(self, rows: Table) -> tuple[Table, Table]:
        """Return the regressors of the estimate, and those of the size of its error."""
        z, ones = np.nan_to_num(self._standardised(rows)), np.ones((len(rows), 1))
        return np.hstack([ones, _fourier(z, self._fitted["waves"])]), ones


class CalibratedRidge(PulseRidge):
    """The change since the calibration, from the pulse's change and from the reading itself.

    An unusual reading tends to fade, the more so the longer ago it was and the more has changed.
    """

    _examples = 20_000
    _penalties: tuple[float, ...] = (0.03, 0.1, 0.3, 1.0)
    _shape_weight = 1

    def _base_pressure(self, inputs: Inputs) -> Table:
        assert inputs.calibration
        return inputs.calibration.bp[:, :2].astype(np.float64)

    def _rows(self, inputs: Inputs) -> Table:
        assert inputs.calibration
        at_calibration, since = (
            features(inputs.calibration.inputs),
            np.log1p(inputs.calibration.since_s / 60),
        )
        return np.column_stack(
            [
                features(inputs) - at_calibration,
                at_calibration[:, GAINS:],
                self._base_pressure(inputs),
                since,
            ]
        )

    def _prepare(self, rows: Table, random: np.random.Generator) -> None:
        self._standardise_by(rows)
        self._fitted["centre"][:FEATURES] = 0
        self._fitted["longest"] = rows[:, -1].max()

    def _columns(self, rows: Table) -> tuple[Table, Table]:
        z = np.nan_to_num(self._standardised(rows))
        change, at_calibration, reading, _ = np.split(z, [FEATURES, -3, -1], axis=1)
        since = np.minimum(rows[:, -1:], self._fitted["longest"]) / 3
        moved = np.sqrt(np.square(change).mean(axis=1, keepdims=True))
        measures, ones = 3 * change[:, :MEASURES], np.ones((len(rows), 1))
        sensitivities = (ones, since, 0.4 * reading[:, :1], 0.3 * at_calibration[:, :1])
        columns = [
            ones,
            *(measures * each for each in sensitivities),
            self._shape_weight * change[:, MEASURES:],
            *(3 * reading * each for each in (ones, since, moved)),
            self._whole_pulse(rows, at_calibration * moved / 3),
        ]
        return np.hstack(columns), np.hstack([ones, 3 * since, 3 * moved])

    def _whole_pulse(self, rows: Table, scaled_by_change: Table) -> Table:
        """Return the regressors that depend on the pulse itself, and not on its change alone."""
        return scaled_by_change


class CalibratedKernelRidge(CalibratedRidge):
    """For the PPG alone. With no arrival time, the pulse's shape must tell more.

    So it also learns a smooth function of the pulse, and uses the change in that function.
    """

    _penalties = (0.1, 0.3, 1.0)
    _shape_weight = 2
    _waves = 200

    def _prepare(self, rows: Table, random: np.random.Generator) -> None:
        super()._prepare(rows, random)
        width = FEATURES - GAINS
        self._fitted["waves"] = random.normal(0, 0.5 / math.sqrt(width), (width, self._waves))

    def _whole_pulse(self, rows: Table, scaled_by_change: Table) -> Table:
        pulse = slice(FEATURES, -3)
        centre, scale = self._fitted["centre"][pulse], self._fitted["scale"][pulse]
        then, now = (
            _fourier(np.nan_to_num(_squashed((each - centre) / scale)), self._fitted["waves"])
            for each in (rows[:, pulse], rows[:, pulse] + rows[:, GAINS:FEATURES])
        )
        return 40 * (now - then)
