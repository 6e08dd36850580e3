import shutil

import numpy as np
import pytest
import wfdb

from bpbench.errors import BpbenchError
from bpbench.execution.tasks import Shard
from bpbench.fetching import stage
from tests.support.mimic import pack_mimic3, simulated_recordings
from tests.support.mirrors import fetch_from, held, write_list
from tests.support.server import Fault, serve


def signal_bytes(files):
    return sum(len(data) for name, data in files.items() if name.endswith(".dat"))


def test_only_segments_with_all_three_signals_are_downloaded(mirror, work):
    with serve(mirror.root) as server:
        report = fetch_from(server, work)
    wanted = {
        f"{record.folder}/{segment.name}.dat"
        for record in mirror.packed
        for segment in record.segments
        if {"II", "PLETH", "ABP"} <= set(segment.signals)
    }
    files = held(work)
    assert sorted(request.path for request in server.requested("*.dat")) == sorted(wanted)
    assert {name for name in files if name.endswith(".dat")} == wanted
    assert all(data == (mirror.root / name).read_bytes() for name, data in files.items())
    assert set(report.records) == {record.record for record in mirror.packed}
    assert report.new_bytes == report.total_bytes == signal_bytes(files)
    assert not report.failures


def test_a_layout_without_abp_ends_the_questions_and_another_subject_is_taken(tmp_path, work):
    people = [(n, e, p, a if n == 2 else None) for n, e, p, a in simulated_recordings(4, 0.5)]
    pack_mimic3(tmp_path / "mirror", people)
    with serve(tmp_path / "mirror") as server:
        report = fetch_from(server, work, subjects=1)
    assert report.subjects == {"p000002"}
    assert server.requested("*p000003/*_layout.hea")
    assert all("p000002" in request.path for request in server.requested("*_0*"))
    assert not report.failures


def test_a_second_run_asks_for_nothing(mirror, work):
    with serve(mirror.root) as server:
        first = fetch_from(server, work, subjects=2, max_hours=0.025)
        stamps = {path: path.stat().st_mtime_ns for path in work.rglob("*") if path.is_file()}
        server.requests.clear()
        second = fetch_from(server, work, subjects=2, max_hours=0.025)
    assert server.requests == []
    assert (second.records, second.new_bytes) == (first.records, 0)
    assert stamps == {path: path.stat().st_mtime_ns for path in work.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def two_thousand(tmp_path_factory):
    """Every subject's folder is a link to one real one."""
    root = tmp_path_factory.mktemp("large")
    pack_mimic3(root / "one", simulated_recordings(1, 0.5))
    folders = [f"p{number // 10000:02d}/p{number:06d}" for number in range(20, 100020, 50)]
    for folder in folders:
        (root / folder).parent.mkdir(exist_ok=True)
        (root / folder).symlink_to(root / "one/p00/p000001")
    return root, [f"{folder}/" for folder in folders]


def test_three_subjects_of_two_thousand_take_few_requests(two_thousand, work):
    root, folders = two_thousand
    write_list(root / "RECORDS", folders)
    with serve(root) as server:
        assert len(fetch_from(server, work, subjects=3).subjects) == 3
    assert len(server.requests) <= 3 + 3 * 8


def test_the_same_flags_choose_the_same_subjects_in_any_list_order(two_thousand, tmp_path):
    root, folders = two_thousand
    chosen = []
    for order, count in ((folders, 3), (folders[::-1], 3), (folders, 5)):
        write_list(root / "RECORDS", order)
        with serve(root) as server:
            chosen.append(fetch_from(server, tmp_path, subjects=count, dry_run=True).subjects)
    assert chosen[0] == chosen[1] < chosen[2]


def test_the_starter_set_is_twenty_subjects(two_thousand, work):
    root, folders = two_thousand
    write_list(root / "RECORDS", folders)
    with serve(root) as server:
        assert len(fetch_from(server, work, everything=False, dry_run=True).subjects) == 20


def test_a_server_fault_does_not_change_who_is_chosen(mirror, work, tmp_path):
    with serve(mirror.root) as server:
        (lucky,) = fetch_from(server, tmp_path / "other", subjects=1, dry_run=True).subjects
        server.faults.append(Fault("status", f"*/{lucky}/*", status=500))
        report = fetch_from(server, work, subjects=1, timeout_s=0.5)
    assert [failure.temporary for failure in report.failures] == [True]
    assert held(work) == {}


def test_lists_may_be_three_deep_mix_folders_and_records_and_end_in_crlf(mirror, work):
    first, second, third = mirror.packed
    write_list(mirror.root / "RECORDS", ["p00/", "", third.record], "\r\n")
    below = ["p000001/", second.record.removeprefix("p00/")]
    write_list(mirror.root / "p00/RECORDS", below, "\r\n")
    listed = mirror.root / first.folder / "RECORDS"
    write_list(listed, listed.read_text().split()[::-1], "\r\n")
    with serve(mirror.root) as server:
        assert not fetch_from(server, work).failures
    assert held(work) == mirror.whole


def test_a_list_that_cannot_be_had_stops_a_choice_of_subjects(mirror, work):
    write_list(mirror.root / "RECORDS", ["p00/"])
    with (
        serve(mirror.root, Fault("status", "p00/RECORDS")) as server,
        pytest.raises(BpbenchError, match="p00/RECORDS: HTTP 503"),
    ):
        fetch_from(server, work, subjects=1, timeout_s=0.5)


@pytest.mark.parametrize(
    "name",
    [
        "p00/p000002/p000002-2150-04-13-09-10",
        "p00/p000002/p000002-2150-04-13-09-10.hea",
        "p000002-2150-04-13-09-10",
        "p00\\p000002",
        "p00/p000002/",
        "p000002",
        "mimic3wdb/matched/p00/p000002/",
        "000002",
        "2",
    ],
)
def test_a_list_may_name_a_record_a_folder_or_a_subject(mirror, work, name):
    with serve(mirror.root) as server:
        report = fetch_from(server, work, names=[name, "p000777", "p000001-2199-01-01-00-00"])
    assert set(report.records) == {mirror.packed[1].record}
    assert [failure.record for failure in report.failures] == [
        "p000001-2199-01-01-00-00",
        "p000777",
    ]


def test_naming_one_record_leaves_the_subjects_others(tmp_path, work):
    packed = pack_mimic3(tmp_path / "m", [(7, *rest) for _, *rest in simulated_recordings(2, 0.5)])
    with serve(tmp_path / "m") as server:
        assert fetch_from(server, work, names=[packed[1].record]).records.keys() == {
            packed[1].record
        }
        assert len(fetch_from(server, work, names=["p000007"]).records) == 2


def test_max_hours_counts_across_a_subjects_records(tmp_path, work):
    pack_mimic3(tmp_path / "m", [(7, *rest) for _, *rest in simulated_recordings(3, 1)])
    with serve(tmp_path / "m") as server:
        report = fetch_from(server, work, max_hours=90 / 3600)
    assert len(report.records) == 2
    assert 3600 * report.hours == pytest.approx(90, abs=0.02)


def test_the_start_of_a_long_segment_is_a_valid_record(mirror, work):
    name = mirror.path().removesuffix(".dat")
    with serve(mirror.root) as server:
        report = fetch_from(server, work, max_hours=20 / 3600)
    short = wfdb.rdrecord(work / "raw/mimic3" / name, physical=False)
    whole = wfdb.rdrecord(mirror.root / name, physical=False)
    assert short.sig_len == 20 * 125 - 4
    assert np.array_equal(short.d_signal, whole.d_signal[: short.sig_len])
    assert [value % 65536 for value in short.checksum] == short.calc_checksum()
    assert server.sent_bytes("*.dat") == report.new_bytes == signal_bytes(held(work))
    assert not server.requested(mirror.path(segment=1, extension="hea"))


@pytest.mark.parametrize("ignore_range", [False, True])
def test_a_larger_request_extends_a_shortened_segment(mirror, work, ignore_range):
    with serve(mirror.root, ignore_range=ignore_range) as server:
        sizes = [fetch_from(server, work, max_hours=h).new_bytes for h in (0.005, 0.01, None)]
    assert held(work) == mirror.whole
    assert sum(sizes) == signal_bytes(mirror.whole)
    assert ignore_range or server.sent_bytes("*.dat") == sum(sizes)


@pytest.mark.parametrize("first_hours", [0.01, None])
def test_a_smaller_request_takes_nothing_away(mirror, work, first_hours):
    with serve(mirror.root) as server:
        fetch_from(server, work, max_hours=first_hours)
        before = held(work)
        assert fetch_from(server, work, max_hours=0.005).new_bytes == 0
    assert held(work) == before


def test_a_dry_run_gives_the_bytes_needed_and_keeps_only_headers(mirror, work):
    with serve(mirror.root) as server:
        planned = fetch_from(server, work, max_hours=0.02, dry_run=True).new_bytes
        assert not list(work.rglob("*.dat")) and not server.requested("*.dat")
        assert fetch_from(server, work, max_hours=0.02).new_bytes == planned
        rest = fetch_from(server, work, dry_run=True).new_bytes
    assert planned + rest == signal_bytes(mirror.whole)


def test_newborns_are_passed_over_when_subjects_are_chosen(mirror, work):
    master = mirror.root / f"{mirror.packed[0].record}.hea"
    master.write_bytes(master.read_bytes().replace(b"micu", b"nicu"))
    with serve(mirror.root) as server:
        assert fetch_from(server, work, subjects=3).subjects == {"p000002", "p000003"}
        assert len(fetch_from(server, work).subjects) == 3


def test_shards_are_balanced_by_size_and_make_the_whole(tmp_path, work):
    lengths = [7500, 2500, 2500, 2500]
    people = zip(simulated_recordings(4, 1), lengths, strict=True)
    pack_mimic3(tmp_path / "m", [(n, e[:k], p[:k], a[:k]) for (n, e, p, a), k in people])
    with serve(tmp_path / "m") as server:
        shares = [fetch_from(server, work, shard=Shard(index, 2)) for index in (1, 0)]
        assert fetch_from(server, work).new_bytes == 0
    assert [len(share.subjects) for share in shares] == [3, 1]
    assert len(server.requested("*.dat")) == len({r.path for r in server.requested("*.dat")})


def test_shards_of_a_large_request_read_only_their_own_headers(mirror, work, monkeypatch):
    monkeypatch.setattr(stage, "BATCH_SUBJECTS", 1)
    with serve(mirror.root) as server:
        fetch_from(server, work, shard=Shard(0, 2))
        assert len(server.requested("*_layout.hea")) == 2
        fetch_from(server, work, shard=Shard(1, 2))
    assert held(work) == mirror.whole


def test_a_copy_made_by_another_tool_is_checked_and_kept(mirror, work):
    shutil.copytree(mirror.root, work / "raw/mimic3")
    (work / "raw/mimic3" / mirror.path(1)).write_bytes(bytes(22500))
    with serve(mirror.root) as server:
        fetch_from(server, work)
    assert [request.path for request in server.requested("*.dat")] == [mirror.path(1)]
    assert mirror.whole.items() <= held(work).items()
