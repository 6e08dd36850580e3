"""One model on one fold of a split: what decides its result, and whether that is stored."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Final

from bpbench.execution.cores import allowed_cores
from bpbench.models.protocol import Budget
from bpbench.models.registry import Entry
from bpbench.splitting.protocols import AS_INPUT
from bpbench.splitting.splits import SPLIT_VERSION, Split
from bpbench.storage.fingerprint import fingerprint
from bpbench.storage.runs import has_run
from bpbench.storage.workspace import Workspace

EVALUATION_VERSION: Final = 2
"""Raise it with any change to the examples that a model sees, or to how its answers are used."""


@dataclass(frozen=True)
class TrainingOptions:
    budget: Budget = "standard"
    calibration: str = "offset"
    max_minutes: float | None = None
    threads: int = 1
    train_seeds: tuple[int, ...] = ()
    """One training for each. With none, the split's seed serves."""
    per_segment: bool = False
    """Score each segment against its own label, as the papers do. Never for a board."""
    tuned_on: int = 0
    """With `per_segment`: fine-tune on this many of each person's first test segments."""


def is_baseline(entry: Entry) -> bool:
    return not entry.uses_budget


@dataclass(frozen=True)
class EvaluationJob:
    entry: Entry
    split: Split
    fold: int
    options: TrainingOptions
    seed: int
    """Of the training."""

    @property
    def workspace(self) -> Workspace:
        return self.split.dataset.workspace

    @property
    def name(self) -> str:
        settings = self.split.settings
        fold = f", fold {self.fold}" if settings.folds > 1 else ""
        training = f", training seed {self.seed}" if self.seed != settings.seed else ""
        return f"{self.entry.name} ({settings.protocol}, seed {settings.seed}{training}{fold})"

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
        return "offset" if is_baseline(self.entry) else self.options.calibration

    @property
    def changes_only(self) -> bool:
        """Never for a network: one training serves it under both protocols."""
        return is_baseline(self.entry) and self.calibration == "offset"

    @property
    def setup(self) -> str:
        return fingerprint(EVALUATION_VERSION, self.entry.identity(), self._segments)

    @cached_property
    def _segments(self) -> str | None:
        if self.entry.input is None:
            return None
        from bpbench.segmentation.stage import segments_fingerprint

        return segments_fingerprint(self.split.dataset, self.entry.input)

    @cached_property
    def _training(self) -> str:
        # `calibrated` trains on what `subject` trains on, and any test dataset leaves it the same.
        design = replace(self.split.settings.design, test_period_s=None)
        settings = replace(self.split.settings, suite=None, design=design)
        if settings.protocol == "calibrated":
            settings = replace(settings, protocol="subject")
        return fingerprint(
            ["training", SPLIT_VERSION, self.setup, self.split.dataset.fingerprint],
            [settings.content(), self.fold, bool(self.split.test_dataset) and not settings.sides],
            [self.entry.name, self.entry.kind, self.budget, self.seed, self.changes_only],
        )

    def training(self, cut_short: bool) -> str:
        """The trained model's identity. One that was cut short never passes for a whole one."""
        return fingerprint(self._training, self.max_minutes) if cut_short else self._training

    def run(self, cut_short: bool) -> str:
        """The run's identity."""
        testing = (self.split.fingerprint, self.calibration, self.options.per_segment)
        tuned = [self.options.tuned_on] if self.options.tuned_on else []
        return fingerprint(self.training(cut_short), testing, *tuned)

    @property
    def checkpoint_dir(self) -> Path:
        return self.workspace.checkpoints / self.training(self.max_minutes is not None)

    def stored(self) -> str | None:
        """The run that answers this job: a whole one, or one cut short by the same limit."""
        candidates = (self.run(cut_short) for cut_short in (False, True))
        return next((run for run in candidates if has_run(self.workspace, run)), None)

    def is_done(self) -> bool:
        return self.stored() is not None
