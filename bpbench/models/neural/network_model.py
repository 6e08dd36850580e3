"""A registry entry's Keras networks, as a `Model`."""

import copy
import math
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from bpbench.arrays import Indices, Mask, Samples, with_map
from bpbench.errors import UsageError
from bpbench.models import builders, layers  # noqa: F401  (loading needs the layers registered)
from bpbench.models.budgets import EXAMPLES, plan_training
from bpbench.models.entry import Entry
from bpbench.models.neural.backend import quietly
from bpbench.models.neural.devices import usable_gpus
from bpbench.models.neural.engine import Engine, Feed, Weights
from bpbench.models.neural.networks import build_networks, count, load_network, trainings
from bpbench.models.neural.parallel import networks_at_once, train_in_parallel
from bpbench.models.neural.pretrained import Snapshot, read_snapshot, snapshot_of
from bpbench.models.neural.trainer import TrainingJob, time_network, train_network
from bpbench.models.protocol import (
    MEASUREMENTS,
    Batch,
    Cost,
    Examples,
    FitReport,
    FitSettings,
    Inputs,
    Workload,
)
from bpbench.models.pulse_features import aligned
from bpbench.segmentation.labels import label_drawn
from bpbench.storage.checksummed import read_json, write_json
from bpbench.storage.fingerprint import fingerprint

FINETUNE_STEPS = 20
FINETUNE_BATCH = 16
FINETUNE_RATE = 0.1
"""Of the entry's learning rate."""
_LEAST_SD_MMHG = 1.0
_SWEEP_ROWS, _MOST_FOR_A_MEAN = 1024, 20_000


@dataclass(frozen=True)
class _Role:
    """What one trained network is for."""

    name: str
    stage: int
    """Which architecture it has: 1 for a refiner."""
    columns: list[int]


@dataclass(frozen=True)
class _Trained:
    engine: Engine
    weights: Weights

    @cached_property
    def predict(self) -> Callable[[Feed], Samples]:
        return self.engine.predictor(self.weights)


def _usable(feed: Feed) -> Mask:
    return np.all([np.isfinite(v).reshape(len(v), -1).all(axis=1) for v in feed.values()], axis=0)


def _roles(entry: Entry) -> list[_Role]:
    if entry.per_target:
        return [_Role(target, 0, [column]) for column, target in enumerate(entry.targets)]
    names = ["network", "refiner"] if entry.refiner else ["network"]
    return [_Role(name, at, list(range(len(entry.targets)))) for at, name in enumerate(names)]


class NetworkModel:
    def __init__(self, entry: Entry) -> None:
        self._entry = entry
        self._roles = _roles(entry)
        self._features = builders.resolve(entry.features) if entry.features else None
        self._engines: list[Engine] = []
        self._trained: list[_Trained] = []
        self._centre, self._scale = np.zeros(3, np.float32), np.ones(3, np.float32)
        """A network predicts (mmHg − centre) / scale."""
        self._means: dict[str, float] = {}
        """The training mean of each measurement that it takes. It stands in for a missing one."""
        self._initial: dict[str, Weights] = {}
        """What each role's training starts from."""

    def parameters(self) -> int:
        networks = [engine.network for engine in self._engines] or build_networks(self._entry)
        return sum(count(network.weights) for network in networks)

    def fit(self, train: Examples, validation: Examples, settings: FitSettings) -> FitReport:
        started = time.monotonic()
        at_once = networks_at_once(self._entry, settings.threads)
        share = replace(settings, threads=settings.threads // at_once)
        jobs = self._jobs(train, validation, share)
        spent_s = time.monotonic() - started
        if at_once > 1:
            fit_one = partial(_fit_one, self._entry, train, validation, share)
            train_in_parallel(fit_one, self._entry.targets, self._engines[0].backend, share.threads)
        examples, cut_short, history = [], False, []
        planned = min(job.plan.steps * job.plan.batch for job in jobs)
        each_s: list[float] = []
        for number, (role, job) in enumerate(zip(self._roles, jobs, strict=True)):
            left_s = max(job.seconds - spent_s - sum(each_s), 0)
            job = replace(job, seconds=left_s, networks_left=len(jobs) - number)
            weights, done = train_network(job, self._initial[role.name], train, validation)
            self._trained.append(_Trained(job.engine, weights))
            each_s.append(done.spent_s)
            examples.append(done.step * job.plan.batch)
            cut_short |= done.cut_short
            history += [{"network": role.name, **row} for row in done.history]
        spent_s += max(each_s) if at_once > 1 else sum(each_s)
        progress = f"{min(examples):,} of {EXAMPLES.get(settings.budget, planned):,} examples"
        backend = self._engines[0].backend
        gpus = usable_gpus()
        device = f"GPU ({gpus[0].name})" if gpus else "CPU"
        return FitReport(spent_s, min(examples), cut_short, history, backend, progress, device)

    def fit_one(
        self, number: int, train: Examples, validation: Examples, settings: FitSettings
    ) -> None:
        """Train one target's network with the whole time cap, and leave only its checkpoint."""
        started = time.monotonic()
        job = self._jobs(train, validation, settings)[number]
        job = replace(job, seconds=max(job.seconds - (time.monotonic() - started), 0))
        train_network(job, self._initial[self._roles[number].name], train, validation)

    def forecast(self, sample: Examples, workload: Workload, settings: FitSettings) -> Cost:
        started, jobs = time.monotonic(), self._jobs(sample, sample, settings)
        building_s, train_s, predict_s = time.monotonic() - started, 0.0, 0.0
        timed: dict[int, tuple[float, float, float]] = {}
        for role, job in zip(self._roles, jobs, strict=True):
            if role.stage not in timed:
                timed[role.stage] = time_network(job, sample)
                self._trained.append(_Trained(job.engine, job.engine.state(optimizer=False)))
            step_s, example_s, compiling_s = timed[role.stage]
            plan = plan_training(settings.budget, job.engine.training, workload.train)
            checked = min(workload.validation, plan.validation_limit or workload.validation)
            train_s += plan.steps * (step_s + checked * example_s / plan.check_steps)
            predict_s += example_s
        train_s = (
            building_s
            + compiling_s * len(timed)
            + train_s / networks_at_once(self._entry, settings.threads)
        )
        saved_bytes = 4 * sum(count(job.engine.network.weights) for job in jobs)
        return Cost(plan.steps * plan.batch, train_s, predict_s, saved_bytes, 3 * saved_bytes)

    def predict(self, inputs: Inputs) -> Samples:
        if not len(inputs.x):
            return np.empty((0, 3), np.float32)
        feed = self._feed(inputs)
        unusable = ~_usable(feed)
        if self._entry.predicts_waveform:
            for trained in self._trained:
                feed = feed | {"x": trained.predict(feed)}
            assert self._entry.input
            drawn = feed["x"][:, :, 0] * self._scale[2] + self._centre[2]
            predicted = label_drawn(drawn, self._entry.input)
        else:
            scores = np.hstack([trained.predict(feed) for trained in self._trained])
            width = scores.shape[1]
            predicted = with_map(scores * self._scale[:width] + self._centre[:width])
            predicted = predicted.astype(np.float32)
        predicted[unusable | ~np.isfinite(predicted).all(axis=1)] = np.nan
        return predicted

    def finetuned(self, calibration: Examples, seed: int) -> "NetworkModel | None":
        """Seo 2022's calibration: a few more steps, on one subject's first examples."""
        if not len(calibration):
            return None
        tuned = copy.copy(self)
        tuned._trained = []
        for role, trained in zip(self._roles, self._trained, strict=True):
            engine, training = trained.engine, trained.engine.training
            tuner = engine.tuner
            rate = (training.short_learning_rate or training.learning_rate) * FINETUNE_RATE
            tuner.start(trained.weights)
            for batch in islice(calibration.shuffled(FINETUNE_BATCH, seed), FINETUNE_STEPS):
                tuner.step(*tuned._prepare(role, batch), rate)
            weights = tuner.state(optimizer=False)
            if not all(np.isfinite(array).all() for array in weights):
                return None
            tuned._trained.append(_Trained(engine, weights))
        return tuned

    def save(self, folder: Path) -> None:
        for role, trained in zip(self._roles, self._trained, strict=True):
            trained.engine.set_weights(trained.weights)
            with quietly():
                trained.engine.network.save(folder / f"{role.name}.keras")
        scaling = {
            "centre": self._centre.tolist(),
            "scale": self._scale.tolist(),
            "means": self._means,
        }
        write_json(folder / "scaling.json", "scaling", scaling)

    def exported(self) -> tuple[dict[str, Any], Snapshot, dict[str, float]]:
        """Return each role's network, their weights, and the means for missing measurements."""
        networks, weights = {}, {}
        for role, trained in zip(self._roles, self._trained, strict=True):
            trained.engine.set_weights(trained.weights)
            networks[role.name] = trained.engine.network
            weights[role.name] = trained.engine.network.get_weights()
        snapshot = snapshot_of(networks, weights, self._centre.tolist(), self._scale.tolist())
        return networks, snapshot, self._means

    def load(self, folder: Path) -> None:
        # A user's file may register layers of its own.
        for reference in self._entry.references():
            builders.resolve(reference)
        networks = [load_network(folder / f"{role.name}.keras") for role in self._roles]
        self._use(networks[: len(trainings(self._entry))])
        for role, network in zip(self._roles, networks, strict=True):
            engine = self._engines[role.stage]
            weights = Engine(network, engine.training).weights()
            self._trained.append(_Trained(engine, weights))
        scaling = read_json(folder / "scaling.json", "scaling")
        self._centre, self._scale = np.array([scaling["centre"], scaling["scale"]], np.float32)
        # Up to format 2, a network was trained with 0 for a missing measurement.
        self._means = scaling.get("means", dict.fromkeys(MEASUREMENTS, 0.0))

    def _jobs(
        self, train: Examples, validation: Examples, settings: FitSettings
    ) -> list[TrainingJob]:
        """Build new networks, and give each role's training as if it were the only one."""
        entry = self._entry
        self._use(build_networks(entry, settings.seed))
        self._choose_scale(train)
        self._find_means(train)
        self._choose_initial_weights()
        data = (len(train), len(validation), self._centre.tolist())
        backend = self._engines[0].backend
        setup = (entry.identity(), backend, settings.threads, settings.seed, settings.max_minutes)

        def job(role: _Role) -> TrainingJob:
            engine = self._engines[role.stage]
            plan = plan_training(settings.budget, engine.training, len(train))
            return TrainingJob(
                label=f"{entry.name} ({role.name})" if len(self._roles) > 1 else entry.name,
                engine=engine,
                prepare=partial(self._prepare, role),
                plan=plan,
                seed=settings.seed,
                checkpoint=settings.checkpoint_dir / f"{role.name}.h5",
                key=fingerprint(setup, data, asdict(plan)),
                seconds=math.inf if settings.max_minutes is None else settings.max_minutes * 60,
                networks_left=1,
            )

        return [job(role) for role in self._roles]

    def _use(self, networks: list[Any]) -> None:
        pairs = zip(networks, trainings(self._entry), strict=True)
        self._engines = [Engine(*pair, lstm_kernel=self._entry.speed.lstm_kernel) for pair in pairs]
        self._trained = []

    def _choose_initial_weights(self) -> None:
        engines = {role.name: self._engines[role.stage] for role in self._roles}
        if not self._entry.weights:
            by_stage = [engine.weights() for engine in self._engines]
            self._initial = {role.name: by_stage[role.stage] for role in self._roles}
            return
        networks = {role: engine.network for role, engine in engines.items()}
        start = read_snapshot(self._entry, networks)
        for role, engine in engines.items():
            engine.network.set_weights(start.weights[role])
            self._initial[role] = engine.weights()
        # With the file's scaling, the first step starts from the file's own predictions.
        self._centre = np.array(start.networks.centre_mmhg, np.float32)
        self._scale = np.array(start.networks.scale_mmhg, np.float32)

    def _choose_scale(self, train: Examples) -> None:
        mean, sd = train.label_moments()
        if self._entry.target_unit == "mmhg":
            sd = np.ones_like(sd)
        elif self._entry.predicts_waveform:
            # A pulse swings about its MAP, roughly as a sine wave would.
            sd = np.full(3, math.hypot(sd[2], (mean[0] - mean[1]) / math.sqrt(8)))
        self._centre = np.asarray(mean, np.float32)
        self._scale = np.maximum(sd, _LEAST_SD_MMHG).astype(np.float32)

    def _find_means(self, train: Examples) -> None:
        names = {name for engine in self._engines for name in engine.input_names} & {*MEASUREMENTS}
        sums = {name: np.zeros(2) for name in sorted(names)}
        for batch in train.sweep(_SWEEP_ROWS, _MOST_FOR_A_MEAN) if sums else ():
            for name, total in sums.items():
                values = getattr(batch.inputs, name)
                total += np.nansum(values, dtype=np.float64), np.isfinite(values).sum()
        if lacking := [name for name, (_, count) in sums.items() if not count]:
            raise UsageError(
                f"the network of '{self._entry.name}' takes {lacking[0]}, which no training "
                "example has.",
                "Use data that has it, or leave that input out of the network.",
            )
        self._means = {name: float(total / count) for name, (total, count) in sums.items()}

    def _feed(self, inputs: Inputs) -> Feed:
        names = {name for engine in self._engines for name in engine.input_names}
        feed = {"x": inputs.x}
        if self._features:
            feed["features" if "features" in names else "x"] = self._features(inputs)
        if then := inputs.calibration:
            unit = slice(2, 3) if self._entry.predicts_waveform else slice(3)
            feed["calibration_bp"] = (then.bp - self._centre[unit]) / self._scale[unit]
            feed["since_s"] = then.since_s[:, None]
            feed |= {"calibration_x": then.inputs.x} if "calibration_x" in names else {}
        for name, mean in self._means.items():
            values = getattr(inputs, name).reshape(len(inputs.x), -1)
            feed[name] = np.where(np.isfinite(values), values, mean)
        return {name: np.asarray(value, np.float32) for name, value in feed.items()}

    def _prepare(self, role: _Role, batch: Batch) -> tuple[Feed, list[Samples]]:
        feed, outputs = self._feed(batch.inputs), self._engines[role.stage].network.outputs
        rows: slice | Indices = slice(None)
        if self._features:
            # Rows without features are replaced by others, so that the batch keeps its size.
            usable = np.flatnonzero(_usable(feed))
            rows = np.resize(usable, len(batch.y)) if len(usable) else rows
            feed = {name: np.nan_to_num(value[rows]) for name, value in feed.items()}
        if not self._entry.predicts_waveform:
            scores = ((batch.y[rows] - self._centre) / self._scale).astype(np.float32)
            return feed, [scores[:, role.columns]] * len(outputs)
        assert batch.abp is not None and self._entry.input
        abp = (
            aligned(batch.abp, batch.inputs, self._entry.input)
            if self._entry.aligned
            else batch.abp
        )
        if role.stage:
            feed["x"] = self._trained[0].predict(feed)
        wave = ((abp[rows] - self._centre[2]) / self._scale[2]).astype(np.float32)
        return feed, [
            wave.reshape(len(wave), output.shape[1], -1).mean(axis=2, keepdims=True)
            for output in outputs
        ]


def _fit_one(
    entry: Entry, train: Examples, validation: Examples, settings: FitSettings, number: int
) -> None:
    NetworkModel(entry).fit_one(number, train, validation, settings)
