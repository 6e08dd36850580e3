"""The models that take made features, and the trees that two of them use."""

from dataclasses import replace

import numpy as np
import pytest

from bpbench.arrays import FS_HZ
from bpbench.models.boosting import as_forest
from bpbench.models.protocol import FitSettings
from bpbench.models.pulse_features import describe_pulses
from bpbench.models.registry import create_model, load_registry
from tests.support.examples import ArrayExamples, simulated_examples


def test_a_pulse_is_measured_at_its_known_landmarks():
    time_s = np.arange(250) / FS_HZ
    rise = (1 - np.cos(np.pi * np.clip((time_s - 0.2) / 0.16, 0, 1))) / 2
    fall = np.interp(time_s, [0.36, 0.552, 0.56, 0.568, 1.2], [0, 0.5, 0.5, 0.52, 1])
    ppg = np.array([3 * (rise - fall) + 7, np.zeros(250)])
    pulses = describe_pulses(ppg, np.arange(2), np.zeros(2), np.full(2, FS_HZ))
    times = [pulses.foot_s, pulses.steepest_s, pulses.peak_s, pulses.inflection_s]
    assert [time[0] for time in times] == pytest.approx([0.2, 0.28, 0.36, 0.552], abs=0.009)
    assert (pulses.hr_bpm[0], pulses.reflection[0]) == pytest.approx((60, 0.5), abs=0.01)
    assert pulses.areas[0].sum() == pytest.approx((rise - fall).sum() / FS_HZ, abs=0.002)
    assert np.isnan(pulses.areas[1]).all() and np.isnan(pulses.foot_s[1])


@pytest.mark.late
def test_stored_trees_answer_as_scikit_learn_does():
    from sklearn.ensemble import AdaBoostRegressor
    from sklearn.tree import DecisionTreeRegressor

    random = np.random.default_rng(0)
    x = random.normal(size=(600, 4)).astype(np.float32)
    y = x[:, 0] * x[:, 1] + random.normal(size=600)
    peer = AdaBoostRegressor(DecisionTreeRegressor(max_depth=10), n_estimators=9, random_state=0)
    peer.fit(x[:500], y[:500])
    forest = as_forest(list(zip(peer.estimators_, peer.estimator_weights_, strict=True)))
    assert np.array_equal(forest.predict(x[500:]), peer.predict(x[500:]))


@pytest.mark.slow
@pytest.mark.usefixtures("default_backend")
@pytest.mark.parametrize("name", ["kachuee2017", "mousavi2019", "li2020"])
def test_features_carry_the_pressure_and_a_flat_pulse_gets_no_answer(name, tmp_path):
    entry = load_registry().get(name)
    if entry.training:
        short = entry.training.model_copy(update={"epochs": 8})
        entry = entry.model_copy(update={"training": short})

    def with_flat_first_row(examples):
        x = examples.all.inputs.x.copy()
        x[0] = 0
        return ArrayExamples(replace(examples.all, inputs=replace(examples.all.inputs, x=x)))

    train = with_flat_first_row(simulated_examples(entry.input, 256))
    test = with_flat_first_row(simulated_examples(entry.input, 32, seed=1))
    model = create_model(entry)
    model.fit(train, train, FitSettings("paper" if entry.training else "quick", 0, tmp_path))
    errors = np.abs(model.predict(test.all.inputs) - test.all.y)
    assert np.isnan(errors[0]).all()
    assert errors[1:, 0].mean() < 0.3 * test.all.y[:, 0].std()
