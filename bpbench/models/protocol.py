"""The boundary between a model and the evaluation that drives it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, Protocol, get_args

from bpbench.arrays import Indices, Samples

Budget = Literal["quick", "standard", "paper"]
BUDGETS = get_args(Budget)
"""From the smallest to the largest."""


@dataclass(frozen=True)
class Inputs:
    """What a model may see of n segments. All of it comes from the ECG and the PPG."""

    x: Samples
    """(n, length, signals), as the entry's input spec says; (n, 0, 0) for an entry with none."""
    rr_s: Samples
    """(n, 2): a beat pair's two cycles. For a window, its mean RR interval twice."""
    hr_bpm: Samples
    pat_s: Samples
    """(n,): of the scoring window that the segment is centred in. May be NaN."""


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


class Model(Protocol):
    def parameters(self) -> int:
        """The parameter count of one network."""

    def fit(self, train: Examples, validation: Examples, settings: FitSettings) -> FitReport: ...

    def predict(self, inputs: Inputs) -> Samples:
        """(n, 3) in mmHg. A row of NaN is no answer."""

    def finetuned(self, calibration: Examples, seed: int) -> "Model | None":
        """The model adapted to one subject, leaving this one as it is; None if it cannot be."""

    def save(self, folder: Path) -> None:
        """Write the trained state into an existing folder. Never a pickle."""

    def load(self, folder: Path) -> None: ...
