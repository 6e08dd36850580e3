"""Choosing GPUs, with faked devices."""

import os
import sys
import time
from functools import partial

import pytest

from bpbench.evaluation import stage
from bpbench.evaluation.provenance import unreported_device
from bpbench.execution.run import run_tasks
from bpbench.execution.tasks import Execution, Task
from bpbench.models.neural import devices
from bpbench.models.neural.devices import VISIBLE, Gpu, usable_gpus
from tests.support.cli import bpbench_json

PCI = "sys/bus/pci/devices/0000:01:00.0"


@pytest.fixture
def cards(monkeypatch):
    """The names that the backend gives. There is a card in /dev whatever they are."""
    names = []
    for variable in (VISIBLE, "SLURM_JOB_ID"):
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.setattr(devices, "_has_card", lambda: True)
    monkeypatch.setattr(devices, "_ask_backend", lambda backend: names)
    devices._find.cache_clear()
    yield names
    devices._find.cache_clear()


@pytest.mark.parametrize(
    ("environ", "ids"),
    [
        ({}, ["0", "1"]),
        ({VISIBLE: "3, GPU-ab12"}, ["3", "GPU-ab12"]),
        ({VISIBLE: ""}, []),
        ({VISIBLE: "NoDevFiles"}, []),
        ({"SLURM_JOB_ID": "7"}, []),
        ({"SLURM_JOB_ID": "7", VISIBLE: "1,2"}, ["1", "2"]),
    ],
)
def test_only_the_gpus_that_a_job_was_given_are_used(cards, monkeypatch, environ, ids):
    cards += ["A100", "A100"]
    for name, value in environ.items():
        monkeypatch.setenv(name, value)
    assert usable_gpus() == tuple(Gpu(each, "A100") for each in ids)


@pytest.mark.parametrize(
    ("files", "has_card"),
    [
        ({"dev/null": ""}, False),
        ({"dev/nvidia0": ""}, True),
        ({"proc/driver/nvidia/gpus/0000:01:00.0/information": ""}, True),
        ({f"{PCI}/vendor": "0x10de\n", f"{PCI}/class": "0x030200\n"}, True),
        ({f"{PCI}/vendor": "0x10de\n", f"{PCI}/class": "0x040300\n"}, False),
        ({f"{PCI}/vendor": "0x8086\n", f"{PCI}/class": "0x030000\n"}, False),
    ],
)
def test_a_card_is_found_before_its_device_file_exists(tmp_path, files, has_card):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert devices._has_card(tmp_path) == has_card


def test_a_card_without_cuda_is_said_once_with_the_fix(cards, capsys):
    assert not usable_gpus() and not usable_gpus()
    assert capsys.readouterr().err.count("pip install 'bpbench[gpu]'") == 1


@pytest.mark.slow
@pytest.mark.skipif(devices._has_card(), reason="this machine has a GPU")
@pytest.mark.parametrize("backend", ["tensorflow", "jax"])
def test_the_question_to_each_backend_runs(backend, monkeypatch):
    monkeypatch.setitem(devices._ASK, backend, devices._ASK[backend] + "; names += ['asked']")
    assert devices._ask_backend(backend) == ["asked"]


def hold(folder):
    """Fails if another task holds the same GPU."""
    (folder / os.environ[VISIBLE]).touch(exist_ok=False)
    time.sleep(0.1)
    (folder / os.environ[VISIBLE]).rename(folder / f"used-{os.environ[VISIBLE]}-{os.getpid()}")


def test_each_gpu_runs_one_training_at_a_time(tmp_path):
    tasks = [Task(str(n), partial(hold, tmp_path), lambda: False) for n in range(4)]
    execution = Execution(jobs=4, slots=({VISIBLE: "a"}, {VISIBLE: "b"}))
    assert not run_tasks("train", tasks, execution, tmp_path / "jobs", isolate=True).failed
    assert {path.name[:6] for path in tmp_path.glob("used-*")} == {"used-a", "used-b"}


def test_baselines_and_trees_get_no_gpu_and_a_run_records_its_device(
    work, cards, monkeypatch, own_registry
):
    cards += ["A100"]
    # Another test of this process may have loaded TensorFlow, as no real worker would have.
    monkeypatch.setattr("bpbench.evaluation.provenance._GPU_LIBRARIES", {"torch"})
    seen = {}

    def here(label, tasks, execution, jobs_dir, isolate):
        seen.update({task.name.split()[0]: (task.gpu, execution.slots) for task in tasks})
        return run_tasks(
            label, [t for t in tasks if "kachuee" not in t.name], Execution(), jobs_dir
        )

    monkeypatch.setattr(stage, "run_tasks", here)
    flags = ("--registry", own_registry, "--model", "linear,kachuee2017")
    rows = bpbench_json("evaluate", *flags, workspace=work)
    assert seen["linear"] == (True, ({VISIBLE: "0"},))
    assert seen["mean"] == seen["kachuee2017"] == (False, ())
    used = {row["model"]: row["runs"][0]["device"] for row in rows}
    assert (used["linear"], used["mean"]) == ("CPU", "CPU")


def test_a_gpu_is_recorded_only_for_a_model_that_reports_one(cards, monkeypatch):
    cards += ["A100"]
    monkeypatch.setitem(sys.modules, "torch", object())
    assert (unreported_device(True), unreported_device(False)) == ("not reported", "CPU")
