"""The rules by which a paper's experiment departs from our protocols."""

import numpy as np
import pytest

from bpbench.evaluation.example_sources import SegmentSource
from bpbench.evaluation.examples import part_examples
from bpbench.evaluation.inference import part_windows
from bpbench.reproduction.design import Design, PaperSplit
from bpbench.splitting.assignment import Part
from bpbench.splitting.protocols import SplitSettings
from bpbench.storage.windows import key_index, key_record
from tests.support.segments import numbers, write_numbered_segments
from tests.support.tables import cohort, write_table_dataset


def side_of(dataset, protocol, **design):
    settings = SplitSettings(protocol, test_percent=23)
    return PaperSplit(dataset, settings, design=Design(**design)).training(0)


def keys(side, part):
    return part_windows(side, part).key


@pytest.fixture
def dataset(tmp_path):
    return write_table_dataset(tmp_path, cohort(20, 50, records=2))


def test_each_subject_gives_its_own_share_to_the_test(dataset):
    side = side_of(dataset, "random", within_subjects=True)
    tested = keys(side, Part.TEST)
    assert np.bincount(side.timeline.subject_of(tested)).tolist() == [23] * 20
    assert np.mean(np.diff(tested) == 1) < 0.35


@pytest.mark.parametrize("protocol", ["random", "subject"])
def test_ten_turns_validate_on_all_that_is_not_tested_once(dataset, protocol):
    sides = [side_of(dataset, protocol, within_subjects=True, turn=(k, 10)) for k in range(10)]
    tested = keys(sides[0], Part.TEST)
    assert all(np.array_equal(keys(side, Part.TEST), tested) for side in sides)
    every = np.concatenate([tested, *(keys(side, Part.VALIDATION) for side in sides)])
    assert len(every) == len(set(every)) == dataset.windows_kept


@pytest.mark.parametrize(("protocol", "subjects"), [("subject", 5), ("random", 20)])
def test_a_later_period_is_tested_with_the_training_unchanged(dataset, protocol, subjects):
    design = {"one_record": True, "period_s": (0, 48)}
    first = side_of(dataset, protocol, **design)
    later = side_of(dataset, protocol, **design, test_period_s=(100, 148))
    assert set(key_index(keys(first, Part.TRAIN))) == set(range(10))
    for part in (Part.TRAIN, Part.VALIDATION):
        np.testing.assert_array_equal(keys(first, part), keys(later, part))
    assert sorted(key_index(keys(later, Part.TEST))) == sorted([*range(20, 30)] * subjects)


def test_a_subjects_one_record_is_its_longest(tmp_path):
    records = cohort(6, 20) | {f"s{n:02}/r1": (f"s{n:02}", 30) for n in range(6)}
    side = side_of(write_table_dataset(tmp_path, records), "random", one_record=True)
    assert set(key_record(keys(side, Part.TRAIN))) == set(range(1, 12, 2))


def test_a_segment_lies_within_its_bounds_and_one_whole_block(tmp_path):
    dataset = write_table_dataset(tmp_path, cohort(6), drop=0.2)
    bounds = ((110, 140), (0, 999), (55, 999))
    source = SegmentSource(write_numbered_segments(dataset))
    side = side_of(dataset, "random", block_s=8, bounds=bounds)
    (batch,) = part_examples(source, side, [Part.TRAIN])[0].sweep(10**6)
    sbp, dbp, _ = batch.y.T
    assert sbp.min() >= 110 and sbp.max() <= 140 and (sbp - dbp).min() >= 55
    kept = {key for windows in dataset.iter_windows() for key in windows.key.tolist()}
    for record, start in numbers([batch]):
        block = range(start // 1000 * 1000, start // 1000 * 1000 + 1000)
        assert start + 249 in block and {record << 32 | at // 625 for at in block} <= kept
