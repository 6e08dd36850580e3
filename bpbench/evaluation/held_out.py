"""The test windows of a fold, and the rule that an unanswered one gets the training mean."""

from dataclasses import replace

import numpy as np

from bpbench.arrays import WINDOW_S, Indices, Mask, Samples
from bpbench.evaluation.assignment import Assignment, Part
from bpbench.evaluation.splits import Split
from bpbench.storage.runs import Predictions
from bpbench.storage.windows import IRREGULAR_ABOVE, Windows, join_windows


def training_mean(training: Assignment) -> Samples:
    total, count = np.zeros(3), 0
    for windows, parts in training.shards():
        labels = windows.labels[parts == Part.TRAIN]
        total += labels.sum(axis=0, dtype=np.float64)
        count += len(labels)
    return (total / count).astype(np.float32)


def part_windows(assignment: Assignment, part: Part) -> Windows:
    return join_windows([windows.take(parts == part) for windows, parts in assignment.shards()])


def _calibrated_at_s(testing: Assignment) -> np.ndarray:
    """When each subject's calibration ends; NaN without one."""
    timeline = testing.timeline
    end_s = np.full(len(testing.dataset.subjects), np.nan)
    if testing.settings.calibration_windows:
        key = part_windows(testing, Part.CALIBRATION).key
        np.fmax.at(end_s, timeline.subject_of(key), timeline.time_s(key) + WINDOW_S)
    return end_s


def unanswered(split: Split, fold: int) -> Predictions:
    """The predictions of a model that answers nothing."""
    testing = split.testing(fold)
    windows = part_windows(testing, Part.TEST)
    subject, time_s = testing.timeline.subject_of(windows.key), testing.timeline.time_s(windows.key)
    tested = np.flatnonzero(np.bincount(subject))
    return Predictions(
        subjects=tuple(testing.dataset.subjects[index] for index in tested),
        subject=np.searchsorted(tested, subject).astype(np.int32),
        key=windows.key,
        time_s=time_s,
        since_calibration_s=(time_s - _calibrated_at_s(testing)[subject]).astype(np.float32),
        irregular=windows.irregularity > IRREGULAR_ABOVE,
        reference=windows.labels,
        predicted=np.tile(training_mean(split.training(fold)), (len(windows), 1)),
        answered=np.zeros(len(windows), bool),
    )


def locate(known: Indices, key: Indices) -> tuple[Indices, Mask]:
    """Each key's row among the ascending `known` keys, and whether it is there."""
    if not len(known):
        return np.zeros(len(key), np.int64), np.zeros(len(key), bool)
    rows = np.minimum(np.searchsorted(known, key), len(known) - 1)
    return rows, known[rows] == key


def with_answers(blank: Predictions, answers: Samples) -> Predictions:
    """Fill in one answer per row. One that is not finite is no answer."""
    answered = np.asarray(np.isfinite(answers).all(axis=1))
    predicted = np.where(answered[:, None], answers, blank.predicted).astype(np.float32)
    return replace(blank, predicted=predicted, answered=answered)
