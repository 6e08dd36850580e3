import csv
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.support.cli import bpbench_json
from tests.support.slurm import needs_slurm
from tests.support.tasks import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.delenv("BPBENCH_WORKSPACE", raising=False)
    return lambda *line: subprocess.check_output(line, cwd=tmp_path, text=True, timeout=600).strip()


def assert_same_board(study, folder, board):
    (dataset,) = bpbench_json("status", workspace=folder / "bpbench-work")["datasets"]
    assert dataset["fingerprint"] == study.results["curate"]
    rows = csv.DictReader((folder / board).read_text(encoding="utf-8-sig").splitlines())
    found = {row["model"]: float(row["sbp_mae"]) for row in rows}
    assert found["pat"] == pytest.approx(study.results["evaluate"]["pat"]["sbp"]["mae"], abs=0.01)


@needs_slurm
def test_the_sbatch_example_ends_in_a_leaderboard(study, tmp_path, run, monkeypatch):
    monkeypatch.setenv("MODEL", "pat")
    scripts, source = ROOT / "examples/slurm", ["--from", study.source]
    array = run("sbatch", "--parsable", scripts / "curate.sbatch", *source)
    run("sbatch", "--wait", f"--dependency=afterok:{array}", scripts / "evaluate.sbatch", *source)
    assert "Shard 3/4 is done" in (tmp_path / f"curate-{array}_3.log").read_text()
    assert_same_board(study, tmp_path, "leaderboard.csv")


@pytest.mark.skipif(not find_spec("snakemake"), reason="snakemake is not installed")
def test_the_snakemake_example_ends_in_a_leaderboard(study, tmp_path, run):
    config = ["--config", f"source={study.source}", "shards=2", "models=mean,pat"]
    run("snakemake", "--snakefile", ROOT / "examples/snakemake/Snakefile", "--cores", "2", *config)
    assert_same_board(study, tmp_path, "results/leaderboard.csv")
