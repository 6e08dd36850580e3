import shutil

import pytest

from bpbench.sources.listing import list_records
from bpbench.sources.recording import ReadOptions
from tests.support.mimic import pack_mimic3
from tests.support.mirrors import MIRRORS, write_list
from tests.support.recordings import waves, write_wfdb


def listed(db, root, **flags):
    return list_records(db, root, ReadOptions(), **flags)


def known(listing):
    return {ref.record: (ref.subject, ref.subject_guessed) for ref in listing.records}


@pytest.fixture(scope="module")
def shelf(tmp_path_factory):
    """Every database side by side, as `fetch` leaves it."""
    root = tmp_path_factory.mktemp("shelf")
    for db, make in MIRRORS.items():
        make(root / db)
    shutil.unpack_archive(root / "uci/data.zip", root / "uci")
    (root / "mitdb").mkdir()
    write_wfdb(root / "mitdb/100")
    return root


@pytest.mark.parametrize("db", MIRRORS)
def test_a_database_has_one_identity_wherever_from_points(shelf, db):
    whole = listed(db, shelf / db)
    for ref in whole.records:
        below = ref.path.relative_to(shelf / db).with_suffix("").as_posix()
        assert ref.record == below + "/1" * bool(ref.member)
    assert known(listed(db, shelf)) == known(whole)
    first = whole.records[0]
    for inside in (first.path, *first.path.parents[:2]):
        part = known(listed(db, inside))
        assert first.record in part and part.items() <= known(whole).items()


def test_other_databases_are_named_and_left_out(shelf, capsys):
    skipped = {item.record: item.reason for item in listed("challenge2015", shelf).skipped}
    assert "(2 left out)" in skipped["mimic3"] and "mitdb" in skipped
    assert list(known(listed("challenge2015", shelf / "mitdb"))) == ["100"]
    assert "give --db local" in capsys.readouterr().err


def test_a_database_is_read_from_its_archive(shelf):
    assert known(listed("uci", shelf / "uci/data.zip")) == known(listed("uci", shelf / "uci"))


def test_a_second_copy_of_a_record_is_named(tmp_path):
    for folder in ("a", "b"):
        (tmp_path / folder).mkdir()
        write_wfdb(tmp_path / folder / "a103l")
    listing = listed("challenge2015", tmp_path)
    assert list(known(listing)) == ["training/a103l"]
    assert [item.record for item in listing.skipped] == ["b/a103l"]


@pytest.mark.parametrize(
    ("db", "below", "line", "subject"),
    [
        ("mimic3", "", "mimic3wdb/matched/p00/p000002/", "p000002"),
        (
            "mimic3",
            "p00",
            "https://physionet.org/files/mimic3wdb-matched/1.0/p00/p000002",
            "p000002",
        ),
        (
            "challenge2015",
            "training",
            "challenge-2015/1.0.0/training/b112l.hea",
            "challenge2015-11x",
        ),
        ("challenge2015", "training", "training/b112l", "challenge2015-11x"),
        ("challenge2015", "", "b112l", "challenge2015-11x"),
    ],
)
def test_a_listed_record_may_begin_with_its_databases_path(shelf, db, below, line, subject):
    listing = listed(db, shelf / db / below, only=[line])
    assert [ref.subject for ref in listing.records] == [subject] and not listing.skipped


@pytest.mark.parametrize("pattern", [r"^(\w)\d+[ls]$", r"^training/(\w)"])
def test_subjects_go_by_the_path_below_from_or_by_the_databases_own(shelf, pattern):
    listing = listed("challenge2015", shelf / "challenge2015/training", subjects_from=pattern)
    assert known(listing)["training/b112l"] == ("b", False)


def test_subjects_that_are_listed_but_absent_are_named_or_counted(tmp_path):
    pack_mimic3(tmp_path, [(number, *waves().values()) for number in (1, 2, 3)])
    shutil.rmtree(tmp_path / "p00/p000002")
    assert [item.record for item in listed("mimic3", tmp_path).skipped] == ["p00/p000002"]
    assert not listed("mimic3", tmp_path / "p00/p000001").skipped
    write_list(tmp_path / "RECORDS", [f"p00/p{number:06d}/" for number in range(1, 2001)])
    (summary,) = listed("mimic3", tmp_path).skipped
    assert "1,998 that are not on disk: p00/p000002, p00/p000004" in summary.reason
