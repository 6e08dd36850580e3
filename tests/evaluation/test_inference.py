from dataclasses import dataclass

import numpy as np
import pytest

from bpbench.errors import BpbenchError
from bpbench.evaluation import inference
from bpbench.evaluation.example_sources import SegmentSource, WindowSource
from bpbench.evaluation.inference import part_windows, unanswered, with_answers
from bpbench.splitting.assignment import Part
from bpbench.splitting.protocols import SplitSettings
from bpbench.splitting.splits import make_split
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


def split_of(root, protocol):
    split = make_split(write_table_dataset(root, cohort(records=2)), SplitSettings(protocol))
    return split, split.testing(0), unanswered(split, 0)


def per_subject(side, part):
    windows = part_windows(side, part)
    subject = side.timeline.subject_of(windows.key)
    return [windows.take(subject == each) for each in np.unique(subject)]


def test_a_window_gets_the_mean_of_the_answered_segments_centred_in_it(tmp_path):
    split, side, blank = split_of(tmp_path, "subject")
    source = SegmentSource(write_numbered_segments(split.dataset, samples=100))
    start = Formula(lambda inputs: np.where(inputs.x[:, 0, 1] % 625, inputs.x[:, 0, 1], np.inf))
    found = inference.plain_answers(start, source, side, blank.key).pressures
    expected = (blank.key & 0xFFFFFFFF) * 625 + np.mean([125, 250, 375, 500])
    np.testing.assert_array_equal(found[:, 0], expected)


def test_an_unanswered_window_gets_the_training_mean(tmp_path):
    split, side, blank = split_of(tmp_path, "subject")
    choosy = Formula(lambda inputs: np.where(inputs.hr_bpm > 80, inputs.hr_bpm, np.nan))
    found = inference.plain_answers(choosy, WindowSource(split.dataset), side, blank.key)
    predictions = with_answers(blank, found.pressures)
    np.testing.assert_array_equal(predictions.answered, part_windows(side, Part.TEST).hr_bpm > 80)
    mean = part_windows(side, Part.TRAIN).labels.mean(axis=0, dtype=float)
    assert np.abs(predictions.predicted[~predictions.answered] - mean).max() < 1e-4


def test_the_offset_is_each_subjects_mean_error_during_calibration(tmp_path):
    split, side, blank = split_of(tmp_path, "calibrated")
    rate = Formula(lambda inputs: inputs.hr_bpm)
    found = inference.offset_answers(rate, WindowSource(split.dataset), side, blank.key)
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
    found = inference.held_answers(side, blank.key).pressures
    np.testing.assert_allclose(found, held[blank.subject], atol=1e-3)


def test_each_subject_is_fine_tuned_on_their_own_calibration_alone(tmp_path):
    split, side, blank = split_of(tmp_path, "calibrated")
    source, model = WindowSource(split.dataset), Formula(lambda inputs: inputs.hr_bpm, True)
    found = inference.finetuned_answers(model, source, side, blank.key)
    highest = np.array([each.labels[:, 0].max() for each in per_subject(side, Part.CALIBRATION)])
    np.testing.assert_array_equal(found.pressures[:, 0], highest[blank.subject])
    assert found.calibration == "finetune"
    model.tunable = False
    assert inference.finetuned_answers(model, source, side, blank.key).calibration == "offset"


def test_predictions_of_the_wrong_shape_are_refused(tmp_path):
    split, side, blank = split_of(tmp_path, "subject")
    short = Formula(lambda inputs: inputs.hr_bpm[:1])
    with pytest.raises(BpbenchError, match="one row of SBP, DBP and MAP"):
        inference.plain_answers(short, WindowSource(split.dataset), side, blank.key)
