"""What is asked of SLURM, and what its answers mean. These need no cluster."""

import pytest

from bpbench.errors import UsageError
from bpbench.execution.slurm import follow, submit
from bpbench.execution.slurm.commands import QueueEntry
from bpbench.execution.slurm.settings import slurm_settings
from bpbench.execution.slurm.submissions import Submission
from bpbench.execution.tasks import Slurm, Task

HOPELESS = (
    "MaxMemPerLimit QOSMinGRES QOSMinCpuNotSatisfied QOSMaxCpuPerNode AssocMaxMemPerNode "
    "QOSMaxWallDurationPerJobLimit InvalidAccount InvalidQOS AccountNotAllowed QOSNotAllowed "
    "JobHoldMaxRequeue PartitionTimeLimit"
)


@pytest.mark.parametrize("reason", HOPELESS.split())
def test_a_wait_that_cannot_end_is_given_up_with_a_fix(reason):
    assert QueueEntry("1", "PENDING", reason, "cpu").never_starts


@pytest.mark.parametrize(
    ("reason", "partitions"),
    [
        ("PartitionNodeLimit", "cpu"),
        ("PartitionTimeLimit", "short,long"),
        ("QOSMaxJobsPerUserLimit", "cpu"),
        ("JobHeldAdmin", "cpu"),
    ],
)
def test_any_other_wait_goes_on_with_its_reason_on_the_screen(tmp_path, capsys, reason, partitions):
    entry, run = (
        QueueEntry("1", "PENDING", reason, partitions),
        follow._Run("work", Slurm(), tmp_path, False),
    )
    for _ in range(2):
        run._tell_reasons({("job", 0): entry})
    assert not entry.never_starts and capsys.readouterr().err.count(reason) == 1


def settings(tmp_path, text, **flags):
    (tmp_path / "p.yaml").write_text(text)
    return slurm_settings(tmp_path / "p.yaml", flags, detach=False)


def test_a_profiles_modules_options_and_gpu_type_reach_the_job_script(tmp_path, monkeypatch):
    text = "modules: [cuda/12.4, gcc]\nsbatch: {mail-type: END, --exclusive: true, nice: 5}"
    slurm = settings(tmp_path, text, gpus="a100:1")
    monkeypatch.setattr(submit.submitit.SlurmExecutor, "affinity", classmethod(lambda cls: 1))
    script = submit._executor(tmp_path, "name", slurm, 1)._make_submission_file_text("run", "id")
    lines = "--gres=gpu:a100:1", "--mail-type=END", "--exclusive\n", "--nice=5", "load cuda/12.4"
    assert all(line in script for line in lines)
    assert settings(tmp_path, "gpus: 0").gpus is None


@pytest.mark.parametrize(
    "text",
    [
        "modules: ['a; touch x']",
        'sbatch: {comment: "a\\ntouch x"}',
        "sbatch: {'a b': c}",
        "sbatch: {output: x}",
        "gpus: -1",
    ],
)
def test_a_profile_cannot_write_commands_into_a_job_script(tmp_path, text):
    with pytest.raises(UsageError):
        settings(tmp_path, text)


def test_only_trainings_ask_for_gpus_and_a_job_is_named_for_its_model(tmp_path, monkeypatch):
    sent = {}

    def fake(label, parcels, slurm, jobs_dir, isolate):
        name = submit._job_name(label, parcels, tmp_path / "1-abcd1234", isolate)
        sent[name] = slurm.gpus, slurm.partition
        return Submission(tmp_path, label, "1", "", ())

    monkeypatch.setattr(follow, "submit", fake)
    names = ("mean (subject)", "pat (subject)", "seo2022 (subject)")
    tasks = [Task(name, print, bool, gpu="seo" in name) for name in names]
    slurm = Slurm(partition="gpu", gpus="1", cpu_partition="cpu")
    follow._Run("evaluate", slurm, tmp_path, True).send(list(map(submit.wrap, tasks)))
    assert sent == {
        "bpbench-evaluate-seo2022-abcd1234": ("1", "gpu"),
        "bpbench-evaluate-pat+1-abcd1234": (None, "cpu"),
    }
