from functools import partial

import numpy as np
import pytest
import wfdb
from hypothesis import given
from hypothesis import strategies as st

from bpbench.curation.cap import under_cap
from bpbench.sources.excerpts import MOST_MISSES, Candidate, Excerpts, choose_spans, spread
from bpbench.storage.datasets import open_dataset
from bpbench.storage.windows import key_record, key_start_s
from bpbench.storage.workspace import Workspace
from tests.support.cli import bpbench, bpbench_json
from tests.support.mimic import pack_mimic3, write_numerics
from tests.support.mirrors import MIRRORS, write_list
from tests.support.server import Fault, serve
from tests.support.suites import signals, write_suite
from tests.support.wfdb_files import Trace, write_record


def windows_in(records):
    return [(r, w) for r, spans in enumerate(records) for span in spans for w in range(*span)]


@given(
    st.lists(st.lists(st.integers(0, 300), unique=True, max_size=6), max_size=3),
    st.integers(1, 5),
    st.integers(1, 30),
)
def test_excerpts_are_the_middles_of_equal_parts_of_the_usable_time(edges, count, windows):
    usable = [list(zip(sorted(own)[::2], sorted(own)[1::2], strict=False)) for own in edges]
    places = {window: place for place, window in enumerate(windows_in(usable))}
    taken = [places[window] for window in windows_in(spread(usable, Excerpts(count, windows)))]
    assert taken == sorted(set(taken)) and len(taken) == min(len(places), count * windows)
    if len(taken) < len(places):
        middles = np.reshape(taken, (count, windows)).mean(axis=1) + 0.5
        np.testing.assert_allclose(middles, (np.arange(count) + 0.5) * len(places) / count, atol=1)


@given(st.integers(1, 700), st.integers(1, 3000))
def test_a_cap_keeps_just_so_many_in_long_runs_from_the_first_window(most, over):
    kept = under_cap(most + over, most)
    edges = np.flatnonzero(np.diff(kept, prepend=False, append=False)).reshape(-1, 2)
    assert kept.sum() == most and kept[0] and kept[-1] == (most >= 48)
    assert np.diff(edges).min() >= min(most, 24)


@pytest.fixture(scope="module")
def stay(tmp_path_factory):
    """One patient's two records of 10 minutes, and a suite that takes four of the twenty."""
    root = tmp_path_factory.mktemp("stay")
    pack_mimic3(root / "copy", [(7, *signals(1, 10)), (7, *signals(2, 10))], segment_s=170)
    suite = write_suite(root / "s.yaml", db="mimic3", hours=4 / 60, excerpts=4, recipe="minimal")
    whole = bpbench_json("curate", "--suite", suite, "--from", root / "copy", workspace=root / "w")
    return root, suite, whole["fingerprint"]


def fetched(server, suite, work, exit_code=0):
    flags = ("--suite", suite, "--mirror", server.url, "--timeout", 0.2)
    return bpbench_json("fetch", *flags, workspace=work, exit_code=exit_code)


def test_only_the_excerpts_are_fetched_and_they_keep_their_times(stay, tmp_path):
    root, suite, fingerprint = stay
    with serve(root / "copy") as server:
        report = fetched(server, suite, tmp_path)
        assert server.sent_bytes("*.dat") == report["bytes"] <= 240 * 125 * 4
        assert report["hours"] == pytest.approx(240 / 3600, abs=1e-4)
        server.requests.clear()
        assert fetched(server, suite, tmp_path)["bytes"] == 0 and not server.requests
    ledger = bpbench_json("curate", "--suite", suite, workspace=tmp_path)
    assert (ledger["fingerprint"], ledger["windows_total"]) == (fingerprint, 48)
    key = open_dataset(Workspace(tmp_path)).windows().key
    assert key_record(key[::12]).tolist() == [0, 0, 1, 1]
    assert key_start_s(key[::12]).tolist() == [130, 430, 130, 430]

    master = sorted(tmp_path.glob("raw/mimic3-4x60s/*/*/p*.hea"))[0].with_suffix("")
    cut, whole = (
        wfdb.rdrecord(str(path), 130 * 125, 190 * 125, channel_names=["ABP"]).p_signal
        for path in (master, root / "copy/p00/p000007" / master.name)
    )
    np.testing.assert_array_equal(cut, whole)
    again = ("curate", "--suite", suite, "--from", tmp_path / "raw/mimic3-4x60s")
    assert bpbench_json(*again, workspace=tmp_path / "other")["fingerprint"] == fingerprint
    bpbench("verify", workspace=tmp_path)
    bpbench("clean", "--raw", workspace=tmp_path)
    assert not list(tmp_path.glob("raw/*"))


@pytest.mark.parametrize("ignore_range", [False, True])
def test_excerpts_come_whole_through_cut_connections(stay, tmp_path, ignore_range):
    root, suite, fingerprint = stay
    cut = Fault("cut", "*.dat", times=2, after_bytes=5000)
    with serve(root / "copy", cut, ignore_range=ignore_range) as server:
        fetched(server, suite, tmp_path)
    assert (
        bpbench_json("curate", "--suite", suite, workspace=tmp_path)["fingerprint"] == fingerprint
    )


def test_a_header_that_the_network_hides_never_moves_an_excerpt(stay, tmp_path):
    root, suite, fingerprint = stay
    with serve(root / "copy", Fault("status", "*/3000001_0004.hea", status=500)) as server:
        flags = ("--suite", suite, "--mirror", server.url, "--timeout", 0.05)
        assert "again" in bpbench("run", *flags, workspace=tmp_path, exit_code=1).stderr
        assert not server.requested("*.dat")
        bpbench("curate", "--suite", suite, workspace=tmp_path, exit_code=2)
        server.faults.clear()
        fetched(server, suite, tmp_path)
    assert (
        bpbench_json("curate", "--suite", suite, workspace=tmp_path)["fingerprint"] == fingerprint
    )


def test_a_segment_that_the_server_lacks_is_named(stay, tmp_path):
    root, suite, _ = stay
    with serve(root / "copy", Fault("status", "*/3000001_0005.dat", status=404)) as server:
        fetched(server, suite, tmp_path)
    ledger = bpbench_json("curate", "--suite", suite, workspace=tmp_path)
    assert "segments of 1 subjects (p000007)" in ledger["lacks"][0]
    assert ledger["dropped"]["no_signal"] == 12


@pytest.mark.parametrize(
    ("usable_windows", "asked", "taken"),
    [
        ([50, 20, 50], [1], [0, 20, 0]),
        ([30, 19, 0], [1, 2, 0], [20, 0, 0]),
        ([5, 3, 9], [1, 2, 0], [0, 0, 9]),
        ([1, 1, 1], [1, 2, 0], [0, 0, 0]),
    ],
)
def test_one_record_is_the_longest_that_has_enough_or_else_the_fullest(
    usable_windows, asked, taken
):
    calls = []

    def usable(at):
        calls.append(at)
        return [(0, usable_windows[at])]

    records = [Candidate(s, partial(usable, at)) for at, s in enumerate([300, 900, 600])]
    chosen = choose_spans(records, Excerpts(2, 10, one_record=True))
    assert (calls, [len(windows_in([spans])) for spans in chosen]) == (asked, taken)


@pytest.mark.parametrize(("lacking", "headers_read"), [(0, 3), (5, 8), (30, MOST_MISSES)])
def test_one_record_reads_only_the_segment_headers_that_it_needs(tmp_path, lacking, headers_read):
    copy, long = tmp_path / "copy", signals(1, 10)
    stays = [(7, *signals(2, 0.5)), (7, *long), (7, *signals(3, 0.6))]
    _, longest, second = pack_mimic3(copy, stays, segment_s=20)
    for segment in longest.usable[:lacking]:
        header = copy / longest.folder / f"{segment.name}.hea"
        header.write_text(header.read_text().replace("ABP", "CVP"))
    write_numerics(copy / "p00/p000008", "p000008-2150-01-01-00-00", 3000009)
    write_list(copy / "p00/p000008/RECORDS", ["p000008-2150-01-01-00-00n"])
    write_list(copy / "RECORDS", ["p00/p000007/", "p00/p000008/"])
    keys = {"db": "mimic3", "hours": 1 / 60, "excerpts": 2, "one_record": True}
    suite = write_suite(tmp_path / "s.yaml", **keys, whole_copy={"subjects": 1})
    with serve(copy) as server:
        assert not fetched(server, suite, tmp_path / "a")["failed"]
        assert len(server.requested("*/3100001_0*.hea")) == headers_read
        assert bool(server.requested("*/3200001_*")) == (lacking == 30)
    made = bpbench_json("curate", "--suite", suite, workspace=tmp_path / "a")
    copied = bpbench_json("curate", "--suite", suite, "--from", copy, workspace=tmp_path / "b")
    assert (made["fingerprint"], copied["lacks"]) == (copied["fingerprint"], [])
    records = [each.record for each in open_dataset(Workspace(tmp_path / "a")).records]
    assert records == [(second if lacking == 30 else longest).record]
    bpbench("clean", "--raw", workspace=tmp_path / "a")
    assert not list(tmp_path.glob("a/raw/*"))


def single_segment(root):
    ecg, ppg, abp = signals(1, 1)
    traces = [Trace("II", "mV", 200, 0, ecg), Trace("PLETH", "NU", 500, 0, ppg)]
    write_record(root / "training/a103l", 125, [*traces, Trace("ABP", "mmHg", 10, 0, abp)])
    write_list(root / "training/RECORDS", ["a103l"])


@pytest.mark.parametrize("db", ["mimic3-full", "mimic1", "mimic4", "challenge2015", "vitaldb", ""])
@pytest.mark.parametrize("one_record", [False, True])
def test_every_layout_gives_one_dataset_from_a_server_and_from_a_copy(tmp_path, db, one_record):
    MIRRORS.get(db, single_segment)(tmp_path / "copy")
    keys = {"hours": 35 / 3600, "subjects": 1, "one_record": one_record}
    suite = write_suite(tmp_path / "s.yaml", db=db or "challenge2015", **keys)
    with serve(tmp_path / "copy") as server:
        assert fetched(server, suite, tmp_path / "a")["subjects"] == 1
    ledger = bpbench_json("curate", "--suite", suite, workspace=tmp_path / "a")
    flags = ("--suite", suite, "--from", tmp_path / "copy")
    copied = bpbench_json("curate", *flags, workspace=tmp_path / "b")
    assert ledger["fingerprint"] == copied["fingerprint"]
    assert ledger["windows_total"] == 7 and ledger["windows_kept"] >= 5


def test_a_cap_reaches_the_ledger_the_segments_and_inspect(stay, tmp_path):
    suite = write_suite(tmp_path / "s.yaml", db="mimic3", max_windows=50, recipe="minimal")
    ledger = bpbench_json(
        "curate", "--suite", suite, "--from", stay[0] / "copy", workspace=tmp_path
    )
    assert (ledger["windows_kept"], ledger["dropped"]["over_cap"]) == (50, 190)
    key = open_dataset(Workspace(tmp_path)).windows().key
    assert np.bincount(key_record(key)).tolist() == [25, 25]
    assert bpbench_json("segment", "--seconds", 5, workspace=tmp_path)["segments"] == 50
    record = "p00/p000007/p000007-2150-03-04-09-10"
    assert bpbench_json("inspect", record, "--at", 300, workspace=tmp_path)["reason"] == "over_cap"
