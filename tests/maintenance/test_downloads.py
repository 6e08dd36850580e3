"""What `clean` and `remove` do to fetched and streamed downloads."""

import os
import random
import shutil
import zipfile
from pathlib import Path
from unittest import mock

import pytest

from bpbench.curation import streaming
from bpbench.errors import BpbenchError
from bpbench.storage.atomic import host_tag
from bpbench.storage.checksummed import read_json, write_json
from tests.support.cli import bpbench, bpbench_json
from tests.support.mimic import pack_mimic3, simulated_recordings
from tests.support.mirrors import MIRRORS, fetch_from, held
from tests.support.server import Fault, serve

SUBJECTS = 4


@pytest.fixture(scope="module")
def mirror(tmp_path_factory):
    root = tmp_path_factory.mktemp("mirror")
    pack_mimic3(root, simulated_recordings(SUBJECTS, 1), segment_s=30)
    return root


@pytest.fixture
def server(mirror):
    with serve(mirror) as server:
        yield server


@pytest.fixture
def work(tmp_path):
    return tmp_path / "work"


def contents(root):
    return {path: path.read_bytes() for path in root.rglob("*") if path.is_file()}


def stream(server, work, subjects=SUBJECTS, exit_code=0):
    flags = ("--db", "mimic3", "--subjects", subjects, "--mirror", server.url, "--json")
    command = ("curate", *flags, "--fetch", "--discard-raw")
    return bpbench(*command, workspace=work, exit_code=exit_code).stdout


def interrupt_stream(server, work):
    """Stop a stream of all subjects just before it makes its dataset."""
    with mock.patch.object(streaming, "finish", side_effect=BpbenchError("interrupted")):
        stream(server, work, exit_code=1)


@pytest.mark.parametrize("db", MIRRORS)
def test_raw_removes_all_that_was_fetched(tmp_path, work, db):
    MIRRORS[db](tmp_path / "server")
    with serve(tmp_path / "server") as server:
        fetch_from(server, work, db, max_hours=0.005)
        fetch_from(server, work, db)
    assert bpbench_json("clean", "--raw", workspace=work)["kept"] == []
    assert not list(work.glob("raw/*"))


def test_raw_keeps_a_users_archive_and_removes_what_was_unpacked_from_it(server, work):
    MIRRORS["uci"](work / "raw/uci")
    with zipfile.ZipFile(work / "raw/uci/data.zip") as archive:
        archive.extract("Part_1.mat", work / "raw/uci")
    before = contents(work)
    assert "Kept raw/uci: bpbench has no" in bpbench("clean", "--raw", workspace=work).stdout
    fetch_from(server, work, "uci")
    assert "raw/uci/Part_2.mat" in bpbench_json("clean", "--raw", workspace=work)["removed"]
    assert contents(work) == before


def test_a_repeated_name_in_a_fetched_archive_is_reported(server, work):
    MIRRORS["uci"](work / "raw/uci")
    with zipfile.ZipFile(work / "raw/uci/data.zip", "a") as archive:
        archive.writestr("backup/Part_1.mat", "another")
    done = bpbench("fetch", "--db", "uci", "--mirror", server.url, workspace=work)
    assert "second file named Part_1.mat" in done.stderr


def test_raw_keeps_a_users_copy_that_fetch_checked(mirror, server, work):
    shutil.copytree(mirror / "p00/p000002", work / "raw/mimic3/p00/p000002")
    before = contents(work)
    for _ in range(2):
        fetch_from(server, work)
    bpbench("clean", "--raw", workspace=work)
    assert contents(work) == before


def test_raw_keeps_a_users_older_copy_that_has_a_receipt_of_format_2(mirror, server, work):
    shutil.copytree(mirror / "p00/p000002", work / "raw/mimic3/p00/p000002")
    before = contents(work)
    for path in before:
        os.utime(path, (0, 0))
    fetch_from(server, work)
    for path in work.glob("raw/*/.fetch/receipts/*"):
        note = read_json(path)
        for receipt in note["entries"].values():
            del receipt["supplied"]
        write_json(path, "fetch-receipts", note)
    bpbench("clean", "--raw", workspace=work)
    assert contents(work) == before


def test_raw_keeps_files_that_were_edited_added_or_copied(server, work):
    fetch_from(server, work)
    shutil.copytree(work / "raw/mimic3", work / "raw/backup")
    theirs, edited = contents(work / "raw/backup"), min(work.glob("raw/mimic3/**/*.hea"))
    for path in (edited, edited.with_name("notes.dat"), work / "raw/mimic3/.fetch/notes.txt"):
        path.write_bytes(theirs.setdefault(path, b"mine"))
    assert "it has changed" in bpbench("clean", "--raw", workspace=work).stdout
    assert contents(work) == theirs
    assert bpbench_json("verify", workspace=work)["ok"]


def test_fetch_moves_an_edited_file_aside_and_does_not_overwrite_it(server, work):
    fetch_from(server, work)
    before = held(work)
    min(work.rglob("*.hea")).write_bytes(b"mine")
    fetch_from(server, work)
    assert held(work) == before
    bpbench("clean", "--raw", workspace=work)
    assert list(contents(work).values()) == [b"mine"]


@pytest.mark.parametrize("linked", ["raw", "raw/*", "raw/*/p00", "raw/*/.fetch", "raw/**/*.dat"])
def test_raw_removes_nothing_through_a_link(server, tmp_path, work, linked):
    fetch_from(server, work)
    link, outside = min(work.glob(linked)), tmp_path / "outside"
    outside.mkdir()
    link.symlink_to(link.rename(outside / "moved"))
    before = contents(outside)
    assert "symbolic link" in bpbench("clean", "--raw", workspace=work).stdout
    assert contents(outside) == before and link.is_symlink()


def test_a_partial_download_is_listed_and_removed_only_once_its_writer_has_ended(server, work):
    fetch_from(server, work)
    live, dead = (
        work / f"raw/mimic3/.fetch/partial/{'a' * 16}.0.{host_tag()}-{pid}-0123abcd.part"
        for pid in (os.getppid(), 999_999_999)
    )
    for path in (live, dead):
        path.write_bytes(b"start")
    assert "2 partly downloaded files" in bpbench("list", workspace=work).stdout
    bpbench("clean", "--raw", workspace=work)
    assert list(contents(work)) == [live]


@pytest.mark.parametrize("is_format_2", [False, True])
def test_an_interrupted_stream_outlives_every_removal_and_resumes(server, work, is_format_2):
    stream(server, work, subjects=2)
    interrupt_stream(server, work)
    for path in work.glob("datasets/streams/*/*.json") if is_format_2 else ():
        note = read_json(path)
        write_json(
            path, "stream", {key: note[key] for key in note.keys() - {"dataset", "gathered"}}
        )
    before = contents(work / "datasets/shards")
    assert "only copy" in bpbench("remove", "--dataset", "mimic3", workspace=work).stdout
    for flag in ("--unused", "--raw", "--results"):
        bpbench("clean", flag, workspace=work)
    assert contents(work / "datasets/shards") == before
    assert f"has curated {SUBJECTS} subjects" in bpbench("status", workspace=work).stdout
    server.requests.clear()
    stream(server, work)
    assert not server.requested("*.dat")
    assert bpbench_json("list", workspace=work)["unfinished"] == []
    bpbench("remove", "--dataset", "mimic3", workspace=work)
    assert not contents(work / "datasets")


def test_a_stream_survives_a_clean_between_a_shard_and_its_note(server, work, monkeypatch):
    run_batches, removed = streaming.run_batches, []

    def run_and_clean(*arguments):
        outcome = run_batches(*arguments)
        removed.extend(bpbench_json("clean", "--unused", "--raw", workspace=work)["removed"])
        return outcome

    monkeypatch.setattr(streaming, "run_batches", run_and_clean)
    stream(server, work, subjects=2)
    assert not [name for name in removed if name.startswith("datasets")]


def test_an_unfinished_stream_is_removed_by_its_id_unless_it_is_running(server, work):
    stream(server, work, subjects=2)
    before = contents(work / "datasets/shards")
    interrupt_stream(server, work)
    (download,) = bpbench_json("list", workspace=work)["unfinished"]
    command = ("remove", "--download", download["name"])
    live = work / "raw/.streaming" / download["name"] / ".files.elsewhere-1-0123abcd.tmp"
    live.mkdir(parents=True)
    assert "still running" in bpbench(*command, workspace=work, exit_code=1).stderr
    assert bpbench_json("clean", "--raw", workspace=work)["removed"] == []
    live.rmdir()
    bpbench(*command, workspace=work)
    assert contents(work / "datasets/shards") == before
    assert bpbench_json("list", workspace=work)["unfinished"] == []


def test_unused_removes_the_notes_of_a_replaced_streamed_dataset(server, work):
    stream(server, work)
    stream(server, work, subjects=2)
    bpbench("clean", "--unused", workspace=work)
    assert len(list(work.glob("datasets/streams/*/*"))) == len(list(work.rglob("*.h5"))) == 2


@pytest.mark.parametrize("extension", ["dat", "hea"])
def test_a_stream_asks_again_for_a_missing_file_and_for_no_other(
    mirror, server, tmp_path, work, extension
):
    expected = stream(server, tmp_path / "unbroken")
    missing = f"p00/p000002/{min(mirror.glob('p00/p000002/*_0003.dat')).stem}.{extension}"
    server.faults.append(Fault("status", missing, status=404))
    assert "404" in stream(server, work)
    server.requests.clear()
    assert "404" in stream(server, work)
    asked = {request.path for request in server.requested("p00/*")}
    assert asked == {missing, missing.replace(".dat", ".hea")}
    server.faults.clear()
    assert stream(server, work) == expected
    server.requests.clear()
    assert stream(server, work) == expected and not server.requested("p00/*")


class User:
    """Runs random commands, and puts files of their own into the workspace."""

    def __init__(self, seed, server, work):
        self.random, self.server, self.work = random.Random(seed), server, work
        self.files = {}
        self.unfinished_shards = {}

    def run(self, *words):
        return bpbench_json(*words, workspace=self.work)

    def fetch(self):
        fetch_from(self.server, self.work, subjects=self.random.randint(1, SUBJECTS))

    def curate(self):
        self.fetch()
        self.run("curate", "--db", "mimic3", "--name", "plain", "--sbp", "50:220")

    def stream(self):
        stream(self.server, self.work)
        self.unfinished_shards = {}

    def interrupt(self):
        before = set(self.work.glob("datasets/shards/*-*.h5"))
        interrupt_stream(self.server, self.work)
        for path in set(self.work.glob("datasets/shards/*-*.h5")) - before:
            self.unfinished_shards[path] = path.read_bytes()

    def evaluate(self):
        for dataset in self.run("list")["datasets"][:1]:
            flags = ("--dataset", dataset["name"], "--protocol", "random")
            self.run("evaluate", "--model", "mean", *flags)

    def remove(self):
        listed = self.run("list")
        choices = [("--dataset", dataset["name"]) for dataset in listed["datasets"]]
        for run in listed["runs"][:1]:
            choices += [("--run", run["fingerprint"]), ("--model", run["model"])]
        if choices:
            self.run("remove", *self.random.choice(choices))

    def clean(self):
        self.run("clean", *self.random.sample(["--unused", "--raw", "--segments", "--results"], 2))

    def put_file(self):
        folders = sorted(filter(Path.is_dir, self.work.rglob("*")))
        folders = [self.work, *(path for path in folders if ".tmp" not in str(path))]
        for folder in self.random.choices(folders, k=3):
            path = folder / self.random.choice(["notes.md", "mine.h5", "data.zip"])
            path.write_bytes(self.files.setdefault(path, self.random.randbytes(8)))


@pytest.mark.parametrize("seed", range(3))
def test_any_sequence_of_commands_keeps_the_users_files_and_a_sound_workspace(server, work, seed):
    work.mkdir()
    user = User(seed, server, work)
    steps = ["fetch", "curate", "stream", "interrupt", *["evaluate", "remove", "clean"] * 2]
    for step in ["curate", *user.random.sample(steps, len(steps))]:
        getattr(user, step)()
        assert (user.files | user.unfinished_shards).items() <= contents(work).items(), step
        user.put_file()
        assert user.run("verify")["ok"], step
