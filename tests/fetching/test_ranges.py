import pytest

from bpbench.fetching import ranges
from bpbench.fetching.partials import covered_bytes
from tests.support.mirrors import fetch_from, held, partials
from tests.support.server import Fault, serve


@pytest.fixture(autouse=True)
def small_ranges(monkeypatch):
    monkeypatch.setattr(ranges, "_LEAST_RANGE_BYTES", 5000)


def test_only_a_file_that_would_finish_late_is_split():
    assert ranges.count_ranges(10**8, 10**8, 8) == 8
    assert ranges.count_ranges(10**8, 10**11, 8) == 1
    assert ranges.count_ranges(10**8, 10**8, 1) == 1
    assert ranges.count_ranges(100, 100, 8) == 1


def test_overlapping_ranges_count_once():
    assert covered_bytes([(0, 30), (0, 10), (20, 20), (90, 50)], 100) == 50


@pytest.mark.parametrize("first_hours", [None, 0.012])
def test_a_large_file_comes_in_ranges_and_no_byte_twice(mirror, work, first_hours):
    with serve(mirror.root) as server:
        fetch_from(server, work, max_hours=first_hours)
        assert mirror.whole[mirror.path()].startswith(held(work)[mirror.path()])
        fetch_from(server, work)
    assert len(server.requested(mirror.path())) == 4
    assert server.sent_bytes(mirror.path()) == len(mirror.whole[mirror.path()])
    assert held(work) == mirror.whole
    assert not partials(work)


def test_nothing_is_split_where_range_is_ignored(mirror, work):
    with serve(mirror.root, ignore_range=True) as server:
        fetch_from(server, work)
    assert len(server.requested(mirror.path())) == 1
    assert held(work) == mirror.whole


@pytest.mark.parametrize("kind", ["cut", "flip", "html", "gzip", "status"])
def test_a_fault_in_a_range_is_overcome(mirror, work, kind):
    with serve(mirror.root, Fault(kind, "*.dat", times=1, after_bytes=100)) as server:
        assert not fetch_from(server, work).failures
    assert held(work) == mirror.whole
    assert not partials(work)


def test_a_short_file_leaves_no_range_behind(mirror, work):
    (mirror.root / mirror.path()).write_bytes(mirror.whole[mirror.path()][:12000])
    with serve(mirror.root) as server:
        (failure,) = fetch_from(server, work).failures
    assert "shorter than its header says: 12,000 of 22,500 bytes" in failure.reason
    assert not partials(work)


@pytest.mark.slow
@pytest.mark.parametrize("half_joined", [False, True])
def test_ranges_are_resumed_with_any_number_of_connections(mirror, work, half_joined):
    faults = Fault("cut", mirror.path(), 3, 1000), Fault("status", mirror.path(), status=500)
    with serve(mirror.root, *faults) as server:
        assert fetch_from(server, work, timeout_s=0.8).failures
        if half_joined:
            part = partials(work)[0]
            file, _, writer = part.name.split(".", 2)
            part.with_name(f"{file}.0.{writer}").write_bytes(mirror.whole[mirror.path()][:7000])
        server.faults.clear()
        planned = fetch_from(server, work, dry_run=True).new_bytes
        report = fetch_from(server, work, connections=1)
    assert half_joined or planned == report.new_bytes == 22500 - 3000
    assert held(work) == mirror.whole
    assert not partials(work)
