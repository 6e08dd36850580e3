import itertools
from dataclasses import replace

import numpy as np
import pytest

from bpbench.errors import BpbenchError
from bpbench.models.budgets import plan_training
from bpbench.models.entry import Training
from bpbench.models.protocol import FitSettings
from bpbench.models.registry import create_model
from tests.support.examples import ArrayExamples, simulated_examples
from tests.support.tiny_network import tiny_entry

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("default_backend")]
SPEC = tiny_entry().input
TRAIN, TEST = simulated_examples(SPEC, 640), simulated_examples(SPEC, 64, seed=1)
NOTHING = simulated_examples(SPEC, 0)


def fit(folder, entry=None, train=TRAIN, validation=TEST, budget="paper", seed=0, **settings):
    model = create_model(entry or tiny_entry())
    return model, model.fit(train, validation, FitSettings(budget, seed, folder, **settings))


def sbp_mae(model, examples=TEST):
    return np.abs(model.predict(examples.all.inputs) - examples.all.y)[:, 0].mean()


def with_x(examples, x):
    return ArrayExamples(replace(examples.all, inputs=replace(examples.all.inputs, x=x)))


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    return fit(tmp_path_factory.mktemp("trained"))[0]


def test_a_network_learns_pressures_in_mmhg(trained):
    assert sbp_mae(trained) < 0.25 * TEST.all.y[:, 0].std()


def test_map_is_a_third_of_the_way_from_dbp_to_sbp(trained):
    sbp, dbp, mean = trained.predict(TEST.all.inputs).T
    assert mean == pytest.approx(dbp + (sbp - dbp) / 3, abs=1e-3)


def test_a_segment_with_a_missing_sample_gets_no_answer(trained):
    x = TEST.all.inputs.x.copy()
    x[3, 5, 0] = np.nan
    missing = np.isnan(trained.predict(with_x(TEST, x).all.inputs))
    assert missing[3].all() and missing.sum() == 3


def test_the_seed_decides_the_result(trained, tmp_path):
    expected = trained.predict(TEST.all.inputs)
    assert np.array_equal(fit(tmp_path)[0].predict(TEST.all.inputs), expected)
    # The same folder: another seed's checkpoint must not be taken up.
    assert not np.array_equal(fit(tmp_path, seed=1)[0].predict(TEST.all.inputs), expected)


def test_a_damaged_checkpoint_is_trained_again(trained, tmp_path, capsys):
    fit(tmp_path)
    (path,) = tmp_path.iterdir()
    content = bytearray(path.read_bytes())
    content[-20] ^= 1
    path.write_bytes(content)
    model, _ = fit(tmp_path)
    assert "damaged" in capsys.readouterr().err
    assert np.array_equal(model.predict(TEST.all.inputs), trained.predict(TEST.all.inputs))


def test_the_quick_budget_is_fifty_thousand_examples(tmp_path):
    _, report = fit(tmp_path, tiny_entry({"quick_batch": 500}), budget="quick")
    assert (report.examples, report.cut_short) == (50_000, False)
    assert [row["examples"] for row in report.history] == [10_000 * n for n in range(1, 6)]


@pytest.mark.parametrize("size", [100, 10**8])
def test_only_the_paper_budget_grows_with_the_data(size):
    training = Training(batch=50, epochs=7)
    budgets = ("quick", "standard", "paper")
    examples = [50 * plan_training(budget, training, size).steps for budget in budgets]
    assert examples == [50_000, 2_000_000, 7 * size]


def test_a_large_batch_gets_as_many_steps_at_the_standard_budget_as_one_of_64():
    large, usual = (plan_training("standard", Training(batch=n), 100) for n in (512, 64))
    assert large == usual and large.check_steps * (large.patience + 1) > 1_500


def test_a_network_in_mmhg_is_trained_on_centred_mmhg(tmp_path):
    model, report = fit(tmp_path, tiny_entry({"epochs": 1}, target_unit="mmhg"))
    errors = (model.predict(TEST.all.inputs) - TEST.all.y)[:, :2]
    assert report.history[0]["validation_loss"] == pytest.approx(np.square(errors).mean(), rel=1e-3)
    assert abs(errors.mean()) < 5


def test_the_paper_budget_keeps_the_papers_learning_rate():
    training = Training(learning_rate=0.01, short_learning_rate=0.001)
    budgets = ("quick", "standard", "paper")
    rates = [plan_training(budget, training, 100).learning_rate for budget in budgets]
    assert rates == [0.001, 0.001, 0.01]


def test_training_stops_when_validation_worsens_and_keeps_the_best_weights(tmp_path):
    contrary = ArrayExamples(replace(TEST.all, y=2 * TRAIN.label_moments()[0] - TEST.all.y))
    entry = tiny_entry({"epochs": 50, "patience": 2, "learning_rate": 0.001})
    model, report = fit(tmp_path, entry, validation=contrary)
    losses = [row["validation_loss"] for row in report.history]
    assert len(losses) == np.argmin(losses) + 3 < 50
    assert not report.cut_short
    errors = (model.predict(TEST.all.inputs) - contrary.all.y) / TRAIN.label_moments()[1]
    assert np.square(errors[:, :2]).mean() == pytest.approx(min(losses), rel=1e-3)


def test_batch_norm_is_right_after_a_short_training(tmp_path):
    # Far from the statistics' initial 0 and 1, of which half would remain after 60 steps.
    train, test = (with_x(part, part.all.inputs.x * 0.2 + 5) for part in (TRAIN, TEST))
    model, _ = fit(tmp_path, tiny_entry({"epochs": 3}), train, NOTHING)
    assert sbp_mae(model, test) < 0.4 * TEST.all.y[:, 0].std()


def test_batch_norm_statistics_are_those_of_the_data_without_dropout():
    import keras

    from bpbench.models.neural.engine import Engine

    layers = [keras.Input((1,)), keras.layers.Dropout(0.5), keras.layers.BatchNormalization()]
    engine = Engine(keras.Sequential(layers), Training())
    engine.start(engine.weights())
    feeds = [{"x": np.float32([[3], [7]])}, {"x": np.float32([[4], [8]])}]
    *_, mean, variance = engine.settled_weights(feeds)
    assert (mean[0], variance[0]) == pytest.approx((5.5, 4), rel=1e-4)
    assert layers[1].rate == 0.5


def test_a_batch_norm_that_is_called_twice_settles_to_the_mean_of_both_calls():
    import keras

    from bpbench.models.neural.engine import Engine

    x, shared = keras.Input((1,)), keras.layers.BatchNormalization()
    engine = Engine(keras.Model(x, shared(x) - shared(x + 2)), Training())
    engine.start(engine.weights())
    *_, mean, variance = engine.settled_weights([{"x": np.float32([[3], [7]])}])
    assert (mean[0], variance[0]) == pytest.approx((6, 4), rel=1e-2)


def test_a_time_cap_is_shared_between_the_networks_and_reported(tmp_path, monkeypatch):
    entry = tiny_entry({"epochs": 1000}, per_target=True, options={"width": 1})
    seconds = itertools.count()

    class Slow(ArrayExamples):
        now = 0

        def take(self, rows):
            Slow.now = next(seconds)
            return super().take(rows)

    monkeypatch.setattr("time.monotonic", lambda: Slow.now)
    _, report = fit(tmp_path, entry, Slow(TRAIN.all), max_minutes=10)
    assert report.cut_short and report.progress == f"{report.examples:,} of 640,000 examples"
    assert report.train_s == pytest.approx(600, abs=2)
    steps = {row["network"]: row["examples"] / 32 for row in report.history}
    assert steps["sbp"] == pytest.approx(steps["dbp"], rel=0.15)


def test_divergence_is_an_error_that_names_the_model(tmp_path):
    with pytest.raises(BpbenchError, match="tiny diverged"):
        fit(tmp_path, tiny_entry({"optimizer": "sgd", "learning_rate": 1e12}))


def test_labels_that_never_vary_can_be_trained_on(tmp_path):
    flat = ArrayExamples(replace(TRAIN.all, y=np.full_like(TRAIN.all.y, 100)))
    model, _ = fit(tmp_path, train=flat, validation=NOTHING)
    assert model.predict(TEST.all.inputs) == pytest.approx(100, abs=1)


def test_finetuning_moves_towards_a_subject_and_leaves_the_model_alone(trained):
    before = trained.predict(TEST.all.inputs)
    calibration = simulated_examples(SPEC, 12, seed=2, offset_mmhg=12)
    later = simulated_examples(SPEC, 64, seed=3, offset_mmhg=12)
    tuned = trained.finetuned(calibration, 0)
    first = tuned.predict(later.all.inputs)
    assert sbp_mae(tuned, later) < 0.7 * sbp_mae(trained, later)

    trained.finetuned(simulated_examples(SPEC, 12, offset_mmhg=-30), 0)
    assert np.array_equal(trained.predict(TEST.all.inputs), before)
    assert np.array_equal(tuned.predict(later.all.inputs), first)
    assert np.array_equal(trained.finetuned(calibration, 0).predict(later.all.inputs), first)
    assert trained.finetuned(NOTHING, 0) is None


def test_finetuning_traces_nothing_for_a_second_subject(trained, monkeypatch):
    import keras

    trained.finetuned(simulated_examples(SPEC, 12), 0).predict(TEST.all.inputs)
    monkeypatch.setattr(keras.layers.Dense, "call", lambda *_, **__: pytest.fail("traced again"))
    tuned = trained.finetuned(simulated_examples(SPEC, 7), 1)
    assert np.isfinite(tuned.predict(TEST.take(slice(5)).inputs)).all()
