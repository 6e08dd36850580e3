import numpy as np
import pytest

from bpbench.curation.measures import analyse
from bpbench.segmentation.labels import label_drawn
from bpbench.segmentation.spec import InputSpec
from tests.support.curating import simulated


@pytest.mark.parametrize(("seconds", "points"), [(5, None), (8.192, None), (10, 2500)])
def test_a_perfectly_drawn_waveform_gets_its_windows_labels(seconds, points):
    signals, spec = simulated(7), InputSpec(seconds=seconds, points=points, waveform=True)
    measures, windows = analyse(signals).measures, np.arange(1, 22)
    labels = np.column_stack([measures[target][windows] for target in ("sbp", "dbp", "map")])
    starts = windows * 625 + (625 - spec.window_samples) // 2
    at = starts[:, None] + np.arange(spec.length) * spec.window_samples / spec.length
    drawn = np.interp(at, np.arange(len(signals["abp"])), signals["abp"])
    assert np.abs(label_drawn(drawn, spec) - labels).mean() < 0.2
    assert np.abs(drawn.max(axis=1) - labels[:, 0]).mean() > 2


def test_a_drawn_waveform_with_no_pulse_still_answers_unless_it_has_a_gap():
    drawn = np.full((2, 625), 90, np.float32)
    drawn[1, 5] = np.nan
    np.testing.assert_array_equal(label_drawn(drawn, InputSpec()), [[90] * 3, [np.nan] * 3])
