import shutil
from contextlib import suppress
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bpbench.errors import BpbenchError
from bpbench.fetching import remote
from bpbench.fetching.checks import check_signal_file
from bpbench.fetching.errors import BadContentError
from bpbench.fetching.remote import is_safe, parse_checksums, parse_records
from bpbench.sources.formats.wfdb_header import read_header
from tests.support.mirrors import (
    fetch_from,
    flip_byte,
    held,
    partials,
    write_checksums,
    write_list,
)
from tests.support.server import ERROR_PAGE, Fault, serve

SPOILERS = {
    "HTTP 404": lambda path: path.unlink(),
    "shorter than its header says": lambda path: path.write_bytes(path.read_bytes()[:20000]),
    "HTML page": lambda path: path.write_bytes(ERROR_PAGE.ljust(path.stat().st_size)),
    "checksum": flip_byte,
}


@pytest.mark.slow
@pytest.mark.parametrize("reason", SPOILERS)
def test_a_bad_signal_file_is_named_and_not_kept_and_alone_fetched_again(mirror, work, reason):
    SPOILERS[reason](mirror.root / mirror.path())
    with serve(mirror.root) as server:
        (failure,) = fetch_from(server, work, timeout_s=0.8).failures
        assert held(work) == mirror.without(mirror.path())
        assert not partials(work)
        (mirror.root / mirror.path()).write_bytes(mirror.whole[mirror.path()])
        server.requests.clear()
        assert not fetch_from(server, work).failures
    assert failure.record == mirror.packed[0].record
    assert failure.reason.startswith(mirror.path())
    assert reason in failure.reason
    assert [r.path for r in server.requests] == [mirror.path(extension="hea"), mirror.path()]
    assert held(work) == mirror.whole


@pytest.mark.parametrize("reason", ["HTML page", "shorter than its header says"])
def test_the_start_of_a_bad_file_is_not_kept_either(mirror, work, reason):
    SPOILERS[reason](mirror.root / mirror.path())
    with serve(mirror.root) as server:
        (failure,) = fetch_from(server, work, max_hours=0.005, timeout_s=0.8).failures
    assert reason in failure.reason
    assert mirror.path() not in held(work)


@pytest.mark.parametrize("content", [None, b"", ERROR_PAGE, b"Service unavailable", b"x 3 125 9\n"])
def test_a_bad_segment_header_loses_only_its_segment(mirror, work, content):
    header = mirror.root / mirror.path(extension="hea")
    header.unlink() if content is None else header.write_bytes(content)
    with serve(mirror.root) as server:
        (failure,) = fetch_from(server, work, timeout_s=0.8).failures
    assert failure.reason.startswith(mirror.path(extension="hea"))
    assert held(work) == mirror.without(mirror.path())


def test_a_missing_layout_is_named_and_the_segments_still_come(mirror, work):
    layout = next(name for name in mirror.whole if "layout" in name)
    (mirror.root / layout).unlink()
    with serve(mirror.root) as server:
        (failure,) = fetch_from(server, work).failures
    assert layout in failure.reason
    assert held(work) == mirror.without(layout)


@pytest.mark.parametrize("kind", ["html", "flip"])
def test_content_that_is_bad_once_is_asked_for_again(mirror, work, kind):
    with serve(mirror.root, Fault(kind, "*.dat", times=1)) as server:
        assert not fetch_from(server, work).failures
    assert held(work) == mirror.whole


def test_an_error_page_in_the_middle_of_a_resumed_file_is_not_appended(mirror, work):
    faults = Fault("cut", "*.dat", times=1, after_bytes=10), Fault("html", "*.dat", times=1)
    with serve(mirror.root, *faults) as server:
        fetch_from(server, work, max_hours=0.005)
    assert mirror.whole[mirror.path()].startswith(held(work)[mirror.path()])


def test_a_folder_with_numerics_only_is_named(mirror, work):
    record = mirror.packed[0]
    write_list(mirror.root / record.folder / "RECORDS", [record.record.split("/")[-1] + "n"])
    with serve(mirror.root) as server:
        report = fetch_from(server, work)
    assert [(failure.record, failure.reason) for failure in report.failures] == [
        (record.folder, "numerics only, no waveforms")
    ]
    assert report.subjects == {"p000002", "p000003"}


@pytest.mark.parametrize("declared", [b"/6 ", b"/8 "])
def test_a_master_that_miscounts_is_named_and_its_segments_still_come(mirror, work, declared):
    master = f"{mirror.packed[0].record}.hea"
    (mirror.root / master).write_bytes(mirror.whole[master].replace(b"/7 ", declared))
    with serve(mirror.root) as server:
        (failure,) = fetch_from(server, work).failures
    assert "segments and lists 7" in failure.reason
    assert held(work).keys() == mirror.whole.keys()


def test_the_servers_sha256_list_catches_what_a_header_cannot(mirror, work):
    write_checksums(mirror.root)
    data = mirror.whole[mirror.path()]
    (mirror.root / mirror.path()).write_bytes(data[300:] + data[:300])
    header = mirror.root / mirror.path(1, extension="hea")
    header.write_bytes(header.read_bytes().replace(b"(-100)", b"(-101)"))
    with serve(mirror.root) as server:
        failures = fetch_from(server, work).failures
    assert ["SHA-256" in failure.reason for failure in failures] == [True, True]
    assert held(work) == mirror.without(mirror.path(), mirror.path(1))


def test_a_sha256_list_too_long_to_wait_for_is_left(mirror, work, monkeypatch, capsys):
    monkeypatch.setattr(remote, "_MAX_CHECKSUM_LIST_BYTES", 100)
    write_checksums(mirror.root)
    with serve(mirror.root) as server:
        fetch_from(server, work, subjects=1)
        fetch_from(server, work)
    assert len(server.requested("SHA256SUMS.txt")) == 1
    assert "SHA256SUMS.txt: larger than the limit" in capsys.readouterr().err
    assert held(work) == mirror.whole


def test_a_listed_name_cannot_write_outside_the_database(mirror, work, tmp_path):
    names = ["../out/", "../../../out", f"{tmp_path}/out", "p00/../../out", "..\\out", ".fetch/"]
    listed = mirror.root / "RECORDS"
    write_list(listed, [*names, *listed.read_text().split()])
    header = mirror.root / mirror.path(extension="hea")
    header.write_bytes(header.read_bytes().replace(b"\n3000001_0003", b"\n../../../../out"))
    shutil.copy(mirror.root / mirror.path(), header.with_name("out.dat"))
    before = set(tmp_path.rglob("*"))
    with serve(mirror.root) as server:
        failures = fetch_from(server, work).failures
    assert {failure.record for failure in failures} == set(names)
    created = set(tmp_path.rglob("*")) - before - {work, work / "raw"}
    assert all(path.is_relative_to(work / "raw/mimic3") for path in created)
    assert not server.requested("*..*")


def test_a_list_that_contains_itself_ends(mirror, work):
    (mirror.root / "again").symlink_to(mirror.root)
    write_list(mirror.root / "RECORDS", ["again/"])
    with serve(mirror.root) as server:
        (failure,) = fetch_from(server, work).failures
    assert "folders deep" in failure.reason


def test_too_little_room_is_an_error_before_any_download(mirror, work, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=1000))
    with serve(mirror.root) as server, pytest.raises(BpbenchError, match="disk is too full"):
        fetch_from(server, work)
    assert not server.requested("*.dat")


@given(st.text("./\\:~ a\0%", max_size=12))
def test_a_safe_name_has_only_plain_parts(name):
    parts = name.removesuffix("/").split("/")
    plain = all(part[:1] == "a" and not set(part) & set("\\:\0%~") for part in parts)
    assert plain or not is_safe(name)


@given(st.binary(max_size=200))
def test_any_bytes_parse_as_a_list_or_are_refused(data):
    assert all(name == name.strip() for name in parse_records(data))
    with suppress(BadContentError):
        assert all(len(checksum) == 64 for checksum in parse_checksums(data).values())


@pytest.mark.parametrize("separator", [" ", "  ", " *", "  ./"])
def test_checksum_lists_may_use_any_separator(separator):
    assert parse_checksums(f"{'A' * 64}{separator}a/b.hea\r\n".encode()) == {"a/b.hea": "a" * 64}


@pytest.mark.parametrize(
    "record",
    [
        "challenge-2015/training/a103l",
        "mimic3wdb/30/3000221/3000221_0004",
        "mimicdb/037/03700181",
        "mimicdb/041/041s01",
        "mimic4wdb/waves/p169/p16955095/82284982/82284982_0001",
    ],
)
def test_real_files_pass_their_headers_checksums_until_a_byte_flips(real_data, tmp_path, record):
    header = read_header(real_data / f"{record}.hea")
    for file in header.files:
        copy = shutil.copyfile((real_data / record).with_name(file), tmp_path / file)
        check_signal_file(copy, header, file, by_sums=True)
        flip_byte(copy)
        with pytest.raises(BadContentError):
            check_signal_file(copy, header, file, by_sums=True)
