"""Estimates from the past alone, with the checks and the preprocessing that training used.

A file and a pipe give the same estimates, however they are cut into pieces.
"""

import math
from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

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
from bpbench.prediction.end_to_end import EndToEnd
from bpbench.segmentation.cutting import cut, filters_for
from bpbench.segmentation.spans import (
    Spans,
    Stretches,
    beat_pairs,
    cycles_s,
    kept_stretches,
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
class Ticks:
    """The signals from which some estimates are made."""

    times_s: Indices
    signals: dict[Role, Samples]
    """(times, samples): for each time, whole windows at 125 Hz that end at it."""
    has_ecg: bool
    """Whether the recording has had one so far."""

    def take(self, rows: Mask) -> "Ticks":
        signals = {role: each[rows] for role, each in self.signals.items()}
        return Ticks(self.times_s[rows], signals, self.has_ecg)

    def last_window(self, role: Role) -> Samples:
        return self.signals[role][:, -WINDOW_SAMPLES:]


@dataclass(frozen=True)
class Checked:
    """What the checks made of each time's signals."""

    reasons: NDArray[np.uint8]
    """(times, windows): as in `checks.REASONS`."""
    last: dict[str, Samples]
    """The measures that were asked for, of each time's last window."""
    r_peaks: Indices
    """Counted along all the times' signals, laid end to end."""


def _check(due: Ticks, recipe: Recipe, names: Sequence[str], needs_ecg: bool = False) -> Checked:
    """Check each time's signals alone. An absent ECG counts against them only if it is needed."""
    roles = [role for role in due.signals if role != "ecg" or due.has_ecg or needs_ecg]
    layout = EndToEnd(*due.signals["ppg"].shape)
    signals = {role: layout.joined(due.signals[role]) for role in roles}
    analysis = analyse(signals, recipe, layout=layout)
    return Checked(
        layout.rows(make_check_set(recipe.limits, roles).reasons(analysis.measures)),
        {name: layout.rows(analysis.measures[name])[:, -1] for name in names},
        layout.without_gaps(analysis.beats["r_peaks"]),
    )


def _look_ahead_s(piece: Piece) -> float:
    rates = [channel.fs_hz for channel in piece.channels.values() if channel.fs_hz != FS_HZ]
    return max((reach(fs_hz / FS_HZ) / fs_hz for fs_hz in rates), default=0.0)


def ticks(pieces: Iterable[Piece], windows: int, roles: Sequence[Role] = ROLES) -> Iterator[Ticks]:
    """Yield the estimates that are due, as soon as the samples that they need have come."""
    buffered: list[Piece] = []
    due_s, count, has_ecg = _FIRST_S, windows * WINDOW_SAMPLES, False

    def until(end_s: float) -> Iterator[Ticks]:
        nonlocal due_s
        while times := range(due_s, math.floor(end_s + 1e-6) + 1, STEP_S)[:_MOST_AT_ONCE]:
            due_s = times[-1] + STEP_S
            # The times overlap, so each signal is read and resampled once for all of them.
            span = times[0] * FS_HZ - count, (times[-1] - times[0]) * FS_HZ + count
            signals = {
                role: sliding_window_view(signal_at(buffered, role, *span), count)[
                    :: STEP_S * FS_HZ
                ]
                for role in roles
            }
            yield Ticks(np.array(times), signals, has_ecg)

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


def _latest_spans(spec: InputSpec, stretches: Stretches, r_peaks: Indices, last: Indices) -> Spans:
    if spec.mode == "beatpair":
        pairs = beat_pairs(r_peaks, stretches)
        return Spans(*(column[np.isin(pairs.row, last)] for column in pairs))
    stop = stretches.stop[last]
    start = np.maximum(stop - spec.window_samples, stretches.start[last])
    return Spans(start, stop, start, last)


def _segments(due: Ticks, checked: Checked, spec: InputSpec | None) -> tuple[Inputs, Indices]:
    """Cut the inputs of the times whose last window is kept, and tell whose each one is."""
    kept, (hr_bpm, pat_s) = checked.reasons == 0, checked.last.values()
    owner, windows = np.flatnonzero(kept[:, -1]), kept.shape[1]
    if spec is None:
        x = np.empty((len(owner), 0, 0), np.float32)
        rr_s = np.divide(60, hr_bpm[owner, None].repeat(2, axis=1), dtype=np.float32)
        return Inputs(x, rr_s, hr_bpm[owner], pat_s[owner]), owner
    # The keys skip a number after each time, so that no stretch runs on into the next time's.
    rows, last = np.arange(kept.size), (owner + 1) * windows - 1
    stretches = kept_stretches(rows + rows // windows, kept.ravel())
    spans = _latest_spans(spec, stretches, checked.r_peaks, last)
    signals = np.stack([due.signals[name].ravel() for name in spec.signals])
    filter_stretches(signals, filters_for(spec), stretches.start[last], stretches.stop[last])
    counts, scale = cut(signals, spans.start, spans.stop, spec)
    x, owner = np.multiply(counts, scale[:, None, :], dtype=np.float32), spans.row // windows
    return Inputs(x, cycles_s(spans, spec, hr_bpm[owner]), hr_bpm[owner], pat_s[owner]), owner


def needs_ecg(spec: InputSpec | None) -> bool:
    """A beat pair is cut at R peaks, and a model with no segments reads the arrival time."""
    return spec is None or "ecg" in spec.signals or spec.mode == "beatpair"


def _prepare(due: Ticks, spec: InputSpec | None, recipe: Recipe) -> dict[int, Inputs | str]:
    """For each time, the model's input for the last 5 s, or the reason why there is none."""
    prepared: dict[int, Inputs | str] = dict.fromkeys(due.times_s.tolist(), "no_signal")
    due = due.take(~np.all([np.isnan(due.last_window(role)).all(axis=1) for role in ROLES], axis=0))
    if not len(due.times_s):
        return prepared
    checked = _check(due, recipe, ("hr_bpm", "pat_s"), needs_ecg(spec))
    inputs, owner = _segments(due, checked, spec)
    edges, reasons = owner.searchsorted(np.arange(len(due.times_s) + 1)), list(REASONS)
    for time_s, code, start, stop in zip(
        due.times_s.tolist(), checked.reasons[:, -1], edges, edges[1:], strict=False
    ):
        reason = reasons[code] if code else "no_beats"
        prepared[time_s] = inputs.take(slice(start, stop)) if stop > start else reason
    return prepared


def _answer(prepared: dict[int, Inputs | str], model: Predictor, cuff: Cuff) -> Iterator[Estimate]:
    prepared = {
        time_s: each if isinstance(each, str) else cuff.paired(time_s, each)
        for time_s, each in prepared.items()
    }
    usable = [inputs for inputs in prepared.values() if isinstance(inputs, Inputs)]
    answers = model.predict(join_inputs(usable)) if usable else np.empty((0, 3))
    for time_s, inputs in prepared.items():
        if isinstance(inputs, str):
            yield Estimate(time_s, None, None, None, inputs)
            continue
        pressures, answers = answers[: len(inputs.x)], answers[len(inputs.x) :]
        if not len(pressures := pressures[np.isfinite(pressures).all(axis=1)]):
            yield Estimate(time_s, None, None, None, "no_answer")
            continue
        sbp, dbp, mean = (round(float(v), 1) for v in cuff.offset(time_s, pressures.mean(axis=0)))
        if is_possible(sbp, dbp):
            yield Estimate(time_s, sbp, dbp, mean, GOOD)
        else:
            yield Estimate(time_s, None, None, None, "impossible")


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
        yield from _answer(_prepare(due, spec, recipe), model, cuff)


def arterial_pressures(
    pieces: Iterable[Piece], recipe: Recipe, times_s: Container[int]
) -> dict[int, Samples]:
    """At each of these estimates' times, the label of the last 5 s, if the recipe keeps them."""
    labels: dict[int, Samples] = {}
    for due in ticks(pieces, _CONTEXT_WINDOWS + 1, (*ROLES, "abp")):
        wanted = np.array([time_s in times_s for time_s in due.times_s.tolist()])
        # No recipe keeps a window with a missing sample.
        due = due.take(wanted & ~np.isnan(due.last_window("abp")).any(axis=1))
        if len(due.times_s):
            checked = _check(due, recipe, TARGETS)
            kept, pressures = checked.reasons[:, -1] == 0, np.column_stack([*checked.last.values()])
            labels.update(zip(due.times_s[kept].tolist(), pressures[kept], strict=True))
    return labels
