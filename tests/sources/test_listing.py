import sys

import pytest

from bpbench.errors import RecordError, UsageError
from bpbench.sources.formats import wfdb_folder
from bpbench.sources.listing import list_records
from bpbench.sources.opening import open_record, open_signal, record_at
from bpbench.sources.recording import ReadOptions
from tests.support.mimic import pack_mimic3
from tests.support.recordings import assert_holds, csv_text, laid_out, waves, write_wfdb

NONE = ReadOptions()


def subjects(db, root, **flags):
    return {ref.record: ref.subject for ref in list_records(db, root, NONE, **flags).records}


def people(*numbers):
    return [(number, *waves().values()) for number in numbers]


def touch(root, *names, text=""):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


def test_mimic3_lists_masters_only_and_opens_no_other_header(tmp_path, monkeypatch):
    packed = pack_mimic3(tmp_path, people(20, 20, 31), segment_s=2)
    opened, read_header = [], wfdb_folder.read_header
    monkeypatch.setattr(wfdb_folder, "read_header", lambda p: opened.append(p) or read_header(p))
    listing = list_records("mimic3", tmp_path, NONE)
    assert [(r.record, r.subject) for r in listing.records] == [
        (p.record, p.subject) for p in packed
    ]
    assert opened == [ref.path for ref in listing.records] and not listing.skipped


def test_a_person_has_one_id_from_any_folder_and_in_any_database(tmp_path):
    pack_mimic3(tmp_path / "iii", people(1840))
    source = "<source>: https://physionet.org/physiobank/database/mimic2wdb/matched/s01840/ <x>"
    write_wfdb(tmp_path / "bidmc04", comments=[source])
    assert list(subjects("local", tmp_path).values()) == ["p001840"] * 2
    assert list(subjects("mimic3", tmp_path / "iii/p00/p001840").values()) == ["p001840"]


@pytest.mark.parametrize(
    ("db", "expected", "guessed"),
    [
        ("challenge2015", {"training/a109l": "challenge2015-10x"}, True),
        ("challenge2015", {"training/v110s": "challenge2015-11x"}, True),
        ("mimic1", {"041/04100001": "mimic1-041", "041/04100002": "mimic1-041"}, True),
        ("mimic3-full", {"30/3000003/3000003_0003": "mimic3-3000003"}, True),
        ("mimic4", {"waves/p100/p10014354/81739927/81739927": "p10014354"}, False),
        ("local", {"a109l": None}, False),
    ],
)
def test_each_database_has_its_rule_for_subjects(tmp_path, db, expected, guessed):
    for record in expected:
        write_wfdb(tmp_path / record)
    assert subjects(db, tmp_path) == expected
    assert {ref.subject_guessed for ref in list_records(db, tmp_path, NONE).records} == {guessed}


def test_mimic3_full_flags_neonates_and_leaves_out_its_matched_copies(tmp_path):
    newborn, _ = pack_mimic3(tmp_path, people(1, 2), matched=False)
    pack_mimic3(tmp_path / "matched", people(1))
    touch(tmp_path, "RECORDS-neonates", text=f"30/{newborn.subject}/\r\n")
    listing = list_records("mimic3-full", tmp_path, NONE)
    assert [open_record(ref, NONE).neonatal for ref in listing.records] == [True, False]
    assert [item.record for item in listing.skipped] == ["matched"]


def test_a_mixed_folder_gives_records_reasons_and_no_noise(tmp_path):
    write_wfdb(tmp_path / "a")
    touch(tmp_path, "a.csv", "deep/er/v1.2.TSV", "b.csv.gz", "b.edf", "c.txt", text=csv_text())
    touch(tmp_path, "a.atr", "README.txt", "._b.csv", "__MACOSX/x.csv", ".git/x.csv", "plot.png")
    touch(tmp_path, "broken.hea", "broken.dat", "lone.dat", "book.xls", "notes.txt")
    touch(tmp_path, "my-workspace/datasets/shards/a.h5", "my-workspace/raw/uci/a.csv")
    (tmp_path / "deep/loop").symlink_to(tmp_path)
    (tmp_path / "gone.csv").symlink_to(tmp_path / "nowhere")
    listing = list_records("local", tmp_path, NONE)
    records = ["a", "a.csv", "b.csv.gz", "b.edf", "c", "deep/er/v1.2"]
    assert [ref.record for ref in listing.records] == records
    reasons = {
        **{"book.xls": "save it as XLSX", "broken": "header is empty", "gone": "No such file"},
        **{"lone.dat": "no header", "notes": "is empty"},
    }
    assert [item.record for item in listing.skipped] == list(reasons)
    assert all(reasons[item.record] in item.reason for item in listing.skipped)


def test_a_folder_with_nothing_to_read_says_why(tmp_path):
    with pytest.raises(UsageError, match="does not exist"):
        subjects("local", tmp_path / "absent")
    with pytest.raises(UsageError, match="is empty"):
        subjects("local", tmp_path)
    touch(tmp_path, "a.csv")
    with pytest.raises(UsageError, match="give --db local"):
        subjects("mimic3", tmp_path)


@pytest.mark.parametrize(("name", "module"), [("a.edf", "edfio")])
def test_a_missing_library_is_one_error_for_the_whole_run(tmp_path, monkeypatch, name, module):
    monkeypatch.setitem(sys.modules, module, None)
    touch(tmp_path, name, "b.csv")
    with pytest.raises(UsageError, match=f"pip install {module}") as caught:
        subjects("local", tmp_path)
    assert not isinstance(caught.value, RecordError)
    assert list(subjects("local", tmp_path, only=["b"])) == ["b"]


def test_records_are_picked_by_name_folder_or_subject(tmp_path):
    packed = pack_mimic3(tmp_path, people(1, 2, 3, 4, 5))
    only = [packed[0].record + ".hea", "p00\\p000002\\", "P000003", "4", "p000099"]
    listing = list_records("mimic3", tmp_path, NONE, only=only)
    assert [ref.record for ref in listing.records] == [item.record for item in packed[:4]]
    assert [item.record for item in listing.skipped] == ["p000099"]
    with pytest.raises(UsageError, match="nothing here is named 'p000099'"):
        subjects("mimic3", tmp_path, only=["p000099"])


class TestSubjectsFrom:
    WHO = (("ann/ann_1", "ann"), ("ann/ann_2", "ann"), ("bo/bo_1", "bo"))

    @pytest.fixture
    def root(self, tmp_path):
        touch(tmp_path, *(f"{record}.csv" for record, _ in self.WHO))
        return tmp_path

    @pytest.mark.parametrize(
        "pattern", ["{subject}_*", "{subject}/", "{subject}/{visit}.csv", r"^(\w+)/", "[a-z]+"]
    )
    def test_a_pattern(self, root, pattern):
        assert subjects("local", root, subjects_from=pattern) == dict(self.WHO)

    @pytest.mark.parametrize(
        "text",
        [
            "record,subject\nann/ann_1,ann\nann/ann_2,ann\nbo/bo_1,bo\n",
            "Who is who\nPatient ID;File name\nann;ANN_1.csv\nAnn;ann\\ann_2.csv\n\nbo;bo_1\n",
            "ann_1\tann\nann_2\tann\nbo_1\tbo\n",
            "record,subject\nann/,ann\nbo,bo\n",
        ],
    )
    def test_a_table_which_is_not_itself_a_record(self, root, text):
        (root / "who.csv").write_text(text, encoding="utf-16")
        listing = list_records("local", root, NONE, str(root / "who.csv"))
        assert tuple((ref.record, ref.subject) for ref in listing.records) == self.WHO
        assert not listing.skipped

    def test_names_match_however_their_accents_and_spaces_are_stored(self, root):
        touch(root, "Jose\u0301 1.csv")
        (root / "who.csv").write_text("record,subject\nJosé\xa01,jo\n", encoding="cp1252")
        assert list(subjects("local", root, subjects_from=str(root / "who.csv")).values()) == ["jo"]

    def test_a_record_left_without_a_subject_is_skipped_and_named(self, root):
        listing = list_records("local", root, NONE, "(ann)_")
        assert [item.record for item in listing.skipped] == ["bo/bo_1"]

    @pytest.mark.parametrize(
        ("flag", "cause"),
        [("(zed)", "fits no record"), ("(ann", "valid pattern"), ("absent.csv", "does not exist")],
    )
    def test_a_bad_flag_is_refused(self, root, flag, cause):
        with pytest.raises(UsageError, match=cause):
            subjects("local", root, subjects_from=flag)

    def test_a_record_with_two_subjects_is_refused(self, root):
        touch(root, "who.csv", text="record,subject\nann_1,ann\nann_1,bo\n")
        with pytest.raises(UsageError, match="line 3: ann_1 belongs to both"):
            subjects("local", root, subjects_from=str(root / "who.csv"))


def test_a_record_is_found_with_or_without_its_extension(tmp_path):
    write_wfdb(tmp_path / "rec.1")
    for name in ("rec.1", "rec.1.hea", "rec.1.dat"):
        assert record_at(tmp_path / name).path == tmp_path / "rec.1.hea"
    with pytest.raises(UsageError, match=r"Did you mean 'rec\.1'"):
        record_at(tmp_path / "rec.2")


@pytest.mark.parametrize("name", ["a", "a.hea", "a.dat", "b", "b.csv"])
def test_one_file_is_listed_without_its_neighbours(tmp_path, name):
    write_wfdb(tmp_path / "a")
    touch(tmp_path, "b.csv", text=csv_text())
    listing = list_records("local", tmp_path / name, NONE)
    assert [ref.record for ref in listing.records] == [name[0]] and not listing.skipped
    assert_holds(open_record(listing.records[0], NONE), waves(), atol=0.01)


def test_a_signal_file_leads_to_the_header_that_names_it(tmp_path):
    write_wfdb(tmp_path / "a")
    (tmp_path / "a.hea").rename(tmp_path / "b.hea")
    assert record_at(tmp_path / "a.dat").path == tmp_path / "b.hea"


def test_a_named_signal_never_falls_back_on_the_ecg(tmp_path):
    ref = record_at(write_wfdb(tmp_path / "a"))
    assert laid_out(open_signal(ref, "abp", NONE), "ecg").min() == pytest.approx(80, abs=0.1)
    with pytest.raises(RecordError, match=r"no signal named 'PLETX'\. Did you mean 'PLETH'"):
        open_signal(ref, "PLETX", NONE)
