"""The boundary between a model and the evaluation that drives it."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Final, Literal, Protocol, get_args

import numpy as np

from bpbench.arrays import Indices, Samples

Budget = Literal["quick", "standard", "paper"]
BUDGETS = get_args(Budget)
"""From the smallest to the largest."""
INTERVAL_SHARE: Final = 0.9
"""The share of the true pressures that a prediction interval is meant to hold."""
DEMOGRAPHICS: Final = ("age_years", "sex", "bmi")
MEASUREMENTS: Final = ("rr_s", "hr_bpm", "pat_s", *DEMOGRAPHICS)
"""The fields of `Inputs` that hold one or two numbers for each segment."""


def _not_given() -> Samples:
    return np.empty(0, np.float32)


@dataclass(frozen=True)
class Inputs:
    """What a model may see of n segments: signals, demographics, and a calibration if it asks."""

    x: Samples
    """(n, length, signals), as the entry's input spec says; (n, 0, 0) for an entry with none."""
    rr_s: Samples
    """(n, 2): a beat pair's two cycles. For a window, its mean RR interval twice."""
    hr_bpm: Samples
    pat_s: Samples
    """(n,): of the scoring window that the segment is centred in. May be NaN."""
    calibration: "Calibration | None" = None
    age_years: Samples = field(default_factory=_not_given)
    sex: Samples = field(default_factory=_not_given)
    """0 for female and 1 for male."""
    bmi: Samples = field(default_factory=_not_given)
    """(n,), in kg/m². Each of these three is NaN where the data does not give it."""

    def __post_init__(self) -> None:
        for name in DEMOGRAPHICS:
            if not len(getattr(self, name)):
                object.__setattr__(self, name, np.full(len(self.x), np.nan, np.float32))

    def take(self, rows: Any) -> "Inputs":
        then = self.calibration
        then = then and Calibration(then.bp[rows], then.since_s[rows], then.inputs.take(rows))
        measured = {name: getattr(self, name)[rows] for name in MEASUREMENTS}
        return Inputs(self.x[rows], calibration=then, **measured)


@dataclass(frozen=True)
class Calibration:
    """For each segment, a known pressure of the same person."""

    bp: Samples
    """(n, 3): SBP, DBP and MAP, as they were read."""
    since_s: Samples
    """(n,): the time between the two."""
    inputs: Inputs
    """`x` is the segment from that moment, or several end to end; NaN if it has none. The other
    fields are means."""


def join_inputs(pieces: Sequence[Inputs]) -> Inputs:
    def joined(records: Sequence[object], name: str) -> Samples:
        return np.concatenate([getattr(each, name) for each in records])

    then = None
    if thens := [piece.calibration for piece in pieces if piece.calibration]:
        inputs = join_inputs([each.inputs for each in thens])
        then = Calibration(joined(thens, "bp"), joined(thens, "since_s"), inputs)
    return Inputs(calibration=then, **{name: joined(pieces, name) for name in ("x", *MEASUREMENTS)})


@dataclass(frozen=True)
class Batch:
    inputs: Inputs
    y: Samples
    """(n, 3): SBP, DBP and MAP."""
    abp: Samples | None = None
    """(n, length) in mmHg, if the input spec asks for the waveform."""
    person: Indices | None = None
    """(n,): a number that is the same for the training examples of one person."""


class Examples(Protocol):
    """One part of a split, streamed from the shards."""

    def __len__(self) -> int: ...

    def label_moments(self) -> tuple[Samples, Samples]:
        """The mean and the SD of `y`, each of shape (3,)."""

    def shuffled(self, size: int, seed: int, skip: int = 0) -> Iterator[Batch]:
        """Endless full batches, epoch after epoch, less the first `skip` examples.

        The order of examples depends on `seed` alone, not on `size`.
        """

    def sweep(self, size: int, limit: int | None = None) -> Iterator[Batch]:
        """Each example once, in batches of at most `size`; or `limit` of them, evenly spread."""


@dataclass(frozen=True)
class FitSettings:
    budget: Budget
    seed: int
    checkpoint_dir: Path
    """Training leaves checkpoints here, and resumes from one that it finds."""
    max_minutes: float | None = None
    threads: int = 1
    changes_only: bool = False
    """Only changes within a person will count, since a calibration sets each one's level."""


@dataclass(frozen=True)
class FitReport:
    train_s: float
    examples: int
    """Training examples seen by each network."""
    cut_short: bool = False
    history: list[dict[str, float | str]] = field(default_factory=list)
    backend: str = ""
    progress: str = ""
    """How far it came, such as "28 of 50,000 examples". A board shows it if it was cut short."""
    device: str = ""
    """What it trained on, such as "CPU" or "GPU (A100)"."""


@dataclass(frozen=True)
class Workload:
    """The examples in each part."""

    train: int
    validation: int


@dataclass(frozen=True)
class Cost:
    examples: int
    train_s: float
    predict_s: float
    """For one example."""
    saved_bytes: int = 0
    held_bytes: int = 0
    """What a whole training holds in memory, and the timed sample did not."""


def seconds(work: Callable[[], object], least_s: float = 0.0) -> float:
    """The mean time of a call, over as many as fill `least_s`."""
    started, calls = time.monotonic(), 0
    while not calls or time.monotonic() - started < least_s:
        work()
        calls += 1
    return (time.monotonic() - started) / calls


class Model(Protocol):
    """A blood-pressure model that bpbench can train, test and store.

    bpbench calls `fit` once, then `predict` on batches of test segments, and then `save`. To use a
    stored model, it builds a new one and calls `load`.

    A user's model needs only `fit` and `predict`, since `estimators.as_model` supplies the rest.
    Its `fit` need not return a report, and its `predict` may leave out MAP.

    Two more methods are optional. `margins(inputs)` returns (n, 3): half the width of each
    prediction's interval, in mmHg. `forecast(sample, workload, settings)` times a few of the
    `sample` examples and returns a `Cost`, for `evaluate --dry-run`.
    """

    def parameters(self) -> int | None:
        """Return the number of parameters of one network, or None if it is not known."""

    def fit(self, train: Examples, validation: Examples, settings: FitSettings) -> FitReport:
        """Learn from `train`. `validation` is for early stopping and for choosing settings."""

    def predict(self, inputs: Inputs) -> Samples:
        """Return (n, 3): SBP, DBP and MAP in mmHg. A row of NaN means no answer."""

    def finetuned(self, calibration: Examples, seed: int) -> "Model | None":
        """Return a copy that is adapted to one subject, or None if the model cannot adapt."""

    def save(self, folder: Path) -> None:
        """Write the trained state into an existing folder. Never a pickle."""

    def load(self, folder: Path) -> None:
        """Restore the trained state that `save` wrote."""
