"""One model on one fold of a split: what decides its result, and whether that is stored."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Final, Protocol

from bpbench.errors import UsageError, check_choice, counted
from bpbench.evaluation.example_sources import Source
from bpbench.execution.cores import allowed_cores
from bpbench.models.protocol import BUDGETS, Budget, Model
from bpbench.models.registry import Entry
from bpbench.spelling import setting
from bpbench.splitting.assignment import Assignment
from bpbench.splitting.protocols import AS_INPUT, CALIBRATIONS, check_seed
from bpbench.splitting.splits import SPLIT_VERSION, Split
from bpbench.storage.datasets import Dataset
from bpbench.storage.fingerprint import fingerprint
from bpbench.storage.runs import Predictions, has_run, settings_in_words
from bpbench.storage.workspace import Workspace

EVALUATION_VERSION: Final = 2
"""Raise it with any change to the examples that a model sees, or to how its answers are used."""


@dataclass(frozen=True)
class TrainingOptions:
    """Which models to train, and how."""

    models: Sequence[str] = ()
    """Names from the registry, or `all`. With none, the default model is trained."""
    registry: Sequence[Path] = ()
    """The user's own registry files."""
    budget: Budget = "standard"
    train_seeds: Sequence[int] = ()
    """One training for each. With none, the split's seed serves."""
    calibration: str = "offset"
    """How a model uses the calibration, under the `calibrated` protocol."""
    max_minutes: float | None = None
    threads: int = 1
    train_subjects: Sequence[int] = ()
    """One training for each, on that many of the training subjects. With none, on all."""

    def __post_init__(self) -> None:
        check_choice("budget", self.budget, BUDGETS)
        check_choice("calibration", self.calibration, CALIBRATIONS)
        for seed in self.train_seeds:
            check_seed(seed)
        if self.max_minutes is not None and not 0 < self.max_minutes < math.inf:
            raise UsageError(
                f"training cannot be limited to {self.max_minutes:g} minutes.",
                f"Give {setting('max_minutes')} above 0.",
            )
        if (fewest := min(self.train_subjects, default=1)) < 1:
            raise UsageError(f"{setting('train_subjects', fewest)} is too few.", "Give 1 or more.")
        if self.threads < 1:
            raise UsageError(f"{setting('threads', self.threads)} is too few.", "Give 1 or more.")


def model_names(given: Sequence[str]) -> list[str]:
    """Split any item that lists several names between commas."""
    return [name.strip() for each in given for name in each.split(",")]


class Scorer(Protocol):
    """Another way to test a model than by the scoring windows. Its runs never join a board."""

    @property
    def identity(self) -> list[object]:
        """Its settings, for the run's fingerprint."""

    def score(
        self, model: Model, source: Source, testing: Assignment, blank: Predictions
    ) -> Predictions: ...


def is_baseline(entry: Entry) -> bool:
    return not entry.uses_budget


@dataclass(frozen=True)
class Search:
    """A finished search. Its folds may have different winners, and still make one row."""

    setup: str
    trials: int


@dataclass(frozen=True)
class EvaluationJob:
    entry: Entry
    split: Split
    fold: int
    options: TrainingOptions
    seed: int
    """Of the training."""
    scorer: Scorer | None = None
    trial: dict[str, Any] = field(default_factory=dict)
    """The values that a search gave `entry`."""
    search: Search | None = None
    """The search that it won."""

    @property
    def workspace(self) -> Workspace:
        return self.split.dataset.workspace

    @property
    def name(self) -> str:
        settings = self.split.settings
        details = [
            settings_in_words(self.trial),
            counted(count, "subject") if (count := self.split.train_subjects) else "",
            f"{settings.protocol}, seed {settings.seed}",
            f"training seed {self.seed}" if self.seed != settings.seed else "",
            f"fold {self.fold}" if settings.folds > 1 else "",
            "on validation" if self.split.validates else "",
        ]
        return f"{self.entry.name} ({', '.join(filter(None, details))})"

    @property
    def budget(self) -> Budget | None:
        return None if is_baseline(self.entry) else self.options.budget

    @property
    def max_minutes(self) -> float | None:
        return None if is_baseline(self.entry) else self.options.max_minutes

    @property
    def threads(self) -> int:
        """Asked where the job runs, which may have fewer cores than where it was planned."""
        return 1 if is_baseline(self.entry) else min(self.options.threads, allowed_cores())

    @property
    def calibration(self) -> str | None:
        """A naive model is never calibrated: `mean` with an offset would be `hold`."""
        if self.entry.calibration:
            return AS_INPUT
        if self.split.settings.protocol != "calibrated" or self.entry.kind == "naive":
            return None
        method = self.options.calibration
        return "offset" if is_baseline(self.entry) and method == "finetune" else method

    @property
    def changes_only(self) -> bool:
        """Never for a network: one training serves it under both protocols."""
        return is_baseline(self.entry) and self.calibration == "offset"

    @cached_property
    def setup(self) -> str:
        return fingerprint(EVALUATION_VERSION, self.entry.identity(), self._segments)

    @property
    def row_setup(self) -> str:
        """What the runs of one row share: its own setup, or that of the search which it won."""
        return self.search.setup if self.search else self.setup

    @cached_property
    def _segments(self) -> str | None:
        if self.entry.input is None:
            return None
        from bpbench.segmentation.stage import segments_fingerprint

        return segments_fingerprint(self.split.dataset, self.entry.input)

    @cached_property
    def _training(self) -> str:
        # Which other dataset is tested makes no difference to the training.
        trains_on_all = bool(self.split.settings.test_dataset) and not self.split.settings.sides
        # Up to format 2, a user's model had the kind `published`.
        kind = "published" if self.entry.kind == "user" else self.entry.kind
        return fingerprint(
            ["training", SPLIT_VERSION, self.setup, self.split.dataset.fingerprint],
            [self.split.training_content(), self.fold, trains_on_all],
            [self.entry.name, kind, self.budget, self.seed, self.changes_only],
            *self._demographics(self.split.dataset),
        )

    def _demographics(self, dataset: Dataset | None) -> list[str]:
        """A dataset's fingerprint leaves them out, so they count here, if the model uses them."""
        if not (dataset and dataset.demographics and self.entry.uses_demographics):
            return []
        return [fingerprint([[r.age_years, r.sex, r.bmi] for r in dataset.records])]

    def training(self, cut_short: bool) -> str:
        """The trained model's identity. One that was cut short never passes for a whole one."""
        return fingerprint(self._training, self.max_minutes) if cut_short else self._training

    def run(self, cut_short: bool) -> str:
        """The run's identity."""
        testing = (self.split.fingerprint, self.calibration, self.scorer is not None)
        scoring = self.scorer.identity if self.scorer else []
        tested = self._demographics(self.split.test_dataset)
        searched = [list(self.trial), self.search and self.search.setup] if self.trial else []
        return fingerprint(self.training(cut_short), testing, *scoring, *tested, *searched)

    @property
    def checkpoint_dir(self) -> Path:
        return self.workspace.checkpoints / self.training(self.max_minutes is not None)

    def stored(self) -> str | None:
        """The run that answers this job: a whole one, or one cut short by the same limit."""
        candidates = (self.run(cut_short) for cut_short in (False, True))
        return next((run for run in candidates if has_run(self.workspace, run)), None)

    def is_done(self) -> bool:
        return self.stored() is not None
