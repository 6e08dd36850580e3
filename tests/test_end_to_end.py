"""The main job, through the real commands."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from bpbench.curation.blocks import signal_at
from bpbench.sources.listing import list_records
from bpbench.sources.opening import open_record
from bpbench.sources.recording import ROLES, ReadOptions
from bpbench.sources.simulator import write_cohort
from tests.support.cli import bpbench, bpbench_json
from tests.support.curating import simulated
from tests.support.mimic import pack_mimic3, simulated_recordings
from tests.support.server import serve


def real_recordings(real_data):
    """Two minutes each of ten UCI records, whose numbers lie far apart."""
    refs = list_records("uci", real_data / "uci", ReadOptions()).records[::13][:10]
    for subject, ref in enumerate(refs, 1):
        pieces = list(open_record(ref, ReadOptions()).pieces())
        yield subject, *(signal_at(pieces, role, 0, 15_000) for role in ROLES)


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


@pytest.mark.slow
def test_real_signals_are_fetched_curated_and_learnt(real_data, tmp_path):
    pack_mimic3(tmp_path / "mirror", real_recordings(real_data))
    workspace = tmp_path / "w"
    with serve(tmp_path / "mirror") as server:
        bpbench("fetch", "--db", "mimic3", "--mirror", server.url, workspace=workspace)
    assert bpbench_json("curate", "--db", "mimic3", workspace=workspace)["subjects"] >= 8
    flags = ("evaluate", "--model", "bpbench2026", "--protocol", "random")
    rows = {row["model"]: row for row in bpbench_json(*flags, workspace=workspace)}
    assert rows["bpbench2026"]["sbp"]["mae"] < 0.6 * rows["mean"]["sbp"]["mae"]

    before = stamps(workspace)
    assert {row["model"]: row for row in bpbench_json(*flags, workspace=workspace)} == rows
    assert stamps(workspace) == before
    record = next((workspace / "raw" / "mimic3").glob("p*/p*/p*[0-9].hea"))
    estimates = bpbench_json("predict", record, "--model", "bpbench2026", workspace=workspace)
    assert sum(row["sbp"] is not None and 50 < row["sbp"] < 230 for row in estimates) > 30


@pytest.mark.slow
def test_run_fetches_and_gives_the_same_scores_in_two_workspaces(tmp_path):
    pack_mimic3(tmp_path / "mirror", simulated_recordings(6, 1))
    with serve(tmp_path / "mirror") as server:
        flags = ("run", "--db", "mimic3", "--mirror", server.url, "--model", "pat")
        boards = [bpbench_json(*flags, workspace=tmp_path / name) for name in "ab"]
    first, second = ([(row["model"], row["split"], row["sbp"]) for row in rows] for rows in boards)
    assert first == second and {"mean", "pat"} <= {model for model, *_ in first}


@pytest.mark.slow
def test_the_demo_is_labelled_simulated_and_stays_out_of_the_way(tmp_path):
    done = bpbench("demo", "--model", "pat", workspace=tmp_path)
    assert "simulated" in done.stdout.lower() and "pat" in done.stdout
    assert all(reason in done.stderr for reason in ("flush", "flat_ppg", "ppg_motion"))
    assert "protocol subject" in done.stdout and "protocol calibrated" in done.stdout
    *_, page, _, _, command = map(str.strip, done.stdout.splitlines())
    assert re.search("after calibration.*ISO 81060-3", Path(page).read_text("utf-8"), re.S)
    assert "bpbench2026" in bpbench(*shlex.split(command)[1:], "--dry-run").stdout

    write_cohort(tmp_path / "own", 3, 1)
    bpbench("curate", "--from", tmp_path / "own", workspace=tmp_path)
    assert bpbench_json("split", workspace=tmp_path)["dataset"] == "local"


@pytest.mark.parametrize("flags", [["--model", "kamanditya2023"], ["--protocol", "subjects"]])
def test_run_refuses_a_wrong_flag_before_it_curates(tmp_path, flags):
    done = bpbench("run", "--from", tmp_path, *flags, workspace=tmp_path / "w", exit_code=2)
    assert "Did you mean" in done.stderr and not (tmp_path / "w").exists()


@pytest.mark.parametrize(
    ("flags", "words"),
    [(["--db", "MIMIC-III"], "'mimic3'"), (["--db", "mimic-iv"], "'mimic4'"), (["d"], "--from d")],
)
def test_a_natural_mistake_gets_the_right_hint(tmp_path, flags, words):
    assert words in bpbench("curate", *flags, workspace=tmp_path, exit_code=2).stderr


def test_a_rate_that_the_time_column_contradicts_is_named(tmp_path):
    signals = simulated(1, 1)
    rows = np.column_stack([np.arange(7500) / 125, *(signals[role] for role in ROLES)])
    np.savetxt(tmp_path / "r.csv", rows, "%.4f", ",", header="time,ecg,ppg,abp", comments="")
    done = bpbench("curate", "--from", tmp_path / "r.csv", "--fs", 333, workspace=tmp_path / "w")
    assert "gives 125 Hz, so the stated 333 Hz" in done.stderr
    assert "1 record, 1 subject" in done.stdout


def test_help_loads_no_heavy_library():
    code = "import sys, bpbench.cli.main as m; m.build_app(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "bpbench.cli.evaluate" in loaded
    assert not {"numpy", "numba", "keras", "h5py", "scipy", "pydantic"} & set(loaded.split())
