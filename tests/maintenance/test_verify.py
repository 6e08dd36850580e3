import json
import shutil

import h5py
import pytest

from bpbench.maintenance.verify import verify
from bpbench.storage.workspace import Workspace
from tests.support.cli import bpbench, bpbench_json
from tests.support.mimic import pack_mimic3, simulated_recordings
from tests.support.server import serve
from tests.support.workspaces import finished_files, stored_content


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def problems(workspace, exit_code=1):
    found = bpbench_json("verify", workspace=workspace, exit_code=exit_code)["problems"]
    return {problem["file"]: problem for problem in found}


def test_a_flipped_bit_is_found_in_every_stored_file(work):
    files = [path for path in work.rglob("*") if path.is_file()]
    assert verify(Workspace(work)).checked == len(files)
    for path in files:
        flip(path)
        assert [problem.file for problem in verify(Workspace(work)).problems] == [path]
        flip(path)


@pytest.mark.parametrize(
    ("stage", "patterns"),
    [
        ("curate", ["datasets/shards/*.h5"]),
        ("curate", ["datasets/*.json", "datasets/shards/*.json"]),
        ("segment", ["segments/*/*.h5", "segments/*/*.json"]),
        ("evaluate", ["splits/*", "runs/*/model/weights.json"]),
        ("evaluate", ["runs/*/run.json"]),
    ],
)
def test_the_rerun_that_verify_asks_for_mends_the_damage(study, work, stage, patterns):
    damaged = [min(work.glob(pattern)) for pattern in patterns]
    for path in damaged:
        flip(path)
    found = problems(work)
    assert set(found) == {path.relative_to(work).as_posix() for path in damaged}
    assert all(f"`bpbench {stage}`" in problem["fix"] for problem in found.values())

    before = finished_files(work)
    assert study.result(stage, work) == study.results[stage]
    assert len(finished_files(work).items() - before.items()) <= 1
    assert problems(work, exit_code=0) == {}
    assert stored_content(work) == stored_content(study.work)


def test_missing_files_are_named_and_made_again(study, work):
    for pattern in ("datasets/shards/*.h5", "segments/*/*.h5", "runs/*/predictions.h5"):
        min(work.glob(pattern)).unlink()
    assert [problem["problem"] for problem in problems(work).values()] == ["is missing."] * 3
    study.assert_repeated(work)
    assert problems(work, exit_code=0) == {}


def test_a_file_put_right_after_verify_is_left_alone(study, work):
    shard = min(work.glob("datasets/shards/*.h5"))
    flip(shard)
    problems(work)
    flip(shard)
    study.result("curate", work)
    assert not (work / "damaged").exists()


def test_a_damaged_download_is_mended_by_the_command_given(tmp_path):
    pack_mimic3(tmp_path / "mirror", simulated_recordings(1, 2))
    work = tmp_path / "work"
    with serve(tmp_path / "mirror") as server:
        bpbench("fetch", "--db", "mimic3", "--all", "--mirror", server.url, workspace=work)
        flip(max(work.rglob("*.dat")))
        (problem,) = problems(work).values()
        assert server.url in problem["fix"]
        bpbench(*problem["fix"].removeprefix("Run: bpbench ").split())
    assert problems(work, exit_code=0) == {}


def test_files_of_a_newer_format_are_refused_by_name_and_never_replaced(study, work):
    shard, manifest = min(work.glob("segments/*/*.h5")), work / "datasets/local.json"
    with h5py.File(shard, "r+") as file:
        file.attrs["format_version"] = 99
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 99}))
    found = problems(work, exit_code=2)
    assert {work / name for name in found} == {shard, manifest}
    assert all("format version 99" in problem["problem"] for problem in found.values())
    for args in study.commands.values():
        errors = bpbench(*args, workspace=work, exit_code=2).stderr
        assert "local.json has format version 99" in errors


def test_what_reproduce_stored_is_checked_too(study, tmp_path):
    shutil.copytree(study.work, tmp_path / "reproduce")
    flip(min(tmp_path.glob("reproduce/runs/*/predictions.h5")))
    (problem,) = problems(tmp_path).values()
    assert "`bpbench reproduce`" in problem["fix"]


def test_a_mistyped_workspace_does_not_pass(tmp_path):
    assert "no workspace" in bpbench("verify", workspace=tmp_path / "x", exit_code=2).stderr
