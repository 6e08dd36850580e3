from dataclasses import dataclass

import numpy as np
import pytest

from bpbench.errors import BpbenchError
from bpbench.evaluation import inference, label_baselines
from bpbench.evaluation.example_sources import SegmentSource, WindowSource
from bpbench.evaluation.inference import part_windows, unanswered, with_answers
from bpbench.splitting.assignment import Part
from bpbench.splitting.protocols import split_settings
from bpbench.splitting.splits import make_split
from bpbench.storage.windows import key_record
from tests.support.segments import write_numbered_segments
from tests.support.tables import cohort, write_table_dataset


@dataclass
class Formula:
    formula: object
    tunable: bool = False

    def predict(self, inputs):
        return np.repeat(self.formula(inputs)[:, None], 3, axis=1)

    def finetuned(self, calibration, seed):
        highest = max(batch.y[:, 0].max() for batch in calibration.sweep(5))
        return Formula(lambda inputs: 0 * inputs.hr_bpm + highest) if self.tunable else None


def split_of(root, protocol, records=None, drop=0.0, **settings):
    dataset = write_table_dataset(root, records or cohort(records=2), drop=drop)
    split = make_split(dataset, split_settings(protocol=protocol, **settings))
    return split, split.testing(0), unanswered(split, 0)


def per_subject(side, part):
    windows = part_windows(side, part)
    subject = side.timeline.subject_of(windows.key)
    return [windows.take(subject == each) for each in np.unique(subject)]


def test_a_window_gets_the_mean_of_the_answered_segments_centred_in_it(tmp_path):
    split, side, blank = split_of(tmp_path, "subject")
    source = SegmentSource(write_numbered_segments(split.dataset, samples=100))
    start = Formula(lambda inputs: np.where(inputs.x[:, 0, 1] % 625, inputs.x[:, 0, 1], np.inf))
    found = inference.plain_answers(start, source, side, blank).pressures
    expected = (blank.key & 0xFFFFFFFF) * 625 + np.mean([125, 250, 375, 500])
    np.testing.assert_array_equal(found[:, 0], expected)


def test_an_unanswered_window_gets_the_training_mean(tmp_path):
    split, side, blank = split_of(tmp_path, "subject")
    choosy = Formula(lambda inputs: np.where(inputs.hr_bpm > 80, inputs.hr_bpm, np.nan))
    found = inference.plain_answers(choosy, WindowSource(split.dataset), side, blank)
    predictions = with_answers(blank, found.pressures)
    np.testing.assert_array_equal(predictions.answered, part_windows(side, Part.TEST).hr_bpm > 80)
    mean = part_windows(side, Part.TRAIN).labels.mean(axis=0, dtype=float)
    assert np.abs(predictions.predicted[~predictions.answered] - mean).max() < 1e-4


def test_the_offset_is_each_subjects_mean_error_during_calibration(tmp_path):
    split, side, blank = split_of(tmp_path, "calibrated")
    rate = Formula(lambda inputs: inputs.hr_bpm)
    found = inference.offset_answers(rate, WindowSource(split.dataset), side, blank)
    pairs = zip(per_subject(side, Part.CALIBRATION), per_subject(side, Part.TEST), strict=True)
    expected = [
        test.hr_bpm[:, None] - early.hr_bpm.mean() + early.labels.mean(axis=0)
        for early, test in pairs
    ]
    np.testing.assert_allclose(found.pressures, np.concatenate(expected), atol=1e-3)


@pytest.mark.parametrize(
    ("protocol", "part"), [("calibrated", Part.CALIBRATION), ("temporal", Part.TRAIN)]
)
def test_hold_repeats_the_last_minute_that_a_model_may_see(tmp_path, protocol, part):
    _, side, blank = split_of(tmp_path, protocol)
    held = np.array([windows.labels[-12:].mean(axis=0) for windows in per_subject(side, part)])
    found = label_baselines.last_reading(side, blank)
    np.testing.assert_allclose(found, held[blank.subject], atol=1e-3)


def test_each_subject_is_fine_tuned_on_their_own_calibration_alone(tmp_path):
    split, side, blank = split_of(tmp_path, "calibrated")
    source, model = WindowSource(split.dataset), Formula(lambda inputs: inputs.hr_bpm, True)
    found = inference.finetuned_answers(model, source, side, blank)
    highest = np.array([each.labels[:, 0].max() for each in per_subject(side, Part.CALIBRATION)])
    np.testing.assert_array_equal(found.pressures[:, 0], highest[blank.subject])
    assert found.calibration == "finetune"
    model.tunable = False
    assert inference.finetuned_answers(model, source, side, blank).calibration == "offset"


def test_predictions_of_the_wrong_shape_are_refused(tmp_path):
    split, side, blank = split_of(tmp_path, "subject")
    short = Formula(lambda inputs: inputs.hr_bpm[:1])
    with pytest.raises(BpbenchError, match="one row of SBP, DBP and MAP"):
        inference.plain_answers(short, WindowSource(split.dataset), side, blank)


TWO_PEOPLE_EACH = {f"r{n}": (f"s{n // 2}", 40, None, f"p{n}") for n in range(20)}


@pytest.mark.parametrize("protocol", ["calibrated", "temporal"])
def test_a_reading_is_never_held_from_one_person_of_a_guessed_subject_to_another(
    tmp_path, protocol
):
    _, side, blank = split_of(tmp_path, protocol, TWO_PEOPLE_EACH)
    known = part_windows(side, Part.CALIBRATION if protocol == "calibrated" else Part.TRAIN)
    tested = key_record(blank.key)
    own = [known.labels[key_record(known.key) == record][-12:].mean(axis=0) for record in tested]
    assert len(set(tested)) == 2 * len(blank.subjects)
    np.testing.assert_allclose(label_baselines.last_reading(side, blank), own, atol=1e-3)


@pytest.mark.parametrize("protocol", ["random", "temporal"])
def test_subject_mean_is_that_of_the_training_windows_alone(tmp_path, protocol):
    _, side, blank = split_of(tmp_path, protocol)
    means = np.array([windows.labels.mean(axis=0) for windows in per_subject(side, Part.TRAIN)])
    np.testing.assert_allclose(
        label_baselines.subject_mean(side, blank), means[blank.subject], atol=1e-3
    )


def test_nearest_label_is_that_of_the_nearest_training_window_of_the_record(tmp_path):
    _, side, blank = split_of(tmp_path, "random", drop=0.3)
    train = part_windows(side, Part.TRAIN)
    nearest = [np.abs(train.key - key).argmin() for key in blank.key]
    np.testing.assert_array_equal(label_baselines.nearest_label(side, blank), train.labels[nearest])


def test_a_subject_whose_calibration_gets_no_answer_is_named(tmp_path):
    split, side, blank = split_of(tmp_path, "calibrated")
    unlucky = per_subject(side, Part.CALIBRATION)[0].hr_bpm
    choosy = Formula(lambda inputs: np.where(np.isin(inputs.hr_bpm, unlucky), np.nan, 1.0))
    found = inference.offset_answers(choosy, WindowSource(split.dataset), side, blank)
    assert found.uncalibrated == [blank.subjects[0]]
    np.testing.assert_array_equal(np.isnan(found.pressures[:, 0]), blank.subject == 0)


def test_each_recalibration_is_due_by_the_clock_and_is_followed_by_its_gap(tmp_path):
    settings = {"calibration_s": 10, "calibration_gap_s": 20, "recalibrate_min": 1}
    split, side, blank = split_of(tmp_path, "calibrated", drop=0.3, **settings)
    windows = split.dataset.windows()
    own = windows.take(
        side.timeline.subject_of(windows.key) == side.timeline.subject_of(blank.key)[0]
    )
    expected, due_s = {}, 0
    for key, time_s, labels in zip(own.key, side.timeline.time_s(own.key), own.labels, strict=True):
        if time_s >= due_s:
            read, due_s = [], time_s + 60
        if len(read) < 2:
            read, end_s = [*read, labels[0]], time_s + 5
        elif time_s >= end_s + 20:
            expected[key] = np.mean(read), time_s - end_s
    first = blank.subject == 0
    assert blank.key[first].tolist() == list(expected) and len(expected) > 10
    found = np.column_stack([blank.reading[first, 0], blank.since_calibration_s[first]])
    np.testing.assert_allclose(found, list(expected.values()), atol=1e-3)


def test_a_cuffs_error_has_its_sd_and_misleads_hold_and_every_method_alike(tmp_path):
    settings = {"calibration_s": 5, "recalibrate_min": 0.5, "cuff_error": 8}
    split, side, blank = split_of(tmp_path, "calibrated", cohort(50, 120), **settings)
    errors = (blank.reading - blank.at_calibration)[::5]
    assert errors[:, :2].std(axis=0) == pytest.approx([8, 8], rel=0.15)
    assert abs(np.corrcoef(errors[:, 0], errors[:, 1])[0, 1]) < 0.2
    source, constant = WindowSource(split.dataset), Formula(lambda inputs: 0 * inputs.hr_bpm, True)
    for method in (inference.offset_answers, inference.finetuned_answers):
        found = method(constant, source, side, blank).pressures
        np.testing.assert_allclose(
            found[:, 0], label_baselines.last_reading(side, blank)[:, 0], atol=1e-3
        )
