import os
import subprocess

from bpbench.storage.atomic import atomic_file, host_tag
from tests.support.cli import bpbench, bpbench_json


def files(root):
    return {path.relative_to(root).as_posix() for path in root.rglob("*") if path.is_file()}


def put(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("some bytes")
    return path


def test_only_what_dead_writers_left_is_removed(work):
    ended = subprocess.Popen(["true"])
    ended.wait()
    for name in ("raw/mimic3/a.dat", "raw/mimic3/.fetch/partial/a.part", "runs/.notes.tmp"):
        put(work / name)
    put(work / "datasets/shards/.b.h5.elsewhere-1-0123abcd.tmp")
    kept = files(work)
    put(work / f"runs/.a.{host_tag()}-{ended.pid}-0123abcd.tmp/predictions.h5")
    os.utime(put(work / "raw/mimic3/.fetch/headers/.a.json.elsewhere-1-0123abcd.tmp"), (0, 0))

    assert len(bpbench_json("clean", "--dry-run", workspace=work)["removed"]) == 2
    assert len(files(work) - kept) == 2
    with atomic_file(work / "splits/live") as path:
        path.write_text("a live writer's")
        assert bpbench_json("clean", workspace=work)["bytes"] == 20
    assert files(work) == kept | {"splits/live"}


def test_unused_takes_the_old_version_of_a_dataset_and_nothing_in_use(study, work):
    assert bpbench_json("clean", "--unused", workspace=work)["removed"] == []
    old = files(work)
    bpbench(*study.commands["curate"], "--sbp", "90:160", workspace=work)
    assert bpbench_json("clean", workspace=work)["removed"] == []
    bpbench("clean", "--unused", workspace=work)
    assert old - files(work) == {n for n in old if n.startswith(("datasets/shards", "segments"))}
    assert bpbench_json("verify", workspace=work)["ok"]


def test_unused_spares_the_shards_of_a_dataset_that_is_not_gathered(study, tmp_path):
    bpbench(*study.commands["curate"], "--shard", "0/3", workspace=tmp_path)
    assert bpbench_json("clean", "--unused", workspace=tmp_path)["removed"] == []


def test_downloads_and_results_go_only_by_their_own_flags(work, tmp_path):
    theirs = {"runs/notes.txt", "datasets/mine.json", "raw/local/mine.dat", "report.html"}
    for name in (*theirs, "raw/mimic3/a.dat"):
        put(work / name)
    shared = put(tmp_path / "shared/b.dat")
    (work / "raw/vitaldb").symlink_to(shared.parent)
    bpbench("clean", "--results", workspace=work)
    assert files(work) == theirs | {"raw/mimic3/a.dat"}
    bpbench("clean", "--raw", workspace=work)
    assert files(work) == theirs
    assert shared.exists()
