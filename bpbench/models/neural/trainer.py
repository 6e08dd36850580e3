"""Trains one network: budget, validation, batch-norm statistics, time cap and checkpoints."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from bpbench.arrays import Samples
from bpbench.console import log, progress
from bpbench.errors import DivergedError
from bpbench.models.budgets import TrainingPlan
from bpbench.models.neural.checkpoints import (
    Checkpoint,
    Progress,
    read_checkpoint,
    write_checkpoint,
)
from bpbench.models.neural.engine import Engine, Feed, Weights, losses
from bpbench.models.protocol import Batch, Examples, seconds
from bpbench.spelling import setting

CHECKPOINT_EVERY_S = 10.0
CHECKPOINT_COST = 1 / 20
"""The most of the time that checkpoints may take, which spaces out those of a large network."""
_SETTLE_EXAMPLES = 1_024
_SETTLE_COST = 1 / 10
_SWEEP_ROWS = 1_024
_TIMED_S = 1.0

Prepare = Callable[[Batch], tuple[Feed, list[Samples]]]


@dataclass(frozen=True)
class TrainingJob:
    label: str
    engine: Engine
    prepare: Prepare
    plan: TrainingPlan
    seed: int
    checkpoint: Path
    key: str
    """Tells this training's checkpoint from any other's."""
    seconds: float
    """What is left of the time cap."""
    networks_left: int
    """Those that share the time, this one included."""


def _diverged(job: TrainingJob, step: int) -> DivergedError:
    return DivergedError(
        f"{job.label} diverged: its loss was not finite after {step * job.plan.batch:,} examples.",
        f"Try another {setting('train_seeds')}, or an entry with a lower learning_rate.",
    )


def _validation_loss(job: TrainingJob, weights: Weights, validation: Examples) -> float:
    predict, total, count = job.engine.predictor(weights), 0.0, 0
    for batch in validation.sweep(_SWEEP_ROWS, job.plan.validation_limit):
        feed, (y, *_) = job.prepare(batch)
        total += float(losses(job.engine.training, predict(feed) - y, np).sum(dtype=np.float64))
        count += y.size
    return total / count


def _mean_loss(done: Progress, plan: TrainingPlan) -> float:
    """The mean over the steps since the last check."""
    return done.loss_sum / ((done.step - 1) % plan.check_steps + 1)


def _check(job: TrainingJob, at: Checkpoint, sample: list[Batch], validation: Examples) -> None:
    """Record the losses, and keep the weights if they are the best so far."""
    done, plan = at.progress, job.plan
    row: dict[str, float | str] = {
        "examples": done.step * plan.batch,
        "loss": _mean_loss(done, plan),
    }
    done.history.append(row)
    done.loss_sum = 0.0
    if not (len(validation) or done.finished):
        return
    settling = sample[: math.ceil(done.step * _SETTLE_COST)]
    weights = job.engine.settled_weights(job.prepare(batch)[0] for batch in settling)
    if not all(np.isfinite(array).all() for array in weights):
        raise _diverged(job, done.step)
    # Cut short before any check, there is nothing to choose between.
    if len(validation) and not (done.cut_short and done.best_loss is None):
        loss = row["validation_loss"] = _validation_loss(job, weights, validation)
        if not math.isfinite(loss):
            raise _diverged(job, done.step)
        if done.best_loss is not None and loss >= done.best_loss:
            done.checks_since_best += 1
            return
        done.best_loss, done.checks_since_best = loss, 0
    at.arrays["best"] = weights


def _resume(job: TrainingJob) -> Checkpoint:
    checkpoint = read_checkpoint(job.checkpoint, job.key)
    if checkpoint and not checkpoint.progress.finished:
        log(f"{job.label}: resuming after {checkpoint.progress.step * job.plan.batch:,} examples")
    return checkpoint or Checkpoint(Progress(), {})


def train_network(
    job: TrainingJob, initial: Weights, train: Examples, validation: Examples
) -> tuple[Weights, Progress]:
    """The weights with the lowest validation loss, and how the training went."""
    at = _resume(job)
    done, engine, plan = at.progress, job.engine, job.plan
    if done.finished:
        return at.arrays["best"], done
    origin = time.monotonic() - done.spent_s
    engine.start(at.arrays.pop("state", initial))
    settle_batches = -(-min(_SETTLE_EXAMPLES, len(train)) // plan.batch)
    sample = list(islice(train.shuffled(plan.batch, job.seed), settle_batches))
    batches = train.shuffled(plan.batch, job.seed, done.step * plan.batch)
    allowed_s = job.seconds / job.networks_left
    save_at = time.monotonic() + CHECKPOINT_EVERY_S

    with progress(f"training {job.label}", plan.steps) as advance:
        advance(done.step)
        while not done.finished:
            rate = plan.learning_rate / (1 + engine.training.decay * done.step)
            loss = engine.step(*job.prepare(next(batches)), rate)
            done.step += 1
            if not math.isfinite(loss):
                raise _diverged(job, done.step)
            done.loss_sum += loss
            advance(1, f"loss {_mean_loss(done, plan):.3g}")

            spent_s = time.monotonic() - origin
            if done.step == 1:
                # The networks share the cost of compiling, or the first would get fewer steps.
                allowed_s += min(spent_s, job.seconds) * (1 - 1 / job.networks_left)
            done.cut_short = spent_s >= allowed_s and done.step < plan.steps
            done.finished = done.cut_short or done.step == plan.steps
            if done.finished or done.step % plan.check_steps == 0:
                _check(job, at, sample, validation)
                if done.checks_since_best == plan.patience:
                    done.finished, done.cut_short = True, False

            now = time.monotonic()
            if done.finished or now >= save_at:
                done.spent_s = now - origin
                arrays = at.arrays if done.finished else at.arrays | {"state": engine.state()}
                write_checkpoint(job.checkpoint, job.key, Checkpoint(done, arrays))
                cost_s = time.monotonic() - now
                save_at = now + max(CHECKPOINT_EVERY_S, cost_s / CHECKPOINT_COST)
    return at.arrays["best"], done


def time_network(job: TrainingJob, sample: Examples) -> tuple[float, float, float]:
    """The seconds that one step takes, that one prediction does, and that compiling both did."""
    engine, batches = job.engine, sample.shuffled(job.plan.batch, job.seed)
    predict, few = engine.predictor(engine.weights()), next(sample.sweep(engine.predict_rows))
    engine.start(engine.weights())
    calls = (
        lambda: engine.step(*job.prepare(next(batches)), job.plan.learning_rate),
        lambda: predict(job.prepare(few)[0]),
    )
    first_s = sum(map(seconds, calls))
    step_s, few_s = (seconds(call, _TIMED_S) for call in calls)
    return step_s, few_s / len(few.y), max(first_s - step_s - few_s, 0)
