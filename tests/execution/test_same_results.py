"""However the work is divided, the files and the scores are the same."""

import shutil
import subprocess

import pytest

from bpbench.curation.recipe import load_recipe
from bpbench.curation.stage import CurationRequest, curate
from bpbench.execution.slurm.submissions import list_submissions
from bpbench.execution.tasks import Execution
from bpbench.sources.simulator import write_cohort
from bpbench.storage.workspace import Workspace
from tests.support.cli import bpbench, bpbench_json, command
from tests.support.slurm import needs_slurm
from tests.support.tasks import wait_until
from tests.support.workspaces import finished_files, stored_content


def at_once(workspace, *commands):
    lines = [command(*args, workspace=workspace) for args in commands]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    for process in [subprocess.Popen(line, **pipes) for line in lines]:
        errors = process.communicate()[1]
        assert process.returncode == 0, errors


@pytest.mark.slow
@pytest.mark.usefixtures("spawned")
def test_two_cores_give_what_one_gives(study, tmp_path):
    study.assert_repeated(tmp_path, "--jobs", 2)


@pytest.mark.slow
def test_shards_at_once_give_the_same_and_leave_only_the_gathering(study, tmp_path):
    for stage, args in study.commands.items():
        at_once(tmp_path, *([*args, "--shard", f"{i}/3", "--jobs", 1] for i in range(3)))
        files = finished_files(tmp_path)
        assert study.result(stage, tmp_path) == study.results[stage]
        assert finished_files(tmp_path) == files
    assert stored_content(tmp_path) == stored_content(study.work)


@pytest.mark.slow
def test_two_identical_commands_at_once_both_succeed(study, tmp_path):
    for args in study.commands.values():
        at_once(tmp_path, args, args)
    assert stored_content(tmp_path) == stored_content(study.work)
    assert bpbench_json("verify", workspace=tmp_path)["ok"]
    assert not list(tmp_path.rglob("*.tmp"))


@pytest.mark.slow
def test_the_next_stage_names_a_missing_shard(study, tmp_path):
    at_once(tmp_path, *([*study.commands["curate"], "--shard", f"{i}/3"] for i in (0, 2)))
    for stage in ("segment", "split", "evaluate"):
        assert "Missing: shard 1/3." in bpbench(stage, workspace=tmp_path, exit_code=1).stderr
    assert "shard 1/3" in bpbench("status", workspace=tmp_path).stdout


@pytest.mark.slow
@needs_slurm
def test_slurm_gives_the_same(study, tmp_path):
    (tmp_path / "profile.yaml").write_text("time: 1:30:00\nmem: 2G\nmax_jobs: 2\n")
    study.assert_repeated(tmp_path, "--executor", "slurm", "--profile", tmp_path / "profile.yaml")
    assert [one.label for one in list_submissions(tmp_path / "jobs")] == list(study.commands)
    logs = "".join(path.read_text() for path in tmp_path.glob("jobs/*/*.log"))
    assert "linear" in logs and "\x1b" not in logs and "\r" not in logs


@pytest.mark.slow
@needs_slurm
def test_a_detached_command_given_twice_submits_once(study, work):
    for folder in ("runs", "splits"):
        shutil.rmtree(work / folder)
    (work / "profile.yaml").write_text("max_jobs: 1\n")
    slurm = ["--executor", "slurm", "--profile", work / "profile.yaml"]
    for _ in range(2):
        bpbench(*study.commands["evaluate"], *slurm, "--detach", workspace=work)
    assert len(list_submissions(work / "jobs")) == 1
    wait_until(lambda: bpbench_json("status", workspace=work)["done"] == 4, 300)
    assert study.result("evaluate", work) == study.results["evaluate"]


def test_a_moved_workspace_works_and_redoes_nothing(study, tmp_path):
    first = tmp_path / "first"
    shutil.copytree(study.source, first / "raw/local")
    bpbench("curate", workspace=first)
    study.result("evaluate", first)
    moved = shutil.copytree(first, tmp_path / "another disk")
    shutil.rmtree(first)
    files = finished_files(moved)
    assert bpbench_json("curate", workspace=moved)["fingerprint"] == study.results["curate"]
    assert study.result("evaluate", moved) == study.results["evaluate"]
    assert finished_files(moved) == files
    assert bpbench_json("verify", workspace=moved)["ok"]


def test_a_changed_source_or_recipe_is_never_served_from_an_old_result(study, work, tmp_path):
    source = shutil.copytree(study.source, tmp_path / "source")
    curating = ["curate", "--from", source]
    assert bpbench_json(*curating, workspace=work)["fingerprint"] == study.results["curate"]

    # The same size and the same time of change, as `rsync -t` would leave it.
    write_cohort(tmp_path / "other", subjects=1, minutes=3, seed=1)
    for path in (tmp_path / "other").iterdir():
        shutil.copyfile(path, source / path.name)
        shutil.copystat(study.source / path.name, source / path.name)
    before = finished_files(work)
    changed = bpbench_json(*curating, workspace=work)["fingerprint"]
    assert len(finished_files(work).items() - before.items()) == 1
    assert study.result("evaluate", work)["linear"] != study.results["evaluate"]["linear"]

    narrower = bpbench_json(*curating, "--sbp", "90:140", workspace=work)["fingerprint"]
    assert len({study.results["curate"], changed, narrower}) == 3


def test_another_curation_version_curates_again(study, work):
    before = set(work.glob("datasets/shards/*.h5"))
    request = CurationRequest("local", "local", study.source, load_recipe("standard", version=2))
    dataset = curate(Workspace(work), request, Execution())
    assert before.isdisjoint(map(dataset.shard_path, range(len(dataset.shards))))
