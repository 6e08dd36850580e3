import gzip
import sys
import zipfile

import numpy as np
import pytest
import wfdb

from bpbench.fetching.receipts import check_raw
from bpbench.sources.databases import DATABASES, Database, WfdbServer, id_in_path
from bpbench.sources.simulator import write_cohort
from bpbench.storage.datasets import open_dataset
from bpbench.storage.workspace import Workspace
from tests.support import mirrors
from tests.support.cli import bpbench, bpbench_json
from tests.support.mirrors import MIRRORS, fetch_from, flip_byte, held, partials, write_list
from tests.support.server import Fault, serve
from tests.support.suites import vitaldb_copy, write_suite


@pytest.fixture
def root(tmp_path):
    return tmp_path / "mirror"


def test_every_database_with_an_address_has_a_test_mirror():
    assert {name for name, entry in DATABASES.items() if entry.url} == MIRRORS.keys()


@pytest.mark.slow
@pytest.mark.parametrize("db", MIRRORS)
def test_each_database_is_planned_fetched_through_cuts_and_mended(root, work, db):
    MIRRORS[db](root)
    with serve(root, Fault("cut", times=1, after_bytes=500)) as server:
        planned = fetch_from(server, work, db, dry_run=True)
        report = fetch_from(server, work, db)
        files = held(work, db)
        server.requests.clear()
        assert fetch_from(server, work, db).records.keys() == report.records.keys()
        assert not server.requests

        largest = work / "raw" / db / max(files, key=lambda name: len(files[name]))
        flip_byte(largest)
        assert [damage.path for damage in check_raw(Workspace(work)).damaged] == [largest]
        fetch_from(server, work, db)
    assert not report.failures
    assert (set(planned.records), planned.new_bytes) == (set(report.records), report.new_bytes)
    assert held(work, db) == files
    assert not partials(work)


def test_challenge_subjects_are_blocks_of_ten_records(root, work):
    mirrors.challenge2015(root)
    with serve(root) as server:
        report = fetch_from(server, work, "challenge2015", subjects=5)
        named = fetch_from(server, work, "challenge2015", names=["v105s", "training/t221l"])
    assert report.subjects == {"challenge2015-10x", "challenge2015-11x"}
    assert set(report.records) == {"training/a103l", "training/v105s", "training/b112l"}
    assert not server.requested("*t221l.mat")
    assert named.records.keys() == {"training/v105s"}
    assert [failure.reason for failure in named.failures] == ["no ABP among its signals: II, PLETH"]


def test_the_challenges_own_checksum_list_is_used(root, work):
    mirrors.challenge2015(root)
    flip_byte(root / "training/a103l.mat", at=4)
    with serve(root) as server:
        (failure,) = fetch_from(server, work, "challenge2015").failures
    assert (failure.record, "SHA-256" in failure.reason) == ("training/a103l", True)


def test_the_real_challenge_records_come_byte_for_byte(real_data, work):
    root = real_data / "challenge-2015"
    with serve(root) as server:
        report = fetch_from(server, work, "challenge2015", subjects=4, timeout_s=20)
    assert len(report.subjects) == 4
    assert not report.failures
    files = held(work, "challenge2015")
    assert len(files) == 2 * len(report.records)
    assert all(data == (root / name).read_bytes() for name, data in files.items())


def test_mimic1_is_cut_on_a_whole_pair_of_samples_and_skips_a_record_early(root, work):
    mirrors.mimic1(root)
    with serve(root) as server:
        report = fetch_from(server, work, "mimic1", max_hours=17.001 / 3600)
    assert set(report.records) == {"041/041"}
    assert len(server.requested("037/037000*")) == 3
    short, whole = (wfdb.rdrecord(top / "041/04100002") for top in (work / "raw/mimic1", root))
    assert short.sig_len == 626
    assert np.array_equal(short.p_signal, whole.p_signal[:626])


def test_a_folder_that_lists_only_segments_still_has_its_master_found(root, work):
    mirrors.mimic3_full(root)
    write_list(root / "30/3000001/RECORDS", ["3000001_0003", "3000001n"])
    (root / "31/3100001/RECORDS").unlink()
    with serve(root) as server:
        report = fetch_from(server, work, "mimic3-full")
    assert set(report.records) == {"30/3000001/3000001", "31/3100001/3100001"}


def test_flac_segments_are_taken_whole(root, work):
    mirrors.mimic4(root)
    with serve(root) as server:
        fetch_from(server, work, "mimic4", max_hours=10 / 3600)
    files = held(work, "mimic4")
    assert sorted(name[-9:] for name in files if name.endswith("dat")) == ["0001e.dat", "0001p.dat"]
    assert all(data == (root / name).read_bytes() for name, data in files.items())


@pytest.mark.parametrize(
    ("db", "pattern"), [("mimic4", "*_0002p.dat"), ("vitaldb", "0002.vital"), ("uci", "data.zip")]
)
def test_a_truncated_compressed_file_is_caught_with_no_checksum_list(root, work, db, pattern):
    MIRRORS[db](root)
    (root / "SHA256SUMS.txt").unlink(missing_ok=True)
    (path,) = root.rglob(pattern)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with serve(root) as server:
        (failure,) = fetch_from(server, work, db).failures
    assert path.name in failure.reason
    assert not list(work.rglob(pattern))
    assert not partials(work)


def test_vitaldb_subjects_come_from_the_table(root, work):
    mirrors.vitaldb(root)

    def cases(**asked):
        report = fetch_from(server, work, "vitaldb", dry_run=True, **asked)
        return sorted(int(record[-4:]) for record in report.records)

    with serve(root) as server:
        assert cases() == [1, 2, 3, 4]
        assert cases(subjects=3) == [1, 2, 3]
        assert cases(subjects=3, max_hours=0.01) == [1, 2]
        assert cases(names=["vitaldb-70"]) == [1, 3]
        assert cases(names=["2", "vital_files/0004.vital"]) == [2, 4]
        fetch_from(server, work, "vitaldb", names=["3"])
    assert held(work, "vitaldb").keys() == {"clinical_data.csv", "vital_files/0003.vital"}


def test_a_missing_library_is_reported_before_the_download(root, work, monkeypatch):
    db, module = "mimic4", "soundfile"
    MIRRORS[db](root)
    monkeypatch.setitem(sys.modules, module, None)
    with serve(root) as server:
        flags = ("--db", db, "--mirror", server.url)
        for command in (["run"], ["curate", "--fetch"], ["curate", "--fetch", "--discard-raw"]):
            refused = bpbench(*command, *flags, workspace=work, exit_code=2)
            assert f"need the {module} package" in refused.stderr
        assert not server.requested()
        fetched = bpbench("fetch", *flags, workspace=work, exit_code=2)
        assert f"need the {module} package" in fetched.stderr
        assert not server.requested()


def test_a_gzip_file_that_is_not_vital_is_refused(root, work):
    mirrors.vitaldb(root)
    (root / "SHA256SUMS.txt").unlink()
    (root / "vital_files/0002.vital").write_bytes(gzip.compress(b"Try again later"))
    with serve(root) as server:
        (failure,) = fetch_from(server, work, "vitaldb").failures
    assert failure.reason == "vital_files/0002.vital: not a .vital file"


def test_only_the_parts_of_the_uci_archive_are_kept_and_only_in_its_folder(root, work, tmp_path):
    mirrors.uci(root)
    with zipfile.ZipFile(root / "data.zip", "a") as archive:
        archive.writestr("../../Part_3.mat", "three")
        archive.writestr("__MACOSX/._Part_1.mat", "junk")
    with serve(root) as server:
        fetch_from(server, work, "uci")
    assert sorted(held(work, "uci")) == ["Part_1.mat", "Part_2.mat", "Part_3.mat"]
    assert len(list(tmp_path.rglob("*.mat"))) == 3


@pytest.mark.parametrize(
    ("db", "records", "subjects"),
    [
        ("mimic3", 2, 2),
        ("mimic3-full", 2, 2),
        ("mimic1", 1, 1),
        ("mimic4", 1, 1),
        ("challenge2015", 3, 3),
        ("vitaldb", 3, 2),
        ("uci", 2, 2),
    ],
)
def test_fetch_then_curate_with_no_other_flags_gives_windows(root, work, db, records, subjects):
    MIRRORS[db](root)
    with serve(root) as server:
        bpbench_json("fetch", "--db", db, "--mirror", server.url, workspace=work)
    result = bpbench_json("curate", "--db", db, workspace=work)
    assert (result["records"], result["subjects"], result["skipped"]) == (records, subjects, [])
    assert result["windows_kept"] >= 9 * records


def test_curate_reads_a_shortened_segment_and_then_its_extension(root, work):
    mirrors.mimic3(root)
    results = []
    with serve(root) as server:
        for hours in (41 / 3600, None):
            fetch_from(server, work, max_hours=hours)
            results.append(bpbench_json("curate", "--db", "mimic3", workspace=work))
    direct = bpbench_json("curate", "--db", "mimic3", "--from", root, workspace=work / "direct")
    assert results[0]["skipped"] == []
    assert 2 * 6 <= results[0]["windows_kept"] <= 2 * 8
    assert results[1]["windows_kept"] == direct["windows_kept"] > 2 * 8


def test_one_new_record_is_all_that_a_database_needs(root, work, monkeypatch):
    root.mkdir()
    write_cohort(root, subjects=3, minutes=1)
    names = ["sim001", "sim002", "sim003"]
    for name in names:
        header = root / f"{name}.hea"
        header.write_text(header.read_text().replace(f"# subject_id {name}\n", ""))
    write_list(root / "RECORDS", names)
    patient = id_in_path(r"sim(\d{3})", "ward-{}")
    with serve(root) as server:
        where = WfdbServer(f"{server.url}/", patient)
        ward = Database("ward", "A ward", has_patient_ids=True, subject_of=patient, server=where)
        monkeypatch.setitem(DATABASES, "ward", ward)
        fetched = bpbench_json("fetch", "--db", "ward", "--subjects", 2, workspace=work)
    assert not bpbench_json("curate", workspace=work)["subjects_guessed"]
    subjects = open_dataset(Workspace(work)).subjects
    assert subjects == tuple(map(patient, fetched["record_names"])) and len(subjects) == 2


def test_vitaldb_with_the_ppg_alone_takes_the_same_cases_and_files(root, work, tmp_path):
    vitaldb_copy(root)
    keys = {"version": 1, "db": "vitaldb", "subjects": "all", "hours": 2, "excerpts": 12}
    suite = write_suite(tmp_path / "ppg.yaml", name="ppg", inputs=["ppg"], **keys)
    with serve(root) as server:

        def fetch(*flags):
            result = bpbench_json("fetch", *flags, "--mirror", server.url, workspace=work)
            return result["folder"], result["record_names"]

        both = fetch("--suite", "vitaldb")
        server.requests.clear()
        assert fetch("--suite", suite) == fetch("--db", "vitaldb", "--inputs", "ppg") == both
        assert not server.requests
    assert len(both[1]) == 4
    for name, given in {"ppg-v1": suite, "vitaldb-v2": "vitaldb"}.items():
        bpbench_json("curate", "--suite", given, workspace=work)
        records = open_dataset(Workspace(work), name).records
        assert [record.record for record in records] == both[1]
