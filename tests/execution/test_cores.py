import os

import pytest

from bpbench.execution.cores import allowed_cores, cgroup_quotas, limit_threads
from tests.support.tasks import start_program


@pytest.mark.parametrize(
    "name", ["SLURM_CPUS_PER_TASK", "NCPUS", "PBS_NUM_PPN", "NSLOTS", "LSB_DJOB_NUMPROC"]
)
def test_the_scheduler_s_allocation_limits_the_cores(name, monkeypatch):
    monkeypatch.setenv(name, "1")
    assert allowed_cores() == 1


@pytest.mark.parametrize(
    ("groups", "files", "quotas"),
    [
        ("0::/job/step", {"job/step/cpu.max": "max 100000", "job/cpu.max": "250000 100000"}, [2]),
        ("0::/", {"cpu.max": "50000 100000"}, [1]),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}, [4]),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, []),
    ],
)
def test_control_group_quotas_are_read(tmp_path, groups, files, quotas):
    tree = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (tree | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert list(cgroup_quotas(tmp_path)) == quotas


def test_a_user_s_lower_cap_stays_and_a_higher_one_falls(monkeypatch):
    monkeypatch.setattr(os, "environ", {"MKL_NUM_THREADS": "2", "NUMBA_NUM_THREADS": "64"})
    limit_threads(4)
    assert (os.environ["MKL_NUM_THREADS"], os.environ["NUMBA_NUM_THREADS"]) == ("2", "4")


def test_blas_and_numba_stay_inside_a_one_core_job(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    program = start_program(
        "import numba, threadpoolctl\n"
        "pools = [pool['num_threads'] for pool in threadpoolctl.threadpool_info()]\n"
        "print(max(numba.config.NUMBA_NUM_THREADS, *pools, 0))"
    )
    assert program.communicate()[0] == "1\n"
