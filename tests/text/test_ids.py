from pathlib import Path

import numpy as np
import pytest

from bpbench.errors import UsageError
from bpbench.leaderboard.groups import read_groups
from bpbench.sources.recording import Listing, RecordRef
from bpbench.sources.subject_map import assign_subjects
from tests.support.scoring import score_file

SAME = [("ANNA", "Anna"), ("58", "58.0"), ("Jose\u0301", "Jos\u00e9"), ("bed 1", "bed\xa01")]
DISTINCT = [("1.1", "1.10"), ("007", "7"), ("1", "1.000"), ("Jose", "José")]


@pytest.fixture
def saved(tmp_path):
    def save(header, *rows):
        (tmp_path / "a.csv").write_text("\n".join([header, *rows]), "utf-8")
        return tmp_path / "a.csv"

    return save


def subjects_of(flag, *records):
    listing = Listing(tuple(RecordRef(r, Path(f"/{r}.hea"), "wfdb", 0) for r in records), ())
    return [ref.subject for ref in assign_subjects(listing, str(flag)).records]


def groups_of(path, *subjects):
    groups = read_groups(path)
    groups.check_covers(set(subjects))
    (found,) = groups.groupings(subjects, np.arange(len(subjects)))
    return [found.names[group] for group in found.group]


@pytest.mark.parametrize(("one", "other"), SAME + DISTINCT)
def test_every_table_joins_the_same_ids_and_says_so(saved, capsys, one, other):
    same = (one, other) in SAME
    expected = [one, one if same else other]
    assert subjects_of(saved("record,subject", f"a,{one}", f"b,{other}"), "a", "b") == expected
    assert subjects_of("{subject}_*", f"{one}_a", f"{other}_b") == expected
    path = saved("subject,sbp,dbp,sbp_pred,dbp_pred", f"{one},99,70,98,71", f"{other},90,60,91,62")
    assert score_file(path).scores.subjects == 2 - same
    assert groups_of(saved("subject,ward", f"a,{one}", f"b,{other}"), "a", "b") == expected
    found = groups_of(saved("subject,sex", f"{other},F", "z,M"), one, "z")
    assert found == ["F" if same else "not given", "M"]
    said = capsys.readouterr().err
    assert said.count(": read '") == 5 * same
    assert (f"'not given': '{one}'" in said) != same


def test_ids_that_a_dataset_holds_apart_stay_apart(saved):
    assert groups_of(saved("subject,sex", "ab,F", "AB,M"), "ab", "AB", "Ab") == [
        "F",
        "M",
        "not given",
    ]
    assert subjects_of(saved("record,subject", "A,ann", "a,bob"), "A", "a") == ["ann", "bob"]
    header = "window_id,subject,sbp,dbp,sbp_pred,dbp_pred"
    path = saved(header, "a@0,ab,99,70,98,71", "b@0,AB,90,60,91,62")
    assert score_file(path).scores.subjects == 2


def test_two_spellings_of_a_subject_may_not_disagree(saved):
    with pytest.raises(UsageError, match="lines 2 and 3"):
        groups_of(saved("subject,sex", "ANNA,F", "Anna,M"), "anna")


def test_a_listed_record_that_is_not_there_is_named(saved, capsys):
    assert subjects_of(saved("record,subject", "58.0,ann", "typo,bob"), "58") == ["ann"]
    assert capsys.readouterr().err == "a.csv lists records that are not here: 'typo'.\n"
