import numpy as np
import pytest

from bpbench.models import mean_pulse
from bpbench.models.protocol import Inputs
from tests.support.curating import simulated


def features(x, monkeypatch):
    monkeypatch.setattr(mean_pulse, "_cache", {})
    hr_bpm, pat_s = (np.full(len(x), value, np.float32) for value in (75, 0.3))
    inputs = Inputs(x.astype(np.float32), np.ones((len(x), 2), np.float32), hr_bpm, pat_s)
    return mean_pulse.features(inputs)


def test_a_known_wave_has_its_height_its_delay_and_its_second_harmonic(monkeypatch):
    samples = np.arange(625)
    ecg = np.exp(-0.5 * ((samples % 100 - 30) / 1.5) ** 2)
    phase = 2 * np.pi * (samples - 75.5) / 100
    ppg = np.sin(phase) + 0.2 * np.sin(2 * phase)
    (row,) = features(np.column_stack([ecg, ppg])[None], monkeypatch)
    log_height, _, hr_bpm, rr_s, _, delay_s, delay_sd = row[:7]
    assert (np.exp(log_height), hr_bpm, rr_s) == pytest.approx((np.ptp(ppg), 75, 0.8))
    assert (delay_s, delay_sd) == pytest.approx((45.5 / 125, 0), abs=1e-4)
    assert np.exp(row[-7]) == pytest.approx(0.2, abs=1e-3)


@pytest.mark.parametrize("roles", [("ecg", "ppg"), ("ppg",)])
def test_a_windows_features_do_not_depend_on_the_windows_beside_it(roles, monkeypatch):
    people = [simulated(number, 0.25) for number in (1, 3, 9)]
    x = np.concatenate([np.column_stack([each[role] for role in roles]) for each in people])
    x = x.reshape(9, 625, len(roles))
    x[0], x[4, :, 0], x[6, 300:], x[8] = 0, 0, 0, x[1]
    monkeypatch.setattr(mean_pulse, "_AT_ONCE", 5)
    monkeypatch.setattr(mean_pulse, "_MOST_CACHED", 2)
    together = features(x, monkeypatch)
    assert np.flatnonzero(np.isnan(together[:, 0])).tolist() == [0, 4]
    alone = np.concatenate([features(window[None], monkeypatch) for window in x])
    np.testing.assert_allclose(together, alone, rtol=1e-12, atol=1e-12)
    (joined,) = features(x[3:6].reshape(1, -1, len(roles)), monkeypatch)
    np.testing.assert_allclose(joined, (alone[3] + alone[5]) / 2, rtol=1e-12, atol=1e-12)
