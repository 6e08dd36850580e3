import numpy as np
import pytest

from bpbench.evaluation.example_sources import SegmentSource, WindowSource
from bpbench.evaluation.examples import part_examples
from bpbench.evaluation.inference import part_windows, unanswered
from bpbench.evaluation.label_baselines import last_reading
from bpbench.splitting.assignment import Part
from bpbench.splitting.protocols import SplitSettings, split_settings
from bpbench.splitting.splits import make_split
from bpbench.storage.windows import key_record, window_keys
from tests.support.segments import LENGTH, write_numbered_segments
from tests.support.tables import cohort, write_table_dataset

SETTINGS = [
    SplitSettings("calibrated"),
    split_settings(protocol="calibrated", calibration_s=20, cuff_error=5, recalibrate_min=2),
    SplitSettings("temporal"),
]


def pairs(dataset, settings, part, segments=1, source=None):
    """The side, the examples' keys, their calibration, and the windows of its segments."""
    side = make_split(dataset, settings).training(0)
    source = source or SegmentSource(write_numbered_segments(dataset, samples=625, step=625))
    (examples,) = part_examples(source, side, [part], paired=segments)
    ((key, batch),) = examples.keyed(10**6)
    then = batch.inputs.calibration
    record, start = np.nan_to_num(then.inputs.x[:, ::LENGTH]).astype(int).transpose(2, 0, 1)
    return side, key, then, window_keys(record, start // 625)


@pytest.fixture
def dataset(tmp_path):
    return write_table_dataset(tmp_path, cohort(records=2), drop=0.1)


@pytest.mark.parametrize("settings", SETTINGS)
def test_a_test_window_gets_the_reading_that_hold_repeats(dataset, settings):
    side, key, then, windows = pairs(dataset, settings, Part.TEST, segments=3)
    blank = unanswered(make_split(dataset, settings), 0)
    np.testing.assert_array_equal(key, blank.key)
    np.testing.assert_allclose(then.bp, last_reading(side, blank), atol=1e-3)
    known = part_windows(side, Part.CALIBRATION if blank.reading is not None else Part.TRAIN)
    assert np.isin(windows, known.key).all() and (np.diff(windows) > 0).all()
    before_s = blank.time_s - side.timeline.time_s(windows[:, -1])
    assert (before_s > then.since_s).all() and (before_s < then.since_s + 40).all()
    if blank.reading is not None:
        np.testing.assert_allclose(then.since_s, blank.since_calibration_s)


@pytest.mark.parametrize("settings", SETTINGS[::2])
def test_a_training_pair_is_of_one_person_and_holds_only_other_training_labels(dataset, settings):
    side, key, then, windows = pairs(dataset, settings, Part.TRAIN, segments=12)
    trained, person = part_windows(side, Part.TRAIN), side.timeline.person_of
    np.testing.assert_array_equal(key, trained.key)
    assert np.isin(windows, trained.key).all() and not (windows == key[:, None]).any()
    assert (person(windows) == person(key)[:, None]).all()
    for row in range(0, len(key), 7):
        labels = trained.labels[np.isin(trained.key, windows[row])]
        np.testing.assert_allclose(then.bp[row], labels.mean(axis=0), atol=1e-3)
    apart_s = np.abs(side.timeline.time_s(windows) - side.timeline.time_s(key)[:, None])
    np.testing.assert_allclose(then.since_s, apart_s.min(axis=1) - 5)
    assert 0.3 < np.mean(windows[:, 0] < key) < 0.7


def test_pairs_do_not_depend_on_how_shards_are_packed(tmp_path):
    one, other = (
        write_table_dataset(tmp_path / str(n), cohort(records=2), per_shard=n) for n in (1, 20)
    )
    found = [pairs(each, SETTINGS[0], Part.TRAIN)[3] for each in (one, other)]
    np.testing.assert_array_equal(*found)


def test_a_person_with_a_single_minute_makes_no_pair(tmp_path):
    records = cohort(10) | {f"a{n}": (f"a{n}", 12) for n in range(4)}
    dataset = write_table_dataset(tmp_path, records)
    side, key, *_ = pairs(dataset, SETTINGS[0], Part.TRAIN)
    assert key_record(part_windows(side, Part.TRAIN).key).min() < 4 <= key_record(key).min()


def test_a_calibration_with_no_segment_has_its_pressure_and_no_signal(dataset):
    long = SegmentSource(write_numbered_segments(dataset, samples=625 * 4, step=625))
    settings = split_settings(protocol="calibrated", calibration_s=5)
    then = pairs(dataset, settings, Part.TEST, source=long)[2]
    assert np.isnan(then.inputs.x).all() and np.isfinite(then.bp).all()


def test_a_model_with_no_segments_gets_the_calibrations_mean_arrival_time(dataset):
    side = make_split(dataset, SETTINGS[0]).testing(0)
    (examples,) = part_examples(WindowSource(dataset), side, [Part.TEST], paired=1)
    first = part_windows(side, Part.CALIBRATION).pat_s[:12].mean()
    assert next(examples.sweep(1)).inputs.calibration.inputs.pat_s == pytest.approx([first])
