"""Trains a ridge regression on a frozen encoder's output, and adds it to the encoder's graph."""

import math
import time
from dataclasses import dataclass
from typing import Final

import numpy as np
from onnx import TensorProto, helper, numpy_helper
from threadpoolctl import threadpool_limits

from bpbench.arrays import Samples
from bpbench.errors import BpbenchError, UsageError
from bpbench.models.budgets import EXAMPLES
from bpbench.models.portable.graphs import PRESSURES, Graph
from bpbench.models.portable.runtime import Runner
from bpbench.models.protocol import Batch, Examples, FitReport, FitSettings

MOST_FEATURES: Final = 8_192
_PENALTIES: Final = np.logspace(-5, 3, 17)
"""For each example, on standardised features. The largest gives nearly the training mean."""
_PENALTY_WITHOUT_VALIDATION: Final = 1.0
_MOST_VALIDATION: Final = 8_192
_SWEEP_ROWS: Final = 512


@dataclass(frozen=True)
class Head:
    """Predicts (features − centre) @ slopes + mean_mmhg."""

    centre: Samples
    slopes: Samples
    mean_mmhg: Samples


def _table(encoder: Runner, batch: Batch) -> Samples:
    """Return the features and then the labels, of the rows that have them all."""
    table = np.hstack([encoder.embedding(batch.inputs), batch.y])
    return table[np.isfinite(table).all(axis=1)]


def _heads(mean: np.ndarray, covariance: np.ndarray, penalties: np.ndarray) -> list[Head]:
    sd = np.sqrt(np.maximum(np.diag(covariance)[:-3], 0))
    # A feature that varies only by float32's rounding, such as a dead unit, gets no weight.
    gain = np.divide(1, sd, out=np.zeros_like(sd), where=sd > 1e-5 * np.abs(mean[:-3]) + 1e-12)
    variances, axes = np.linalg.eigh(covariance[:-3, :-3] * np.outer(gain, gain))
    along_axes = axes.T @ (covariance[:-3, -3:] * gain[:, None])
    slopes = (axes @ (along_axes / (variances[:, None] + penalty)) for penalty in penalties)
    return [Head(mean[:-3], gain[:, None] * each, mean[-3:]) for each in slopes]


def fit_head(
    encoder: Runner, train: Examples, validation: Examples, settings: FitSettings
) -> tuple[Head, FitReport]:
    """Fit on the training examples, with the penalty that has the lowest validation error."""
    width = encoder.widths[encoder.outputs.index(encoder.embedding_output)]
    if width > MOST_FEATURES:
        raise UsageError(
            f"the encoder gives {width:,} values for each segment, and a ridge head takes up to "
            f"{MOST_FEATURES:,}.",
            "Export it with pooling over time as its last layer.",
        )
    started, allowed_s = time.monotonic(), (settings.max_minutes or math.inf) * 60
    planned = min(len(train), EXAMPLES.get(settings.budget, len(train)))
    sums, products, count, seen = np.zeros(width + 3), np.zeros((width + 3, width + 3)), 0, 0
    with threadpool_limits(settings.threads):
        for batch in train.sweep(_SWEEP_ROWS, planned):
            table = _table(encoder, batch).astype(np.float64)
            sums += table.sum(axis=0)
            products += table.T @ table
            count, seen = count + len(table), seen + len(batch.y)
            if time.monotonic() - started > allowed_s:
                break
        if not count:
            raise BpbenchError(
                f"the encoder gave NaN or infinity for all {seen:,} training segments.",
                "Check the entry's `input`, especially its `scale`.",
            )
        mean = sums / count
        covariance = products / count - np.outer(mean, mean)
        tables = [_table(encoder, b) for b in validation.sweep(_SWEEP_ROWS, _MOST_VALIDATION)]
        held_out = np.concatenate([np.empty((0, width + 3)), *tables])
        penalties = _PENALTIES if len(held_out) else np.array([_PENALTY_WITHOUT_VALIDATION])
        heads = _heads(mean, covariance, penalties)
        errors = [_error_mmhg(head, held_out) for head in heads] if len(held_out) else [0.0]
    best = int(np.argmin(errors))
    history: list[dict[str, float | str]] = [{"examples": seen, "penalty": float(penalties[best])}]
    progress = f"{seen:,} of {planned:,} examples"
    report = FitReport(time.monotonic() - started, seen, seen < planned, history, progress=progress)
    return heads[best], report


def _error_mmhg(head: Head, table: np.ndarray) -> float:
    """Return the mean absolute error of SBP and DBP."""
    predicted = (table[:, :-3] - head.centre) @ head.slopes + head.mean_mmhg
    return float(np.abs(predicted - table[:, -3:])[:, :2].mean())


def add_head(model: Graph, embedding: str, head: Head) -> None:
    """Change a graph so that its outputs are the head's pressures, and then the embedding."""
    graph = model.graph
    # The graph may have a head already, so the number of its nodes keeps the new names unique.
    prefix = f"ridge_{len(graph.node)}"
    for node in graph.node:
        for names in (node.input, node.output):
            names[:] = [f"{prefix}_replaced" if name == PRESSURES else name for name in names]
    source = f"{prefix}_replaced" if embedding == PRESSURES else embedding
    for name, values in vars(head).items():
        tensor = numpy_helper.from_array(np.asarray(values, np.float32), f"{prefix}_{name}")
        graph.initializer.append(tensor)
    cast, flat, centred, change = (f"{prefix}_{number}" for number in range(4))
    graph.node.extend(
        [
            helper.make_node("Cast", [source], [cast], to=TensorProto.FLOAT),
            helper.make_node("Flatten", [cast], [flat]),
            helper.make_node("Sub", [flat, f"{prefix}_centre"], [centred]),
            helper.make_node("MatMul", [centred, f"{prefix}_slopes"], [change]),
            helper.make_node("Add", [change, f"{prefix}_mean_mmhg"], [PRESSURES]),
        ]
    )
    kept = [output for output in graph.output if output.name == source]
    del graph.output[:]
    graph.output.extend([helper.make_tensor_value_info(PRESSURES, TensorProto.FLOAT, [None, 3])])
    graph.output.extend(kept)
    # Before ONNX version 4, each initializer had to be listed as an input too.
    model.ir_version = max(model.ir_version, 4)
