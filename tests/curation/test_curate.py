import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bpbench as package
from bpbench.curation import batch, blocks
from bpbench.errors import RecordError
from bpbench.sources.recording import Channel, Piece
from bpbench.sources.simulator import write_cohort
from bpbench.storage.dataset_shards import open_dataset_shard
from bpbench.storage.hdf5 import Appender
from tests.support.cli import bpbench, bpbench_json
from tests.support.curating import (
    curate_folder,
    curate_signals,
    kept_indices,
    simulated,
    write_signals,
)


@pytest.fixture
def source(tmp_path):
    write_cohort(tmp_path / "source", 3, 2)
    return tmp_path / "source"


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


def test_the_ledger_accounts_for_every_window_and_a_bad_record_is_only_named(source, tmp_path):
    os.truncate(source / "sim002.dat", 1000)
    facts = bpbench_json("curate", "--from", source, workspace=tmp_path / "w")
    assert facts["windows_kept"] + sum(facts["dropped"].values()) == facts["windows_total"] == 48
    assert (facts["records"], facts["subjects"], facts["simulated"]) == (2, 2, True)
    assert (
        facts["skipped"][0]["record"] == "sim002" and "truncated" in facts["skipped"][0]["reason"]
    )
    assert "Simulated" in bpbench("curate", "--from", source, workspace=tmp_path / "w").stdout


def test_a_second_run_writes_nothing(source, tmp_path):
    first = curate_folder(source, tmp_path / "w")
    before = stamps(tmp_path / "w")
    assert curate_folder(source, tmp_path / "w") == first
    assert stamps(tmp_path / "w") == before


def test_a_copy_elsewhere_has_the_same_fingerprint_and_is_not_curated_again(source, tmp_path):
    first = curate_folder(source, tmp_path / "w")
    shards = [first.shard_path(i).stat().st_mtime_ns for i in range(3)]
    shutil.copytree(source, tmp_path / "copy")
    assert curate_folder(tmp_path / "copy", tmp_path / "w").fingerprint == first.fingerprint
    assert [first.shard_path(i).stat().st_mtime_ns for i in range(3)] == shards
    assert curate_folder(tmp_path / "copy", tmp_path / "new").fingerprint == first.fingerprint


def test_a_changed_byte_under_the_old_date_and_a_new_algorithm_are_noticed(
    source, tmp_path, monkeypatch
):
    first = curate_folder(source, tmp_path / "w")
    path = source / "sim001.dat"
    status, content = path.stat(), bytearray(path.read_bytes())
    content[5000] ^= 1
    path.write_bytes(content)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    second = curate_folder(source, tmp_path / "w")
    assert second.fingerprint != first.fingerprint and second.shards[1:] == first.shards[1:]
    assert not set(curate_folder(source, tmp_path / "w", version=2).shards) & set(second.shards)


def test_stored_signals_are_the_sources_unfiltered_with_beats_on_their_peaks(tmp_path):
    signals = simulated(1)
    with open_dataset_shard(curate_signals(tmp_path, {"r": signals}).shard_path(0)) as shard:
        stored, peaks = shard.stretch(0, 0, 15000), shard.file["beats/abp_peaks"][:]
    np.testing.assert_allclose(stored, list(signals.values()), atol=0.01)
    assert len(peaks) > 100 and (stored[2, peaks] >= stored[2, peaks - 1] - 1e-3).all()


@pytest.mark.parametrize("fs_hz", [100, 249.89, 500])
def test_any_rate_gives_the_labels_of_125_hz(tmp_path, fs_hz):
    write_signals(tmp_path / "other" / "r", simulated(1, fs_hz=fs_hz), fs_hz)
    other = curate_folder(tmp_path / "other", tmp_path / "w").windows()
    plain = curate_signals(tmp_path, {"r": simulated(1)}).windows()
    np.testing.assert_allclose(other.labels[:22], plain.labels[:22], atol=1)


def test_block_borders_leave_no_trace(tmp_path, monkeypatch):
    whole = curate_signals(tmp_path / "a", {"r": simulated(2, 5)})
    monkeypatch.setattr(blocks, "BLOCK_WINDOWS", 7)
    parted = curate_signals(tmp_path / "b", {"r": simulated(2, 5)})
    assert kept_indices(parted) == kept_indices(whole)
    np.testing.assert_array_equal(parted.windows().labels, whole.windows().labels)


@given(st.sets(st.integers(1, 2999), max_size=6), st.sampled_from([125, 250, 360]))
def test_how_a_record_is_cut_into_pieces_does_not_matter(cuts, fs_hz):
    samples = np.random.default_rng(0).standard_normal(3000).astype(np.float32)

    def read(starts):
        parts = np.split(samples, starts[1:])
        pieces = [
            Piece(2 + start / fs_hz, {"ecg": Channel("II", fs_hz, part)})
            for start, part in zip(starts, parts, strict=True)
        ]
        return blocks.signal_at(pieces, "ecg", 100, 4000)

    np.testing.assert_allclose(read([0, *sorted(cuts)]), read([0]), atol=1e-5)


def test_a_record_that_fails_half_way_leaves_nothing_in_the_shard(tmp_path, monkeypatch):
    opened = batch.open_record

    def failing(ref, options):
        recording = opened(ref, options)

        def pieces():
            yield from recording.pieces()
            if ref.record == "b":
                raise RecordError("a bad line")

        return type(recording)(pieces)

    monkeypatch.setattr(batch, "open_record", failing)
    monkeypatch.setattr(batch, "_FEWEST_BATCHES", 1)
    monkeypatch.setattr(blocks, "BLOCK_WINDOWS", 10)
    records = {"a": simulated(1), "b": simulated(2, 10), "c": simulated(3)}
    dataset = curate_signals(tmp_path, records)
    assert [item["record"] for item in dataset.skipped] == ["b"]
    with open_dataset_shard(dataset.shard_path(0)) as shard:
        for number, name in enumerate("ac"):
            stored = shard.stretch(number, 0, 15000)
            np.testing.assert_allclose(stored, list(records[name].values()), atol=0.01)


@given(st.lists(st.tuples(st.integers(0, 12), st.booleans()), max_size=6))
def test_appended_rows_are_stored_and_those_taken_back_are_not(steps):
    with h5py.File("memory", "w", driver="core", backing_store=False) as file:
        array, expected = Appender(file, "x", np.empty((0, 2), np.int64), 4), []
        for step, (count, keep) in enumerate(steps):
            rows = [[step, row] for row in range(count)]
            array.append(np.array(rows).reshape(-1, 2))
            expected += rows * keep
            array.truncate(len(expected))
        array.close()
        assert file["x"][:].tolist() == expected


def test_a_neonatal_record_is_kept_only_when_the_recipe_asks(tmp_path):
    write_signals(tmp_path / "s" / "adult", simulated(1))
    write_signals(tmp_path / "s" / "baby", simulated(2), comments=["Location: nicu"])
    assert "neonatal" in curate_folder(tmp_path / "s", tmp_path / "w").skipped[0]["reason"]
    (tmp_path / "all.yaml").write_text("neonates: true")
    assert len(curate_folder(tmp_path / "s", tmp_path / "w", tmp_path / "all.yaml").subjects) == 2


@pytest.mark.parametrize(
    ("flags", "exit_code", "message"),
    [
        (["--db", "mimic5"], 2, "mimic5"),
        (["--sbp", "200:90"], 2, "90:200"),
        (["--sbp", "abc"], 2, "not a pair"),
        (["--recipe", "standart"], 2, "Did you mean 'standard'"),
        (["--name", "../x"], 2, "cannot name a dataset"),
        (["--fs", "0"], 2, "--fs 0"),
        (["--sbp", "300:400"], 1, "no window"),
    ],
)
def test_bad_input_is_named_and_leaves_no_dataset(source, tmp_path, flags, exit_code, message):
    done = bpbench(
        "curate", "--from", source, *flags, workspace=tmp_path / "w", exit_code=exit_code
    )
    assert message in done.stderr
    assert not list((tmp_path / "w").glob("datasets/*.json"))


def test_curating_before_fetching_says_to_fetch(tmp_path):
    done = bpbench("curate", "--db", "mimic3", workspace=tmp_path, exit_code=2)
    assert "bpbench fetch --db mimic3" in done.stderr


def test_kernels_are_cached_with_no_writable_install_or_home(tmp_path):
    # Files in the way stand in for permissions, which do not bind the root user.
    install = tmp_path / "install" / "bpbench"
    shutil.copytree(Path(package.__file__).parent, install, ignore=lambda *_: ["__pycache__"])
    for blocked in (install / "signals" / "__pycache__", tmp_path / "home"):
        blocked.touch()
    environment = {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path)}
    code = (
        "import numpy; from bpbench.signals.quality import intervals_s;"
        "print(intervals_s(numpy.array([0, 125]))[1])"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=install.parent, env=environment, capture_output=True
    )
    assert done.stdout.strip() == b"1.0", done.stderr
    assert list(tmp_path.glob("bpbench-kernels-*/**/*.nbi"))


@pytest.mark.parametrize(
    ("scale", "advice"),
    [(np.nan, "empty, dead or too short"), (0, "(II, PLETH, ABP)"), (0.45, "wider limits")],
)
def test_when_nothing_is_kept_the_advice_fits_the_cause(tmp_path, scale, advice):
    signals = simulated(minutes=0.5)
    write_signals(tmp_path / "a", signals | {"abp": signals["abp"] * scale})
    flags = ("--from", tmp_path / "a", "--sbp", "150:200")
    assert advice in bpbench("curate", *flags, workspace=tmp_path / "work", exit_code=1).stderr


def test_the_advice_for_a_flat_folder_of_uci_files_works_when_it_is_followed(tmp_path):
    signals, flags = simulated(1, 1), ("curate", "--from", tmp_path / "flat")
    (tmp_path / "flat").mkdir()
    rows = [signals[role] for role in ("ppg", "abp", "ecg")]
    np.savetxt(tmp_path / "flat" / "7.csv", rows, "%.3f", ",")
    said = bpbench(*flags, "--db", "uci", workspace=tmp_path / "w").stderr
    assert "give --db local and their rate, as in --fs 125." in said
    facts = bpbench_json(*flags, "--db", "local", "--fs", 125, workspace=tmp_path / "w")
    assert facts["windows_kept"] >= 10
