"""The arithmetic that single models bring with them, against plain references."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import cont2discrete

from bpbench.models.entry import Training
from bpbench.models.papers import minirocket
from bpbench.models.protocol import Calibration, FitSettings, Inputs
from bpbench.models.pulse_features import aligned
from bpbench.models.registry import create_model, load_registry
from bpbench.segmentation.spec import InputSpec
from tests.support.examples import examples_for, simulated_examples


def test_poons_equations_give_the_worked_values():
    def inputs(*pat_s):
        return Inputs(np.empty((3, 0, 0)), np.ones((3, 2)), np.ones(3), np.array(pat_s))

    then = Calibration(np.tile([120.0, 80, 0], (3, 1)), np.zeros(3), inputs(0.25, 0.25, 0.25))
    model = create_model(load_registry().get("poon2005"))
    found = model.predict(replace(inputs(0.25, 0.2, -0.1), calibration=then))[:, :2]
    # PP = 40 × 1.25² = 62.5, and DBP = 93.33 + 64.52 × ln 1.25 − 62.5 / 3.
    np.testing.assert_allclose(found, [[120, 80], [149.4, 86.9], [np.nan] * 2], atol=0.01)


def test_minirockets_features_are_those_of_plain_convolutions():
    random, plan = np.random.default_rng(0), minirocket.dilations(1250)
    assert (plan[:, 1].sum(), plan[0, 0], plan[-1, 0]) == (119, 1, 156)
    signal, thresholds = (random.normal(size=n).astype(np.float32) for n in (1250, 9996))
    expected = []
    for number, (dilation, count) in enumerate(plan):
        for k, taps in enumerate(minirocket.TAPS):
            wave = minirocket.convolved(signal, taps, dilation)
            wave = wave[4 * dilation : -4 * dilation] if (number + k) % 2 else wave
            expected += [np.mean(wave > thresholds[len(expected) + at]) for at in range(count)]
    found = minirocket.transform(signal[None], plan, minirocket.TAPS, thresholds)[0]
    assert np.abs(found - expected).sum() < 0.01


def test_both_forms_of_minirockets_ridge_agree(monkeypatch):
    monkeypatch.setattr(minirocket, "_FEATURES", 20)
    x, y = (np.random.default_rng(n).normal(size=(30, n)).astype(np.float32) for n in (20, 2))
    expected = np.linalg.solve(x.T @ x + 30 * np.eye(20), x.T @ y)
    for rows in (10, 30):
        found = next(minirocket._ridges(iter([(x[:9], y[:9]), (x[9:], y[9:])]), rows))
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_pressure_wave_is_moved_to_lie_over_its_ppg():
    spec = InputSpec(signals=("ppg",), waveform=True)
    longer = simulated_examples(spec.model_copy(update={"seconds": 6}), 8).all
    inputs = replace(longer.inputs, x=longer.inputs.x[:, 50:675])
    for first in (20, 50, 80):
        moved = aligned(longer.abp[:, first : first + 625], inputs, spec)
        np.testing.assert_allclose(moved, longer.abp[:, 50:675], atol=3)


@pytest.mark.slow
@pytest.mark.usefixtures("default_backend")
def test_the_state_space_layer_is_its_linear_system_run_both_ways():
    from bpbench.models.papers.s4 import StateSpace

    layer, u = StateSpace(), np.random.default_rng(0).normal(size=(1, 300, 3)).astype(np.float32)
    found, n = np.asarray(layer(u))[0], np.arange(8)
    b = np.sqrt(2 * n + 1)[:, None]
    a = np.where(n[:, None] > n, -b * b.T, 0) - np.diag(n + 1)
    for at, signal in enumerate(u[0].T):
        step = float(np.exp(layer.log_step.numpy()[at, 0, 0]))
        move, drive, *_ = cont2discrete((a, b, b.T, 0), step, "bilinear")
        taps = np.hstack([np.linalg.matrix_power(move, j) @ drive for j in range(300)])
        back, ahead = layer.mix.numpy()[at] @ taps
        later = np.convolve(signal[::-1], np.append(0, ahead))[:300][::-1]
        expected = np.convolve(signal, back)[:300] + later + layer.skip.numpy()[at] * signal
        np.testing.assert_allclose(found[:, at], expected, atol=2e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("default_backend")
def test_hubers_loss_is_square_and_then_straight():
    from bpbench.models.neural.engine import losses

    found = losses(Training(loss="huber", huber_delta=4), np.array([-10, 2, 4]), np)
    assert found.tolist() == [32, 2, 8]


@pytest.mark.parametrize("name", ["bpbench2026", "bpbench2026-calibrated"])
def test_our_intervals_hold_their_share_of_new_examples(name, tmp_path):
    entry, random = load_registry().get(name), np.random.default_rng(0)
    train, validation, test = (examples_for(entry, 400, seed) for seed in range(3))
    for each in (train, validation, test):
        each.all.y[:] += random.normal(0, 5, (400, 3))
    validation = replace(validation, all=replace(validation.all, person=np.arange(400)))
    model = create_model(entry)
    model.fit(train, validation, FitSettings("quick", 0, tmp_path))
    errors = np.abs(model.predict(test.all.inputs) - test.all.y)[:, :2]
    assert errors.mean() < 5.5
    held = (errors <= model.margins(test.all.inputs)[:, :2]).mean(axis=0)
    assert held == pytest.approx([0.9, 0.9], abs=0.05)

    flat = replace(test.all.inputs.take([0]), x=np.zeros((1, 625, 2), np.float32))
    assert np.isnan(model.predict(flat)).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gonzalez2023", "gonzalez2023-unet"])
def test_gonzalezs_networks_start_from_pytorchs_weights(name, default_backend):
    from bpbench.models.neural.networks import build_networks

    (network,) = build_networks(load_registry().get(name))
    kernels = [layer.kernel.numpy() for layer in network.layers if hasattr(layer, "kernel")]
    widest = [np.abs(each).max() * np.prod(each.shape[:-1]) ** 0.5 for each in kernels]
    assert len(widest) > 10 and min(widest) > 0.8 and max(widest) <= 1
