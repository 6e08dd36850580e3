import hashlib
import tempfile
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bpbench.errors import UsageError
from bpbench.evaluation.inference import unanswered
from bpbench.splitting.assignment import Part
from bpbench.splitting.protocols import CalibrationPlan, SplitSettings, split_settings
from bpbench.splitting.splits import make_split
from tests.support.tables import cohort, write_table_dataset

seeds = st.integers(0, 2**31 - 1)
cohorts = st.lists(st.lists(st.integers(30, 70), min_size=1, max_size=3), min_size=6, max_size=14)


def scattered(sizes):
    """Record names that put one subject's records in different shards."""
    return {
        f"r{record}-{subject}": (f"s{subject}", windows)
        for subject, records in enumerate(sizes)
        for record, windows in enumerate(records)
    }


def rows(split, fold=0):
    """(subject, record, window index, part) for every kept window."""
    records = split.dataset.records
    return [
        (records[key >> 32].subject, records[key >> 32].record, key & 0xFFFFFFFF, Part(part))
        for windows, parts in split.training(fold).shards()
        for key, part in zip(windows.key.tolist(), parts, strict=True)
    ]


def split_rows(sizes, settings):
    with tempfile.TemporaryDirectory() as folder:
        split = make_split(write_table_dataset(Path(folder), scattered(sizes), drop=0.1), settings)
        return [rows(split, fold) for fold in range(settings.folds)]


def subjects_in(table, *parts):
    return {subject for subject, _, _, part in table if part in parts}


@given(cohorts, seeds, st.sampled_from(["subject", "calibrated"]), st.integers(1, 4))
def test_no_subject_is_on_two_sides_and_no_part_is_empty(sizes, seed, protocol, folds):
    for table in split_rows(sizes, SplitSettings(protocol, seed, folds)):
        sides = [
            subjects_in(table, Part.TRAIN),
            subjects_in(table, Part.VALIDATION),
            subjects_in(table, Part.TEST, Part.CALIBRATION),
        ]
        assert all(sides)
        assert sum(map(len, sides)) == len(set.union(*sides)) == len(sizes)


@pytest.mark.slow
@given(cohorts, seeds, st.integers(2, 6))
def test_every_subject_is_tested_in_exactly_one_fold(sizes, seed, folds):
    tables = split_rows(sizes, SplitSettings(seed=seed, folds=folds))
    tested = Counter(subject for table in tables for subject in subjects_in(table, Part.TEST))
    assert list(tested.values()) == [1] * len(sizes)


@given(cohorts)
def test_temporal_parts_follow_each_other_with_a_minute_before_the_test(sizes):
    (table,) = split_rows(sizes, SplitSettings("temporal"))
    order = [Part.TRAIN, Part.VALIDATION, Part.GAP, Part.TEST]
    assert len({row[1:3] for row in table}) == len(table)
    for subject in subjects_in(table, *Part):
        parts = [row[3] for row in sorted(table) if row[0] == subject]
        assert parts == sorted(parts, key=order.index)
        assert parts[0] == Part.TRAIN
        assert parts.count(Part.GAP) == (12 if Part.TEST in parts else 0)


@pytest.mark.slow
@given(cohorts, seeds)
def test_calibrated_is_subject_with_the_first_minute_set_aside(sizes, seed):
    (plain,) = split_rows(sizes, SplitSettings("subject", seed))
    (calibrated,) = split_rows(sizes, SplitSettings("calibrated", seed))
    first = {
        row
        for subject in subjects_in(plain, Part.TEST)
        for row in sorted(row for row in plain if row[0] == subject)[:12]
    }
    assert calibrated == [(*row[:3], Part.CALIBRATION) if row in first else row for row in plain]


def sha64(text):
    return int(hashlib.sha256(text.encode()).hexdigest()[:16], 16)


def test_subjects_are_dealt_as_documented(tmp_path):
    dataset = write_table_dataset(tmp_path, cohort(20))
    order = sorted(dataset.subjects, key=lambda subject: sha64(f"7:{subject}"))
    table = rows(make_split(dataset, SplitSettings(seed=7)))
    assert subjects_in(table, Part.TEST) == set(order[:4])
    assert subjects_in(table, Part.VALIDATION) == set(order[4:6])


def test_random_windows_are_dealt_as_documented(tmp_path):
    def part(record, index):
        z = (sha64(f"3:{record}") + (index + 1) * 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        draw = (z ^ z >> 31) % 1_000_000
        return Part.TEST if draw < 200_000 else Part.VALIDATION if draw < 300_000 else Part.TRAIN

    dataset = write_table_dataset(tmp_path, cohort(), drop=0.2)
    table = rows(make_split(dataset, SplitSettings("random", 3)))
    assert [row[3] for row in table] == [part(*row[1:3]) for row in table]


@pytest.mark.parametrize("protocol", ["subject", "calibrated", "temporal", "random"])
def test_the_packing_of_shards_changes_nothing(tmp_path, protocol):
    one, other = (
        make_split(
            write_table_dataset(tmp_path / str(size), cohort(records=2), per_shard=size, drop=0.2),
            SplitSettings(protocol),
        )
        for size in (1, 7)
    )
    assert one.fingerprint == other.fingerprint
    assert rows(one) == rows(other)


def test_time_since_calibration_follows_start_times_not_names(tmp_path):
    records = {}
    for subject in "abc":
        records[f"{subject}1"] = (subject, 3, "2150-01-02T08:00:00")
        records[f"{subject}2"] = (subject, 13, "2150-01-01T08:00:00")
    split = make_split(write_table_dataset(tmp_path, records), SplitSettings("calibrated"))
    since_s = np.sort(unanswered(split, 0).since_calibration_s)
    assert since_s.tolist() == [0, 86340, 86345, 86350]


def test_each_setting_changes_the_fingerprint(tmp_path):
    dataset, base = write_table_dataset(tmp_path, cohort()), SplitSettings("calibrated")
    changes = [{}, {"seed": 1}, {"folds": 2}, {"protocol": "subject"}]
    changes.append({"calibration": CalibrationPlan(calibration_s=30)})
    assert len({make_split(dataset, replace(base, **c)).fingerprint for c in changes}) == 5


@pytest.mark.parametrize(
    ("records", "settings", "message"),
    [
        (cohort(2), {}, "too few subjects"),
        (cohort(4), {"folds": 5}, "too few subjects to split into 5 folds"),
        (cohort(3), {"folds": 2}, "too few subjects"),
        (cohort(5, windows=12), {"protocol": "calibrated"}, "leaves nothing to test"),
        (cohort(5, windows=20), {"protocol": "temporal"}, "long enough"),
        (cohort(1, windows=2), {"protocol": "random"}, "too few windows"),
        (cohort(), {"protocol": "subjects"}, "Did you mean 'subject'"),
        (cohort(), {"protocol": "temporal", "folds": 2}, "no folds"),
        (cohort(), {"seed": -1}, "cannot be a seed"),
        (cohort(), {"calibration_s": float("nan")}, "cannot last"),
    ],
)
def test_an_impossible_split_is_refused_with_its_cause(tmp_path, records, settings, message):
    with pytest.raises(UsageError, match=message):
        make_split(write_table_dataset(tmp_path, records), split_settings(**settings))
