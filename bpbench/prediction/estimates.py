"""Estimates from the past alone, with the checks and the preprocessing that training used.

A file and a pipe give the same estimates, however they are cut into pieces.
"""

import math
from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from bpbench.arrays import (
    FS_HZ,
    TARGETS,
    WINDOW_S,
    WINDOW_SAMPLES,
    Indices,
    Mask,
    Samples,
    is_possible,
)
from bpbench.curation.blocks import signal_at
from bpbench.curation.checks import REASONS, make_check_set
from bpbench.curation.measures import analyse
from bpbench.curation.recipe import Recipe, load_recipe, stored_recipe
from bpbench.models.protocol import Inputs, join_inputs
from bpbench.prediction.cuff import Cuff
from bpbench.segmentation.cutting import cut, filters_for
from bpbench.segmentation.spans import (
    Spans,
    Stretches,
    cycles_s,
    kept_stretches,
    plan_spans,
    reach_rows,
)
from bpbench.segmentation.spec import InputSpec
from bpbench.signals.butterworth import filter_stretches
from bpbench.signals.resample import reach
from bpbench.sources.recording import Piece, Role, piece_end_s
from bpbench.storage.runs import DatasetInfo

STEP_S = 2
ROLES: tuple[Role, ...] = ("ecg", "ppg")

_FIRST_S = math.ceil(WINDOW_S / STEP_S) * STEP_S
_MOST_AT_ONCE = 256
GOOD = "good"
_CONTEXT_WINDOWS = 5


class Predictor(Protocol):
    """The part of a `Model` that estimating needs."""

    def predict(self, inputs: Inputs) -> Samples: ...


@dataclass(frozen=True)
class Tick:
    time_s: int
    signals: dict[Role, Samples]
    """Whole windows at 125 Hz that end at `time_s`."""
    has_ecg: bool
    """Whether the recording has had one so far."""

    def recorded(self, needs_ecg: bool = False) -> dict[Role, Samples]:
        """Return the signals to judge. An absent ECG counts against them only if it is needed."""
        with_ecg = self.has_ecg or needs_ecg
        return {role: each for role, each in self.signals.items() if with_ecg or role != "ecg"}


def _look_ahead_s(piece: Piece) -> float:
    rates = [channel.fs_hz for channel in piece.channels.values() if channel.fs_hz != FS_HZ]
    return max((reach(fs_hz / FS_HZ) / fs_hz for fs_hz in rates), default=0.0)


def ticks(
    pieces: Iterable[Piece], windows: int, roles: Sequence[Role] = ROLES
) -> Iterator[list[Tick]]:
    """Yield the estimates that are due, as soon as the samples that they need have come."""
    buffered: list[Piece] = []
    due_s, count, has_ecg = _FIRST_S, windows * WINDOW_SAMPLES, False

    def until(end_s: float) -> Iterator[list[Tick]]:
        nonlocal due_s
        while times := range(due_s, math.floor(end_s + 1e-6) + 1, STEP_S)[:_MOST_AT_ONCE]:
            due_s = times[-1] + STEP_S
            yield [
                Tick(
                    t, {r: signal_at(buffered, r, t * FS_HZ - count, count) for r in roles}, has_ecg
                )
                for t in times
            ]

    for piece in pieces:
        buffered.append(piece)
        has_ecg |= "ecg" in piece.channels
        yield from until(piece_end_s(piece) - _look_ahead_s(piece))
        while len(buffered) > 1 and piece_end_s(buffered[0]) < due_s - windows * WINDOW_S - 1:
            del buffered[0]
    if buffered:
        yield from until(piece_end_s(buffered[-1]))


@dataclass(frozen=True)
class Estimate:
    time_s: int
    """The end of the signal that it rests on."""
    sbp: float | None
    dbp: float | None
    map: float | None
    quality: str
    """`good`, or why there is no number."""


def _latest_spans(spec: InputSpec, stretches: Stretches, r_peaks: Indices) -> Spans:
    last = np.array([len(stretches.start) - 1])
    if spec.mode == "beatpair":
        return plan_spans(spec, stretches, r_peaks, last)
    stop = stretches.stop[last]
    start = np.maximum(stop - spec.window_samples, stretches.start[last])
    return Spans(start, stop, start, last)


def _segments(
    tick: Tick, spec: InputSpec, kept: Mask, r_peaks: Indices, hr_bpm: float
) -> tuple[Samples, Samples]:
    stretches = kept_stretches(np.arange(len(kept)), kept)
    spans = _latest_spans(spec, stretches, r_peaks)
    signals = np.stack([tick.signals[name] for name in spec.signals])
    filter_stretches(signals, filters_for(spec), stretches.start[-1:], stretches.stop[-1:])
    counts, scale = cut(signals, spans.start, spans.stop, spec)
    rr_s = cycles_s(spans, spec, np.full(len(counts), hr_bpm, np.float32))
    return np.multiply(counts, scale[:, None, :], dtype=np.float32), rr_s


def needs_ecg(spec: InputSpec | None) -> bool:
    """A beat pair is cut at R peaks, and a model with no segments reads the arrival time."""
    return spec is None or "ecg" in spec.signals or spec.mode == "beatpair"


def _prepare(tick: Tick, spec: InputSpec | None, recipe: Recipe) -> Inputs | str:
    """The model's input for the last 5 s, or the reason why there is none."""
    if all(np.isnan(tick.signals[role][-WINDOW_SAMPLES:]).all() for role in ROLES):
        return "no_signal"
    signals = tick.recorded(needs_ecg(spec))
    analysis = analyse(signals, recipe)
    reasons = make_check_set(recipe.limits, signals).reasons(analysis.measures)
    if reasons[-1]:
        return list(REASONS)[reasons[-1]]
    hr_bpm, pat_s = (analysis.measures[name][-1] for name in ("hr_bpm", "pat_s"))
    x, rr_s = np.empty((1, 0, 0), np.float32), np.full((1, 2), 60 / hr_bpm, np.float32)
    if spec:
        x, rr_s = _segments(tick, spec, reasons == 0, analysis.beats["r_peaks"], hr_bpm)
    return (
        Inputs(x, rr_s, np.full(len(x), hr_bpm), np.full(len(x), pat_s)) if len(x) else "no_beats"
    )


def _answer(
    due: list[Tick], prepared: list[Inputs | str], model: Predictor, cuff: Cuff
) -> Iterator[Estimate]:
    prepared = [
        each if isinstance(each, str) else cuff.paired(tick.time_s, each)
        for tick, each in zip(due, prepared, strict=True)
    ]
    usable = [inputs for inputs in prepared if isinstance(inputs, Inputs)]
    answers = model.predict(join_inputs(usable)) if usable else np.empty((0, 3))
    for tick, inputs in zip(due, prepared, strict=True):
        if isinstance(inputs, str):
            yield Estimate(tick.time_s, None, None, None, inputs)
            continue
        pressures, answers = answers[: len(inputs.x)], answers[len(inputs.x) :]
        if not len(pressures := pressures[np.isfinite(pressures).all(axis=1)]):
            yield Estimate(tick.time_s, None, None, None, "no_answer")
            continue
        sbp, dbp, mean = (
            round(float(v), 1) for v in cuff.offset(tick.time_s, pressures.mean(axis=0))
        )
        if is_possible(sbp, dbp):
            yield Estimate(tick.time_s, sbp, dbp, mean, GOOD)
        else:
            yield Estimate(tick.time_s, None, None, None, "impossible")


def recipe_for(trained_on: DatasetInfo | None) -> Recipe:
    """Return the standard recipe, with the version and arrival times of a model's dataset."""
    if trained_on is None:
        return load_recipe("standard")
    stored = stored_recipe(trained_on.recipe, f"dataset {trained_on.name}")
    standard = load_recipe("standard", version=stored.curation_version)
    return replace(standard, usual_pat_s=stored.usual_pat_s)


def estimates(
    pieces: Iterable[Piece],
    spec: InputSpec | None,
    model: Predictor,
    recipe: Recipe | None = None,
    cuff: Cuff | None = None,
) -> Iterator[Estimate]:
    """Run a model over a recording, and yield an estimate every 2 s from past samples only.

    Where the last 5 s fail the recipe, the estimate has no pressures and says why.
    `cuff` calibrates the estimates that follow its readings.
    """
    recipe, cuff = recipe or load_recipe("standard"), cuff or Cuff()
    for due in ticks(pieces, _CONTEXT_WINDOWS + (reach_rows(spec) if spec else 1)):
        yield from _answer(due, [_prepare(tick, spec, recipe) for tick in due], model, cuff)


def arterial_pressures(
    pieces: Iterable[Piece], recipe: Recipe, times_s: Container[int]
) -> dict[int, Samples]:
    """At each of these estimates' times, the label of the last 5 s, if the recipe keeps them."""
    labels = {}
    for due in ticks(pieces, _CONTEXT_WINDOWS + 1, (*ROLES, "abp")):
        for tick in (tick for tick in due if tick.time_s in times_s):
            measures = analyse(signals := tick.recorded(), recipe).measures
            if not make_check_set(recipe.limits, signals).reasons(measures)[-1]:
                labels[tick.time_s] = np.array([measures[target][-1] for target in TARGETS])
    return labels
