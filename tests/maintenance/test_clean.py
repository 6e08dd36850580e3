import os
import shutil
import subprocess
from pathlib import Path

import pytest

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


def test_the_folder_of_an_array_that_was_never_sent_is_removed_whole(tmp_path):
    folder = tmp_path / "jobs/20200101-000000-0123abcd"
    for name in ("0.log", "0.events", "7_0_submitted.pkl", "7_0_0_result.pkl", "7_submission.sh"):
        put(folder / name)
    (folder / f".submission_file_{'a' * 32}.sh").symlink_to(folder / "7_submission.sh")
    for path in (*folder.iterdir(), folder):
        os.utime(path, (0, 0), follow_symlinks=False)
    assert bpbench_json("clean", workspace=tmp_path)["removed"] == [f"jobs/{folder.name}"]


def put_users_files(work):
    """Put a file in every folder, under names that resemble bpbench's own."""
    folders = [work, *filter(Path.is_dir, work.rglob("*"))]
    paths = [folder / name for folder in folders for name in ("mine.json", "mine.h5")]
    for path in paths:
        path.write_text("{}")
    return {path.relative_to(work).as_posix() for path in paths}


def test_results_are_removed_from_around_a_users_files(work):
    theirs = put_users_files(work)
    assert bpbench_json("verify", workspace=work)["ok"]
    assert len(bpbench_json("list", workspace=work)["datasets"]) == 1
    assert bpbench_json("clean", "--unused", workspace=work)["removed"] == []
    assert "no receipt" in bpbench("clean", "--results", workspace=work).stdout
    assert files(work) == theirs
    assert bpbench_json("verify", workspace=work)["ok"]


def test_a_removed_run_is_made_again_beside_a_users_file(study, work):
    runs = {run["fingerprint"] for run in bpbench_json("list", workspace=work)["runs"]}
    notes = put(work / "runs" / min(runs) / "model/notes.txt")
    bpbench("remove", "--run", min(runs), workspace=work)
    assert files(notes.parents[1]) == {"model/notes.txt"}
    bpbench(*study.commands["evaluate"], workspace=work)
    assert {run["fingerprint"] for run in bpbench_json("list", workspace=work)["runs"]} == runs
    assert notes.exists() and bpbench_json("verify", workspace=work)["ok"]


def test_a_users_file_in_a_damaged_run_outlives_the_repair(study, work):
    run = min(work.glob("runs/*"))
    put(run / "notes.txt")
    (run / "run.json").write_text("")
    bpbench("verify", workspace=work, exit_code=1)
    bpbench(*study.commands["evaluate"], workspace=work)
    bpbench("clean", workspace=work)
    assert [Path(name).name for name in files(work / "damaged")] == ["notes.txt"]


def move_behind_link(path, outside):
    path.rename(outside)
    path.symlink_to(outside)


@pytest.mark.parametrize(
    "linked", ["datasets", "datasets/shards", "segments", "segments/*", "splits", "runs", "runs/*"]
)
def test_nothing_is_removed_through_a_link(work, tmp_path, linked):
    link, outside = min(work.glob(linked)), tmp_path / "outside"
    move_behind_link(link, outside)
    os.utime(put(outside / ".a.elsewhere-1-0123abcd.tmp"), (0, 0))
    before = files(outside)
    bpbench("remove", "--dataset", "local", workspace=work, exit_code=2 * (linked == "datasets"))
    kept = bpbench_json("clean", "--results", "--unused", "--raw", workspace=work)["kept"]
    assert files(outside) == before
    assert [each["path"] for each in kept] == [link.relative_to(work).as_posix()]


def test_a_linked_manifest_keeps_its_shards(work, tmp_path):
    move_behind_link(work / "datasets/local.json", tmp_path / "local.json")
    bpbench("clean", "--results", workspace=work)
    assert bpbench_json("verify", workspace=work)["checked"] > 1


def test_a_workspace_that_is_itself_a_link_is_cleaned(work, tmp_path):
    (tmp_path / "link").symlink_to(work)
    bpbench("clean", "--results", workspace=tmp_path / "link")
    assert not files(work)


def test_two_workspaces_that_share_a_shard_folder_keep_each_others_shards(study, work, tmp_path):
    other = tmp_path / "other"
    (other / "datasets").mkdir(parents=True)
    (other / "datasets/shards").symlink_to(work / "datasets/shards")
    bpbench(*study.commands["curate"], "--sbp", "90:160", workspace=other)
    for each in (work, other):
        assert bpbench_json("clean", "--unused", workspace=each)["removed"] == []
    assert str(other) in bpbench("clean", "--results", workspace=work).stdout
    assert bpbench_json("verify", workspace=other)["ok"]
    (other / "datasets/shards").unlink()
    bpbench("clean", "--unused", workspace=work)
    assert not list(work.rglob("*.h5"))


def test_a_damaged_file_behind_a_link_is_left_for_the_user_to_remove(work, tmp_path):
    move_behind_link(work / "splits", tmp_path / "outside")
    min(work.glob("splits/*")).write_text("")
    problems = bpbench_json("verify", workspace=work, exit_code=1)["problems"]
    assert problems[0]["fix"].startswith("Remove splits/")
    assert not (work / "damaged.json").exists()


def test_an_unpacked_file_that_was_edited_or_added_is_kept(study, tmp_path):
    archive, work = shutil.make_archive(tmp_path / "ward", "zip", study.source), tmp_path / "work"
    expected = bpbench_json("curate", "--from", archive, workspace=work)
    edited = min(work.rglob("*.hea"))
    edited.write_text(edited.read_text() + "# checked\n")
    added = put(edited.with_name("notes.md"))
    bpbench("clean", "--unused", workspace=work)
    assert set(filter(Path.is_file, work.glob("raw/**/*"))) == {edited, added}
    again = bpbench_json("curate", "--from", archive, workspace=work)
    assert again["records"] == expected["records"] and "# checked" in edited.read_text()
