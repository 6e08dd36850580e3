from collections import Counter

import numpy as np
import pytest

from bpbench.curation.drop_report import format_drop_report
from bpbench.curation.people import RecordIdentity, group_records
from bpbench.signals import likeness
from tests.support.beats import beats_of
from tests.support.curating import curate_folder, curate_signals, simulated


def unnamed(names, numbered=False):
    return [RecordIdentity(str(name), str(name), False, numbered) for name in names]


def stretch(signals, minute):
    return {role: x[minute * 7500 : (minute + 1) * 7500] for role, x in signals.items()}


def test_a_users_files_of_one_person_become_one_subject_whatever_their_pressures(tmp_path):
    owners = {"anna": 1, "kim": 2, "monday": 1, "omar": 3, "zoe": 4}
    records = {name: stretch(simulated(n, 5), at) for at, (name, n) in enumerate(owners.items())}
    dataset = curate_signals(tmp_path / "as-is", records)
    assert [record.subject for record in dataset.records] == ["anna", "kim", "anna", "omar", "zoe"]
    assert dataset.subjects_guessed and not dataset.overlaps
    assert "--subjects-from" in format_drop_report(dataset)
    for signals in records.values():
        signals["abp"] = np.where(np.arange(7500) < 3000, 0, signals["abp"] * 0.8)
    changed = curate_signals(tmp_path / "changed", records)
    np.testing.assert_array_equal(changed.typical_beats(), dataset.typical_beats())


def test_patient_ids_are_never_joined_by_likeness_and_take_in_a_record_without_one():
    known = [
        *unnamed("a"),
        RecordIdentity("b", "p2", True, False),
        RecordIdentity("c", "p1", True, False),
    ]
    subjects, _ = group_records([*known, *unnamed("de")], [], beats_of([0, 0, 0, 1, 2]))
    assert subjects[0] in ("p1", "p2") and subjects[1:] == ["p2", "p1", "d", "e"]


@pytest.mark.parametrize("numbered", [True, False])
def test_a_run_of_numbers_is_one_subject_and_an_odd_record_in_it_is_not_surely_that_person(
    numbered,
):
    people = np.repeat([0, 1, 0, 2, 3, 4], [70, 1, 70, 30, 30, 30])
    known = unnamed((f"part/{number}" for number in range(len(people))), numbered)
    subjects, strict = group_records(known, [], beats_of(people))
    assert sorted(Counter(subjects).values()) == [30, 30, 30, 141]
    assert len(set(zip(strict, people, strict=True))) == len(set(strict)) == 5


def test_a_faint_likeness_joins_neighbours_but_not_records_far_apart():
    beats = beats_of(range(40))
    near = 0.8 * beats[0] + 0.25 * beats[1]
    beats[1] = near * np.linalg.norm(beats[0].astype(float)) / np.linalg.norm(near)
    assert 0.002 < likeness.chance(likeness.distances(beats[:1], beats[1:2]), 0.3)[0] < 0.02
    for apart, joined in ((1, True), (500, False)):
        subjects, strict = group_records(unnamed(np.arange(40) * apart, numbered=True), [], beats)
        assert (subjects[0] == subjects[1], strict[0] == strict[1]) == (joined, False)


def test_thousands_in_no_order_find_their_own_records_and_are_not_chained():
    people = np.random.default_rng(0).permutation(np.arange(3000) // 2)
    subjects, _ = group_records(unnamed(range(3000)), [], beats_of(people))
    assert len(set(zip(subjects, people, strict=True))) <= 1500 * 1.03
    assert len(set(subjects)) > 1500 * 0.85 and max(Counter(subjects).values()) <= 20


def test_records_without_a_beat_are_not_alike():
    beats = np.zeros((3, likeness.BEAT_SAMPLES), np.int16)
    assert group_records(unnamed("abc"), [(0, 2)], beats)[0] == ["a", "b", "a"]


@pytest.mark.slow
def test_real_challenge_records_of_one_patient_are_joined_and_never_chained(real_data, tmp_path):
    dataset = curate_folder(real_data / "challenge-2015/training", tmp_path, db="challenge2015")
    subject = {record.record[-5:]: record.subject for record in dataset.records}
    # The first pair lay in two blocks of ten, and shares no samples.
    assert subject["v309l"] == subject["v312s"] != subject["b330s"]
    assert 35 < len(dataset.subjects) < 65
    # As a user's files, and then dealt into folders so that each patient comes up in several.
    for names in (subject, (f"{number % 5}/{name}" for number, name in enumerate(subject))):
        subjects, _ = group_records(unnamed(names), [], dataset.typical_beats())
        assert max(Counter(subjects).values()) < 20
