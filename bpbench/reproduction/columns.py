"""One column of a paper's table: the chosen training's predictions, and their figures."""

import math
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bpbench.arrays import TARGETS, Mask, Samples
from bpbench.evaluation.inference import unanswered
from bpbench.evaluation.jobs import EvaluationJob
from bpbench.evaluation.label_baselines import nearest_label, subject_mean
from bpbench.metrics.scores import Scores, score_arrays
from bpbench.splitting.splits import Split
from bpbench.storage.runs import Predictions, RunInfo, read_predictions, read_run, run_folder


@dataclass(frozen=True)
class Trial:
    jobs: list[EvaluationJob]
    """Trainings that differ in their validation part, and are tested on the same segments."""
    constant: EvaluationJob

    def is_done(self) -> bool:
        return all(job.is_done() for job in (self.constant, *self.jobs))


@dataclass(frozen=True)
class Column:
    split: Split
    runs: list[RunInfo]
    """The chosen ones: for SBP, and for DBP."""
    trainings: int
    predictions: Predictions
    naive: dict[str, Samples]
    """What the baselines answer, by the name of their figure."""

    @cached_property
    def scores(self) -> Scores:
        predictions = self.predictions
        scores = score_arrays(
            predictions.reference,
            predictions.predicted,
            predictions.subject,
            time_s=predictions.time_s,
        )
        return scores.ungraded("") if any(run.cut_short for run in self.runs) else scores

    @property
    def history(self) -> list[dict[str, Any]]:
        """The checks made while the chosen networks were trained."""
        own = zip(self.runs, TARGETS, strict=False)
        checks = [row for run, target in own for row in run.history if row.get("network") == target]
        return checks or self.runs[0].history

    def take(self, rows: Mask) -> "Column":
        naive = {name: values[rows] for name, values in self.naive.items()}
        return replace(self, predictions=self.predictions.take(rows), naive=naive)

    def content(self) -> dict[str, Any]:
        run, predictions = self.runs[0], self.predictions
        content = {
            "protocol": run.protocol,
            "leaks": run.protocol == "random",
            "test_percent": self.split.settings.test_percent,
            "split": run.split,
            "run": run.fingerprint,
            "dbp_run": self.runs[1].fingerprint,
            "trainings": self.trainings,
            "budget": run.budget,
            "cut_short": any(each.cut_short for each in self.runs),
            "subjects": self.scores.subjects,
            "segments": self.scores.windows,
            "coverage": float(predictions.answered.mean()),
        }
        for at, target in enumerate(TARGETS):
            stats, truth = (
                self.scores.stats[target],
                predictions.reference[:, at].astype(np.float64),
            )
            # The papers' limits, which take no account of repeated measures.
            inside = np.abs(predictions.predicted[:, at] - truth - stats.md) <= 1.96 * stats.sd
            naive = {n: float(np.abs(each[:, at] - truth).mean()) for n, each in self.naive.items()}
            content[target] = asdict(stats) | naive | {"within_limits": 100 * float(inside.mean())}
        return content


def _validation_loss(run: RunInfo, target: str) -> float:
    """Of the weights that were kept, in the network that gives this target."""
    history = [row for row in run.history if row.get("network") == target] or run.history
    return min((row.get("validation_loss", math.inf) for row in history), default=math.inf)


def _recalled(split: Split, constant: Predictions) -> dict[str, Predictions]:
    """Answer each test segment from its own subject's training labels, as a leak allows."""
    testing, blank = split.testing(0), unanswered(split, 0)
    rows, recalled = np.searchsorted(blank.key, constant.key), {}
    for name, recall in (("subject_mean_mae", subject_mean), ("nearest_label_mae", nearest_label)):
        answers = recall(testing, blank)[rows]
        answers = np.where(np.isnan(answers), constant.predicted, answers)
        recalled[name] = replace(constant, predicted=answers)
    return recalled


def score_trial(trial: Trial) -> Column:
    """For each target, the training with the lowest validation loss. The test part has no say."""
    first = trial.jobs[0]
    runs = [read_run(run_folder(job.workspace, str(job.stored()))) for job in trial.jobs]
    chosen = [runs[np.argmin([_validation_loss(run, t) for run in runs])] for t in TARGETS[:2]]
    names = (*(run.fingerprint for run in chosen), str(trial.constant.stored()))
    combined, for_dbp, constant = (read_predictions(first.workspace, name) for name in names)
    combined.predicted[:, 1] = for_dbp.predicted[:, 1]
    baselines = {"mean_mae": constant}
    if first.split.settings.protocol == "random":
        baselines |= _recalled(first.split, constant)
    if "map" not in first.entry.targets and not first.entry.predicts_waveform:
        combined = combined.with_derived_map()
        baselines = {name: each.with_derived_map() for name, each in baselines.items()}
    naive = {name: each.predicted for name, each in baselines.items()}
    naive |= {} if combined.reading is None else {"hold_mae": combined.reading}
    return Column(first.split, chosen, len(runs), combined, naive)


def calibrated_columns(plain: Column, tuned: Column, tuned_on: int) -> tuple[Column, Column]:
    """Both on the segments that follow each subject's first `tuned_on`, beside holding those."""
    predictions = tuned.predictions
    calibration = np.empty_like(predictions.reference)
    for subject in range(len(predictions.subjects)):
        calibration[predictions.subject == subject] = predictions.reference[
            predictions.subject == subject
        ][:tuned_on].mean(axis=0)
    before, after = (
        replace(column, naive=column.naive | {"hold_mae": calibration}).take(predictions.answered)
        for column in (plain, tuned)
    )
    return before, after
