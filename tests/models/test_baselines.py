from dataclasses import replace

import numpy as np
import pytest

from bpbench.models.protocol import FitSettings
from bpbench.models.registry import create_model, load_registry
from tests.support.examples import ArrayExamples, simulated_examples

TRAIN, TEST = simulated_examples(None, 200), simulated_examples(None, 10, 1, offset_mmhg=40)


def fit(name, train=TRAIN):
    model = create_model(load_registry().get(name))
    model.fit(train, TEST, FitSettings("quick", 0, None))
    return model


def with_pat(examples, pat_s):
    inputs = replace(examples.all.inputs, pat_s=np.asarray(pat_s, np.float32))
    return ArrayExamples(replace(examples.all, inputs=inputs))


def test_the_mean_is_that_of_the_training_labels():
    assert np.allclose(fit("mean").predict(TEST.all.inputs), TRAIN.all.y.mean(axis=0))


@pytest.mark.parametrize(("name", "measurement"), [("heart-rate", "hr_bpm"), ("pat", "pat_s")])
def test_a_line_is_the_least_squares_fit(name, measurement):
    slope, intercept = np.polyfit(getattr(TRAIN.all.inputs, measurement), TRAIN.all.y, 1)
    expected = intercept + getattr(TEST.all.inputs, measurement)[:, None] * slope
    assert fit(name).predict(TEST.all.inputs) == pytest.approx(expected, abs=0.01)


def test_a_window_without_an_arrival_time_is_neither_learnt_from_nor_answered():
    gappy = with_pat(TRAIN, np.where(np.arange(200) % 2, np.nan, TRAIN.all.inputs.pat_s))
    predicted = fit("pat", gappy).predict(gappy.all.inputs)
    assert np.isnan(predicted[1::2]).all()
    assert predicted[::2] == pytest.approx(TRAIN.all.y[::2], abs=0.01)


def test_a_measurement_that_never_varies_gives_the_mean():
    predicted = fit("pat", with_pat(TRAIN, np.full(200, 0.3))).predict(TEST.all.inputs)
    assert np.allclose(predicted, TRAIN.all.y.mean(axis=0))


def test_a_measurement_that_training_never_had_gives_no_answer():
    assert np.isnan(
        fit("pat", with_pat(TRAIN, np.full(200, np.nan))).predict(TEST.all.inputs)
    ).all()


def test_for_a_calibration_the_line_follows_changes_and_not_the_monitors_delays():
    person = np.arange(200) % 4
    delayed = with_pat(TRAIN, TRAIN.all.inputs.pat_s + 0.2 * person)
    train = ArrayExamples(replace(delayed.all, y=TRAIN.all.y + 90 * person[:, None], person=person))
    slopes = []
    for changes_only in (False, True):
        model = create_model(load_registry().get("pat"))
        model.fit(train, TEST, FitSettings("quick", 0, None, changes_only=changes_only))
        slopes.append(np.polyfit(TEST.all.inputs.pat_s, model.predict(TEST.all.inputs)[:, 0], 1)[0])
    assert slopes[0] > 0 and slopes[1] == pytest.approx(-30 / 0.08, rel=1e-3)
