"""One model's runs on a split, with their folds pooled and their trainings scored together."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import TARGETS
from bpbench.leaderboard.groups import SubjectGroups
from bpbench.metrics.breakdown import (
    NOT_GIVEN,
    SEX,
    Grouping,
    by_age,
    by_rhythm,
    by_time_since_calibration,
)
from bpbench.metrics.ranking import (
    Contender,
)
from bpbench.metrics.readings import FEWEST_SUBJECTS
from bpbench.metrics.scores import Scores, over_trainings, score_arrays
from bpbench.models.budgets import EXAMPLES
from bpbench.splitting.calibration_age import CalibrationAge, calibration_age
from bpbench.storage.runs import (
    SEXES,
    DatasetInfo,
    Folds,
    Predictions,
    RunInfo,
    read_predictions,
)
from bpbench.storage.workspace import Workspace


def pool(folds: Sequence[Predictions]) -> Predictions:
    """A subject who is tested in several folds, as under `random`, stays one subject."""
    if len(folds) == 1:
        return folds[0]
    subjects = tuple(sorted({name for fold in folds for name in fold.subjects}))
    number = {name: index for index, name in enumerate(subjects)}
    folds = [
        replace(fold, subject=np.array([number[s] for s in fold.subjects], np.int32)[fold.subject])
        for fold in folds
    ]
    order = np.argsort(np.concatenate([fold.key for fold in folds]), kind="stable")
    names = set.intersection(*(set(fold.columns()) for fold in folds))
    columns = {name: np.concatenate([getattr(f, name) for f in folds])[order] for name in names}
    return Predictions(subjects, **columns)


def pooled_predictions(workspace: Workspace, runs: Sequence[RunInfo]) -> Predictions:
    """A run of format 1 stored a MAP of its own, so it is derived again."""
    return pool([read_predictions(workspace, run.stored_as) for run in runs]).with_derived_map()


def subjects_tested(workspace: Workspace, runs: Iterable[RunInfo]) -> set[str]:
    one_each = {(run.split, run.fold): run.stored_as for run in runs}
    return {name for run in one_each.values() for name in read_predictions(workspace, run).subjects}


@dataclass(frozen=True)
class Scored:
    replicates: Sequence[Folds]
    """One for each training seed."""
    scores: Scores
    coverage: float
    intervals: dict[str, dict[str, float]]
    """For each target, the `coverage` and `width` of its prediction intervals. Empty with none."""
    calibration_age: CalibrationAge | None

    @property
    def run(self) -> RunInfo:
        return self.replicates[0][0]

    @property
    def runs(self) -> list[RunInfo]:
        return [run for folds in self.replicates for run in folds]

    @property
    def train_seeds(self) -> list[int | None]:
        return [folds[0].train_seed for folds in self.replicates if self.run.budget]

    @property
    def enough_subjects(self) -> bool:
        return self.scores.subjects >= FEWEST_SUBJECTS

    @property
    def cut_short(self) -> bool:
        return _cut_short(self.runs)

    @property
    def unranked(self) -> str:
        """Why it has no rank although its training was whole. Empty for most rows."""
        return next((run.unranked for run in self.runs if run.unranked), "")

    @property
    def competes(self) -> bool:
        return not (self.cut_short or self.unranked)

    @property
    def caveats(self) -> list[str]:
        return list(dict.fromkeys(caveat for run in self.runs for caveat in run.caveats))

    @property
    def validation_mae(self) -> dict[str, float]:
        """The mean over its folds and trainings. It is empty unless each of them has one."""
        maes = [run.validation_mae for run in self.runs]
        targets = [target for target in TARGETS if all(target in each for each in maes)]
        return {target: fmean(each[target] for each in maes) for target in targets}

    @property
    def train_subjects(self) -> int | None:
        """The mean over its folds."""
        count = self.per_fold("train_subjects")
        return None if count is None else round(count)

    @property
    def chosen(self) -> list[dict[str, Any]]:
        """The values that a search gave each of its folds."""
        return [run.trial for run in self.replicates[0] if run.trial]

    @property
    def undertrained(self) -> bool:
        return any(run.undertrained and not run.cut_short for run in self.runs)

    @property
    def examples(self) -> int | None:
        """The fewest that any of its networks saw."""
        return min((run.examples for run in self.runs if run.examples is not None), default=None)

    @property
    def progress(self) -> str | None:
        """How far it came, if it was cut short."""
        if not self.cut_short:
            return None
        run = min((run for run in self.runs if run.cut_short), key=lambda run: run.examples or 0)
        counts_examples = run.budget in EXAMPLES and run.provenance.get("backend") != "scikit-learn"
        planned = f" of {EXAMPLES[str(run.budget)]:,}" if counts_examples else ""
        return run.progress or f"{run.examples or 0:,}{planned} examples"

    @property
    def uncalibrated(self) -> list[str]:
        return sorted({subject for run in self.runs for subject in run.uncalibrated})

    def per_fold(self, cost: str) -> float | None:
        """The mean of a number that each run has, such as `train_s`."""
        values = [getattr(run, cost) for run in self.runs]
        return None if None in values else sum(values) / len(values)

    def contender(self, target: str) -> Contender:
        return Contender(
            self.scores.subject_maes[target], is_stochastic=self.run.budget is not None
        )


def _cut_short(runs: Iterable[RunInfo]) -> bool:
    return any(run.cut_short for run in runs)


def datasets_of(run: RunInfo) -> list[DatasetInfo]:
    return [run.dataset, run.test_dataset] if run.test_dataset else [run.dataset]


def shortfalls_of(run: RunInfo) -> list[str]:
    """What the copies that it was made from lacked of its suite."""
    suites = [dataset.suite for dataset in datasets_of(run) if dataset.suite and run.suite]
    return [lack for suite in suites for lack in suite.shortfalls]


def _score_predictions(
    run: RunInfo, predictions: Predictions, groups: SubjectGroups | None, brief: bool
) -> Scores:
    groupings = [] if brief else [by_rhythm(predictions.irregular)]
    if np.isfinite(predictions.since_calibration_s).all():
        groupings.append(by_time_since_calibration(predictions.since_calibration_s))
    if predictions.age_years is not None:
        groupings.append(by_age(predictions.age_years))
    if predictions.sex is not None:
        groupings.append(Grouping(SEX, [sex or NOT_GIVEN for sex in SEXES], predictions.sex))
    if groups:
        groupings = [each for each in groupings if each.by not in groups.names]
        groupings += groups.groupings(predictions.subjects, predictions.subject)
    unit = datasets_of(run)[-1].unit
    unfit = {
        "the validation subjects were used to choose the model": run.on == "validation",
        "the protocol leaks": run.protocol == "random",
        "the test subjects were seen in training": run.protocol == "temporal",
        "the split probably leaks": bool(run.audit and run.audit["suspect"]),
        "the data is simulated": any(dataset.simulated for dataset in datasets_of(run)),
        "the subjects are a guess": any(dataset.subjects_guessed for dataset in datasets_of(run)),
        "the segments' times are not known": unit == "segment",
    }
    return score_arrays(
        predictions.reference,
        predictions.predicted,
        predictions.subject,
        time_s=predictions.time_s,
        at_calibration=predictions.at_calibration,
        groupings=groupings,
        unfit=[reason for reason, holds in unfit.items() if holds],
        unit=unit,
        brief=brief,
    )


def _intervals(predictions: Predictions) -> NDArray[np.float64]:
    """Return the (3, 2) coverage and width of the prediction intervals, subjects weighted alike."""
    assert predictions.margin is not None
    covered = (
        np.abs(predictions.predicted - predictions.reference) <= predictions.margin
    ) & predictions.answered[:, None]
    weights = predictions.subject_weights()
    given = weights * predictions.answered if predictions.answered.any() else weights
    return np.column_stack(
        [np.average(covered, 0, weights), np.average(2 * predictions.margin, 0, given)]
    )


def score_runs(
    workspace: Workspace,
    sample: RunInfo,
    replicates: list[Folds],
    groups: SubjectGroups | None,
    brief: bool,
) -> Scored:
    """Score a model's trainings. One that stopped early counts only if none is complete."""
    replicates = [folds for folds in replicates if not _cut_short(folds)] or replicates
    training_scores, answered, intervals = [], [], []
    for folds in replicates:
        predictions = pooled_predictions(workspace, folds)
        training_scores.append(_score_predictions(sample, predictions, groups, brief))
        answered.append(predictions.answered.mean())
        intervals += [] if predictions.margin is None else [_intervals(predictions)]
    scores = over_trainings(training_scores)
    if _cut_short(replicates[0]):
        scores = scores.ungraded("Its training was stopped early.")
    elif unranked := next((run.unranked for run in replicates[0] if run.unranked), ""):
        scores = scores.ungraded(unranked)
    means = np.mean(intervals, axis=0).tolist() if intervals else []
    # MAP's margin is derived from the other two, so it promises nothing.
    named = {t: {"coverage": c, "width": w} for t, (c, w) in zip(TARGETS[:2], means, strict=False)}
    age = calibration_age(predictions.since_calibration_s, predictions.subject)
    return Scored(replicates, scores, float(np.mean(answered)), named, age)
