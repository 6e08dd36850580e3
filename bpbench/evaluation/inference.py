"""A fold's test windows, and a model's answers for them, with or without calibration.

A window that gets no answer keeps the training mean; or for a calibrated model, the cuff reading.
"""

import time
from dataclasses import dataclass, field, replace
from typing import Final

import numpy as np

from bpbench.arrays import Indices, Samples
from bpbench.console import log
from bpbench.errors import BpbenchError
from bpbench.evaluation.example_sources import Source
from bpbench.evaluation.examples import ShardExamples, part_examples
from bpbench.evaluation.shrinking import Shrinkage, draw_sample, fit_shrinkage
from bpbench.models.protocol import Inputs, Model
from bpbench.splitting.assignment import Assignment, Part
from bpbench.splitting.protocols import AS_INPUT
from bpbench.splitting.splits import Split
from bpbench.storage.datasets import Dataset
from bpbench.storage.runs import SEXES, Predictions
from bpbench.storage.windows import IRREGULAR_ABOVE, Windows, join_windows, key_record, locate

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


def _group_means(values: Samples, group: Indices, groups: int) -> Samples:
    """The mean of each group's finite rows; NaN for a group that has none."""
    finite = np.isfinite(values).all(axis=1)
    sums = [np.bincount(group[finite], column, groups) for column in values[finite].T]
    with np.errstate(invalid="ignore"):
        means = np.column_stack(sums) / np.bincount(group[finite], minlength=groups)[:, None]
    return means.astype(np.float32)


def _at_calibration(testing: Assignment, given: Indices, values: Samples, key: Indices) -> Samples:
    """For each window `key`, the mean of the `values` that its calibration's windows were given."""
    means = _group_means(values, testing.calibration_of(given), len(testing.calibrations.key))
    return means[testing.calibration_of(key)]


def _with_traits(blank: Predictions, dataset: Dataset) -> Predictions:
    known, record = dataset.demographics, key_record(blank.key)
    if "age_years" in known:
        blank = replace(blank, age_years=known["age_years"][record])
    if "sex" in known:
        blank = replace(
            blank, sex=np.nan_to_num(known["sex"], nan=SEXES.index(None))[record].astype("i1")
        )
    return blank


def unanswered(split: Split, fold: int) -> Predictions:
    """The predictions of a model that answers nothing."""
    testing = split.testing(fold)
    windows = part_windows(testing, Part.TEST)
    key, subject = windows.key, testing.timeline.subject_of(windows.key)
    tested = np.flatnonzero(np.bincount(subject))
    blank = Predictions(
        subjects=tuple(testing.dataset.subjects[index] for index in tested),
        subject=np.searchsorted(tested, subject).astype(np.int32),
        key=key,
        time_s=testing.timeline.time_s(key),
        since_calibration_s=np.full(len(key), np.nan, np.float32),
        irregular=windows.irregularity > IRREGULAR_ABOVE,
        reference=windows.labels,
        predicted=np.tile(training_mean(split.baseline_training(fold)), (len(key), 1)),
        answered=np.zeros(len(key), bool),
    )
    blank = _with_traits(blank, testing.dataset)
    if not split.settings.calibration:
        return blank
    calibration = part_windows(testing, Part.CALIBRATION)
    true = _at_calibration(testing, calibration.key, calibration.labels, key)
    since_s = testing.calibrations.since_s(testing.timeline.moment(key)).astype(np.float32)
    reading = true + testing.cuff_error(key)
    return replace(blank, since_calibration_s=since_s, at_calibration=true, reading=reading)


def with_answers(blank: Predictions, answers: Samples) -> Predictions:
    """Fill in one answer per row. One that is not finite is no answer."""
    answered = np.asarray(np.isfinite(answers).all(axis=1))
    predicted = np.where(answered[:, None], answers, blank.predicted).astype(np.float32)
    return replace(blank, predicted=predicted, answered=answered)


def as_scored(windows: Predictions, testing: Assignment) -> Predictions:
    """Where readings are scored: one row for each, with the mean answer of its windows."""
    if not testing.timeline.readings:
        return windows
    _, first, reading = np.unique(testing.timeline.scored_key(windows.key), True, True)

    def means(values: Samples) -> Samples:
        answered = np.where(windows.answered[:, None], values, np.float32(np.nan))
        return _group_means(answered, reading, len(first))

    scored = with_answers(windows.take(first), means(windows.predicted))
    irregular = np.bincount(reading, windows.irregular) > np.bincount(reading) / 2
    margin = None if windows.margin is None else np.nan_to_num(means(windows.margin))
    return replace(scored, irregular=irregular, margin=margin)


@dataclass(frozen=True)
class Answers:
    pressures: Samples
    """(n, 3), with NaN for a window that has no answer."""
    predict_s: float
    calibration: str | None = None
    """The method that was used."""
    uncalibrated: list[str] = field(default_factory=list)
    """Subjects with a calibration of which the model answered nothing."""
    margins: Samples | None = None
    """Half the width of each interval, if the model gives any; 0 for a window with no answer."""
    own: Samples | None = None
    """The model's own answers, if `pressures` has a calibration's offset added to them."""


def predict_batch(model: Model, inputs: Inputs, method: str = "predict") -> Samples:
    predicted = np.asarray(getattr(model, method)(inputs), np.float32)
    if predicted.shape != (len(inputs.x), 3):
        raise BpbenchError(
            f"its `{method}` gave the shape {predicted.shape}, for {len(inputs.x)} segments.",
            "A model must return one row of SBP, DBP and MAP per segment.",
        )
    return predicted


def window_answers(model: Model, examples: ShardExamples, key: Indices) -> Answers:
    """Average the answers for the segments of each of the ascending windows `key`."""
    sums, counts = np.zeros((len(key), 3)), np.zeros(len(key), np.int32)
    margins = np.zeros((len(key), 3), np.float32) if hasattr(model, "margins") else None
    predict_s = 0.0
    for number, (keys, batch) in enumerate(examples.keyed(BATCH_SEGMENTS)):
        if number == 0:
            # A network compiles on its first call, which is no part of the time per estimate.
            predict_batch(model, batch.inputs.take(slice(1)))
        started = time.perf_counter()
        predicted = predict_batch(model, batch.inputs)
        predict_s += time.perf_counter() - started
        finite = np.isfinite(predicted).all(axis=1)
        rows = np.searchsorted(key, keys[finite])
        np.add.at(sums, rows, predicted[finite])
        np.add.at(counts, rows, 1)
        if margins is not None:
            widths = predict_batch(model, batch.inputs, "margins")[finite]
            np.add.at(margins, rows, np.where(np.isfinite(widths), widths, 0))
    if margins is not None:
        margins /= np.maximum(counts, 1)[:, None]
    with np.errstate(invalid="ignore"):
        return Answers((sums / counts[:, None]).astype(np.float32), predict_s, margins=margins)


def plain_answers(model: Model, source: Source, testing: Assignment, blank: Predictions) -> Answers:
    (test,) = part_examples(source, testing, [Part.TEST])
    return window_answers(model, test, blank.key)


def paired_answers(
    model: Model, source: Source, testing: Assignment, blank: Predictions, paired: int
) -> Answers:
    (test,) = part_examples(source, testing, [Part.TEST], paired=paired)
    return replace(window_answers(model, test, blank.key), calibration=AS_INPUT)


def offset_answers(
    model: Model,
    source: Source,
    testing: Assignment,
    blank: Predictions,
    shrinkage: Shrinkage | None = None,
) -> Answers:
    """Correct each answer by the model's error at the calibration, or by a share of that error.

    A constant then gives `hold`, or `hold-shrunk`.
    """
    assert blank.reading is not None
    both = [Part.CALIBRATION, Part.TEST]
    calibration, test = part_examples(source, testing, both, unlabelled=both)
    given = part_windows(testing, Part.CALIBRATION).key
    answers = window_answers(model, calibration, given).pressures
    before = _at_calibration(testing, given, answers, blank.key)
    now = window_answers(model, test, blank.key)
    lacking = np.isnan(before[:, 0]) & np.isfinite(now.pressures).any()
    names = [blank.subjects[subject] for subject in np.unique(blank.subject[lacking])]
    if not shrinkage:
        pressures = blank.reading + (now.pressures - before)
        return Answers(pressures, now.predict_s, "offset", names, own=now.pressures)
    error = blank.reading - before
    pressures = shrinkage.calibrated(now.pressures, error, blank.since_calibration_s)
    return Answers(pressures, now.predict_s, "shrunk", names, own=now.pressures)


def shrinkage_of(
    split: Split, fold: int, model: Model | None = None, source: Source | None = None
) -> Shrinkage:
    """Fit the share of a model's calibration error that lasts, or with no model the mean's."""
    training, plan, answers = split.training(fold), split.settings.calibration, None
    assert plan
    sample = draw_sample(training, plan)
    if model is not None and source is not None:
        (examples,) = part_examples(source, training, [Part.VALIDATION], [Part.VALIDATION])
        key = part_windows(training, Part.VALIDATION).key
        rows, validates = locate(key, sample.windows.key)
        answers = window_answers(model, examples, key).pressures[rows]
        answers[~validates] = np.nan
    return fit_shrinkage(sample, training_mean(split.baseline_training(fold)), plan, answers)


def shrunk_reading(split: Split, fold: int, blank: Predictions) -> Samples:
    """Return `hold-shrunk`'s answers. `blank` must still hold the training mean."""
    assert blank.reading is not None
    mean, since_s = blank.predicted, blank.since_calibration_s
    return shrinkage_of(split, fold).calibrated(mean, blank.reading - mean, since_s)


def finetuned_answers(
    model: Model, source: Source, testing: Assignment, blank: Predictions
) -> Answers:
    """Adapt the model to each calibration. One that holds no whole segment gives the offset."""
    calibration, test = part_examples(source, testing, [Part.CALIBRATION, Part.TEST])
    latest = testing.calibration_of(blank.key)
    by_calibration = {number: calibration.of_group(number) for number in np.unique(latest)}
    whole = [number for number, examples in by_calibration.items() if len(examples)]
    answers = Answers(np.full_like(blank.predicted, np.nan), 0.0)
    if too_short := len(by_calibration) - len(whole):
        log(
            "Calibrations that were too short to fine-tune on, and used the offset method "
            f"instead: {too_short:,}."
        )
        answers = offset_answers(model, source, testing, blank)
    pressures, predict_s = answers.pressures, 0.0
    for number in whole:
        adapted = model.finetuned(by_calibration[number], testing.settings.seed)
        if adapted is None:
            log(
                "A model could not be fine-tuned, so its row uses the offset method of calibration."
            )
            return offset_answers(model, source, testing, blank)
        rows = latest == number
        tuned = window_answers(adapted, test.of_group(number), blank.key[rows])
        pressures[rows] = tuned.pressures
        predict_s += tuned.predict_s
    return replace(answers, predict_s=predict_s, calibration="finetune") if whole else answers
