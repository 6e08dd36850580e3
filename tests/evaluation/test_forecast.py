import pytest

from bpbench.evaluation.forecast import Forecast, slurm_time
from tests.support.cli import bpbench, bpbench_json
from tests.support.workspaces import stored_content


@pytest.mark.slow
@pytest.mark.usefixtures("spawned")
def test_a_dry_run_stores_nothing_and_counts_only_what_is_left(work, own_registry):
    flags = ["evaluate", "--registry", own_registry, "--protocol", "calibrated", "--folds", 2]
    bpbench(*flags, "--model", "poon2005", "--budget", "quick", workspace=work)
    before, models = stored_content(work), "poon2005,linear,bpbench2026-calibrated,kachuee2017"
    found = bpbench_json(
        *flags, "--model", models, "--budget", "quick", "--dry-run", workspace=work
    )
    assert stored_content(work) == before
    done, *timed, unknown = found
    assert (done["model"], done["jobs"], done["estimated_s"]) == ("poon2005", 0, 0)
    assert (unknown["model"], unknown["jobs"], unknown["estimated_s"]) == ("linear", 2, None)
    for each in timed:
        assert each["estimated_s"] == pytest.approx(2 * each["job_s"]) and each["job_s"] > 0
        assert each["examples"] > 100 and each["memory_bytes"] > 1e8


def test_the_slurm_limit_is_twice_the_longest_job_and_five_minutes():
    assert slurm_time([Forecast("a", job_s=60), Forecast("b", job_s=3000)]) == "1:45:00"
    assert slurm_time([Forecast("a", job_s=None)]) is None
