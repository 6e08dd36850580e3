"""A fold's test windows, and a model's answers for them, with or without calibration.

A window that gets no answer keeps the training mean, so abstaining never helps.
"""

import time
from dataclasses import dataclass, fields, replace
from typing import Final

import numpy as np

from bpbench.arrays import WINDOW_S, Indices, Mask, Samples
from bpbench.console import log
from bpbench.errors import BpbenchError
from bpbench.evaluation.example_sources import Source
from bpbench.evaluation.examples import ShardExamples, part_examples
from bpbench.models.protocol import Inputs, Model
from bpbench.splitting.assignment import Assignment, Part
from bpbench.splitting.splits import Split
from bpbench.storage.runs import Predictions
from bpbench.storage.windows import IRREGULAR_ABOVE, Windows, join_windows

BATCH_SEGMENTS: Final = 1024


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


@dataclass(frozen=True)
class Answers:
    pressures: Samples
    """(n, 3), with NaN for a window that has no answer."""
    predict_s: float
    calibration: str | None = None
    """The method that was used."""


def predict_batch(model: Model, inputs: Inputs) -> Samples:
    predicted = np.asarray(model.predict(inputs), np.float32)
    if predicted.shape != (len(inputs.x), 3):
        raise BpbenchError(
            f"its predictions have the shape {predicted.shape}, for {len(inputs.x)} segments.",
            "A model gives one row of SBP, DBP and MAP per segment.",
        )
    return predicted


def _group_means(values: Samples, group: Indices, groups: int) -> Samples:
    """The mean of each group's finite rows; NaN for a group that has none."""
    finite = np.isfinite(values).all(axis=1)
    sums = [np.bincount(group[finite], column, groups) for column in values[finite].T]
    with np.errstate(invalid="ignore"):
        means = np.column_stack(sums) / np.bincount(group[finite], minlength=groups)[:, None]
    return means.astype(np.float32)


def window_answers(model: Model, examples: ShardExamples, key: Indices) -> Answers:
    """Average the answers for the segments of each of the ascending windows `key`."""
    sums, counts = np.zeros((len(key), 3)), np.zeros(len(key), np.int32)
    predict_s = 0.0
    for number, (keys, batch) in enumerate(examples.keyed(BATCH_SEGMENTS)):
        if number == 0:
            # A network compiles on its first call, which is no part of the time per estimate.
            predict_batch(model, Inputs(*(column[:1] for column in vars(batch.inputs).values())))
        started = time.perf_counter()
        predicted = predict_batch(model, batch.inputs)
        predict_s += time.perf_counter() - started
        finite = np.isfinite(predicted).all(axis=1)
        rows = np.searchsorted(key, keys[finite])
        np.add.at(sums, rows, predicted[finite])
        np.add.at(counts, rows, 1)
    with np.errstate(invalid="ignore"):
        return Answers((sums / counts[:, None]).astype(np.float32), predict_s)


def plain_answers(model: Model, source: Source, testing: Assignment, key: Indices) -> Answers:
    (test,) = part_examples(source, testing, [Part.TEST])
    return window_answers(model, test, key)


def held_answers(testing: Assignment, key: Indices) -> Answers:
    """Repeat each subject's cuff reading."""
    readings = join_windows(
        [windows.take(testing.readings(windows.key)) for windows in testing.dataset.iter_windows()]
    )
    subject_of, subjects = testing.timeline.subject_of, len(testing.dataset.subjects)
    started = time.perf_counter()
    held = _group_means(readings.labels, subject_of(readings.key), subjects)[subject_of(key)]
    return Answers(held, time.perf_counter() - started)


def offset_answers(model: Model, source: Source, testing: Assignment, key: Indices) -> Answers:
    """Remove each subject's mean error during calibration, where the model answered any of it."""
    calibration, test = part_examples(source, testing, [Part.CALIBRATION, Part.TEST])
    readings, subject_of = part_windows(testing, Part.CALIBRATION), testing.timeline.subject_of
    errors = window_answers(model, calibration, readings.key).pressures - readings.labels
    offsets = _group_means(errors, subject_of(readings.key), len(testing.dataset.subjects))
    plain = window_answers(model, test, key)
    corrected = plain.pressures - np.nan_to_num(offsets)[subject_of(key)]
    return Answers(corrected, plain.predict_s, "offset")


def finetuned_answers(model: Model, source: Source, testing: Assignment, key: Indices) -> Answers:
    """Adapt the model to each subject. One that cannot be adapted gets the offset."""
    calibration, test = part_examples(source, testing, [Part.CALIBRATION, Part.TEST])
    subjects = testing.timeline.subject_of(key)
    pressures, predict_s = np.full((len(key), 3), np.nan, np.float32), 0.0
    for subject in np.unique(subjects):
        own = calibration.of_subject(subject)
        adapted = model.finetuned(own, testing.settings.seed) if len(own) else model
        if adapted is None:
            log("A model could not be fine-tuned, so its row uses the offset.")
            return offset_answers(model, source, testing, key)
        rows = subjects == subject
        found = window_answers(adapted, test.of_subject(subject), key[rows])
        pressures[rows] = found.pressures
        predict_s += found.predict_s
    return Answers(pressures, predict_s, "finetune")


def per_segment(
    model: Model, source: Source, testing: Assignment, blank: Predictions
) -> Predictions:
    """One row for each test segment, with the segment's own label in place of its window's."""
    (test,) = part_examples(source, testing, [Part.TEST])
    if not len(test):
        raise BpbenchError("none of its segments lies wholly in the test part.")
    pieces = [
        (key, batch.y, predict_batch(model, batch.inputs))
        for key, batch in test.keyed(BATCH_SEGMENTS)
    ]
    key, labels, predicted = map(np.concatenate, zip(*pieces, strict=True))
    rows = np.searchsorted(blank.key, key)
    names = [column.name for column in fields(Predictions) if column.name != "subjects"]
    repeated = Predictions(blank.subjects, *(getattr(blank, name)[rows] for name in names))
    return with_answers(replace(repeated, reference=labels), predicted)
