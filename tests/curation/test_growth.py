"""What a dataset costs on disk, and what a rerun costs once its source has changed."""

import json
import os
import shutil

import h5py
import numpy as np
import pytest
import wfdb

from bpbench.curation import batch
from bpbench.sources import listing, listing_cache
from bpbench.storage.datasets import open_dataset
from bpbench.storage.workspace import Workspace
from tests.support.cli import bpbench, bpbench_json
from tests.support.mimic import pack_mimic3, simulated_recordings
from tests.support.mirrors import flip_byte
from tests.support.workspaces import finished_files, scores


def size_of(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def curate(source, work, *flags):
    return bpbench_json("curate", "--db", "mimic3", "--from", source, *flags, workspace=work)


def test_an_8_bit_source_is_stored_exactly_in_less_room_and_plain_hdf5_reads_it(tmp_path):
    (packed,) = pack_mimic3(tmp_path / "source", simulated_recordings(1, 30, faults=True), 600)
    curate(tmp_path / "source", tmp_path)
    assert size_of(tmp_path / "datasets") < 1.25 * 30 * 60 * 125 * 3
    with h5py.File(open_dataset(Workspace(tmp_path)).shard_path(0)) as file:
        assert (file["signals"].compression, file["signals"].shuffle) == ("gzip", True)
        counts, scale, offset = (file[n][:] for n in ("signals", "windows/scale", "windows/offset"))
        rows = np.flatnonzero(file["windows/index"][:] >= 2)[:120]
    stored = np.where(counts == -32768, np.nan, counts * scale[..., None] + offset[..., None])
    source = wfdb.rdrecord(str(tmp_path / "source" / packed.folder / packed.usable[0].name))
    difference = stored[rows].transpose(0, 2, 1).reshape(-1, 3) - source.p_signal
    assert np.nanmax(np.abs(difference) * source.adc_gain) < 1e-3
    assert (np.isnan(difference) == np.isnan(source.p_signal)).all()


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    root = tmp_path_factory.mktemp("whole")
    pack_mimic3(root, simulated_recordings(12, 1), segment_s=30)
    return root


def test_added_records_are_curated_alone_and_the_dataset_is_as_if_made_at_once(
    whole, tmp_path, monkeypatch
):
    monkeypatch.setattr(batch, "_FEWEST_BATCHES", 3)
    source, work = shutil.copytree(whole, tmp_path / "source"), tmp_path / "grown"
    for name in ("p000002", "p000007"):
        (source / "p00" / name).rename(tmp_path / name)
    curate(source, work)
    before = finished_files(work)
    for name in ("p000002", "p000007"):
        (tmp_path / name).rename(source / "p00" / name)
    grown, fresh = curate(source, work), curate(source, tmp_path / "fresh")
    after = finished_files(work)
    assert grown == fresh and before.items() < after.items() and len(after) == len(before) + 1
    assert any(shard.first_in_file for shard in open_dataset(Workspace(work)).shards)

    bpbench("clean", "--unused", workspace=work)
    assert curate(source, work, "--name", "twin")["fingerprint"] == fresh["fingerprint"]
    assert finished_files(work) == after
    commands = [
        ("export", "--what", "segments", "--model", "kamanditya2024", "--test-labels"),
        ("inspect", "p00/p000008/p000008-2150-12-09-09-10", "--at", 30),
    ]
    for command in commands:
        one, other = (
            bpbench_json(*command, "--dataset", "mimic3", workspace=root)
            for root in (work, tmp_path / "fresh")
        )
        assert json.dumps(one).replace(str(work), str(tmp_path / "fresh")) == json.dumps(other)


def test_evaluating_stores_a_small_table_and_gives_what_stored_segments_give(
    work, tmp_path, own_registry
):
    flags = ("evaluate", "--registry", own_registry, "--model", "linear,long")
    bare = shutil.copytree(work, tmp_path / "bare", ignore=shutil.ignore_patterns("segments"))
    assert scores(bpbench_json(*flags, workspace=bare)) == scores(
        bpbench_json(*flags, workspace=work)
    )
    for path in bare.glob("segments/*/*.h5"):
        with h5py.File(path) as file:
            assert list(file) == ["segments"]
    assert len(list(bare.glob("segments/*"))) == 2 and len(list(work.glob("segments/*"))) == 3


def test_a_large_source_is_watched_by_its_folders_and_not_listed_again(
    whole, tmp_path, monkeypatch
):
    monkeypatch.setattr(batch, "_MOST_SEGMENTS_WATCHED", 10)
    monkeypatch.setattr(listing_cache, "_FEWEST_FILES", 5)
    monkeypatch.setattr(listing_cache, "_SETTLED_NS", 0)
    source = shutil.copytree(whole, tmp_path / "source")
    first = curate(source, tmp_path)
    scanned, scan = [], os.scandir
    monkeypatch.setattr(
        listing.os, "scandir", lambda path: (scanned.append(str(path)), scan(path))[1]
    )
    monkeypatch.setattr(batch, "source_files", None)
    assert curate(source, tmp_path) == first
    assert scanned and not [path for path in scanned if "p0000" in path]

    monkeypatch.undo()
    monkeypatch.setattr(batch, "_MOST_SEGMENTS_WATCHED", 10)
    segment = next(source.glob("p00/p000003/*_0003.dat"))
    flip_byte(shutil.copy(segment, tmp_path / "new"))
    (tmp_path / "new").replace(segment)
    second = curate(source, tmp_path)
    master = next(source.glob("p00/p000004/p*0.hea"))
    master.write_text(master.read_text().replace("micu", "nicu"))
    assert (
        second["fingerprint"] != first["fingerprint"] and curate(source, tmp_path)["subjects"] == 11
    )


def test_a_dataset_stays_usable_until_its_successor_is_gathered(whole, tmp_path):
    first = curate(whole, tmp_path)["fingerprint"]
    curate(whole, tmp_path, "--sbp", "90:140", "--shard", "0/2")
    files = finished_files(tmp_path)
    bpbench("clean", "--unused", workspace=tmp_path)
    done = bpbench("status", workspace=tmp_path, process=True)
    assert first in done.stdout and "not merged yet" in done.stderr
    assert finished_files(tmp_path) == files
    second = curate(whole, tmp_path, "--sbp", "90:140")["fingerprint"]
    assert second != first and not list(tmp_path.glob("datasets/unfinished/*"))
