"""Flags, a suite file and Python keywords describe the same experiments."""

import inspect
import json
import os
import subprocess
from dataclasses import dataclass, field, fields

import pytest
from pydantic import create_model

import bpbench as api
from bpbench.cli.source_options import FetchFlags, SourceFlags
from bpbench.cli.split_options import SplitFlags
from bpbench.cli.training_options import TrainingFlags
from bpbench.models.registry import Entry, load_registry
from bpbench.splitting.protocols import SplitSettings
from bpbench.storage.fingerprint import identity_fields
from bpbench.storage.runs import list_runs
from bpbench.storage.workspace import Workspace
from tests.support import own_models
from tests.support.cli import bpbench, bpbench_json, command
from tests.support.mimic import pack_mimic3, simulated_recordings
from tests.support.mirrors import MIRRORS
from tests.support.server import serve
from tests.support.slurm import needs_slurm
from tests.support.suites import write_suite

RECORDS = [f"sim00{n}" for n in range(1, 8)]
CALIBRATION = {"calibration_s": 20, "cuff_error": 3, "calibration_gap_s": 10, "recalibrate_min": 2}


def write_who(path, *subjects):
    rows = (f"{record},{subject}\n" for record, subject in zip(RECORDS, subjects, strict=True))
    path.write_text("record,subject\n" + "".join(rows))
    return path


def as_flags(keywords):
    names = {"models": "model", "train_seeds": "train_seed"}
    return [
        word
        for name, value in keywords.items()
        for word in ("--" + names.get(name, name).replace("_", "-"), value)
    ]


def stored(workspace, protocol):
    """The fingerprints behind each model's run."""
    return {
        run.model: {
            "data": run.dataset.fingerprint,
            "training": run.training,
            "run": run.fingerprint,
        }
        | run.split_settings
        for run in list_runs(Workspace(workspace))
        if run.protocol == protocol
    }


def test_flags_a_suite_and_keywords_give_the_same_fingerprints(curated, own_registry, tmp_path):
    source = curated.parent / "records"
    (tmp_path / "records.txt").write_text("\n".join(RECORDS))
    (tmp_path / "recipe.yaml").write_text("sbp: [70, 200]")
    data = {
        "recipe": str(tmp_path / "recipe.yaml"),
        "signals": "ecg=II",
        "subjects_from": str(write_who(tmp_path / "who.csv", *"aabcdef")),
        "records": str(tmp_path / "records.txt"),
    }
    training = {"models": "linear", "budget": "quick", "train_seeds": 5}
    protocols = {"calibrated": CALIBRATION, "temporal": {}}
    for protocol, plan in protocols.items():
        keywords = data | training | plan | {"protocol": protocol, "seed": 3, "fs": 125}
        keywords["registry"] = own_registry
        bpbench("run", "--from", source, *as_flags(keywords), workspace=tmp_path / "flags")
        api.run(source, **keywords, workspace=tmp_path / "keywords", jobs=1)
    split = CALIBRATION | {"seed": 3, "train": [*"abc"], "validation": ["d"], "test": [*"ef"]}
    keys = (
        data | training | {"db": "local", "fs_hz": 125, "protocols": [*protocols], "split": split}
    )
    suite = write_suite(tmp_path / "s.yaml", **keys)
    flags = ("--suite", suite, "--from", source, "--registry", own_registry)
    printed = bpbench_json("run", *flags, workspace=tmp_path / "suite")
    returned = api.run(source, suite=suite, registry=own_registry, workspace=tmp_path / "suite")
    assert [row["runs"] for row in returned] == [row["runs"] for row in printed]

    for protocol in protocols:
        by_flags, by_suite = (stored(tmp_path / name, protocol) for name in ("flags", "suite"))
        assert by_flags == stored(tmp_path / "keywords", protocol) and "linear" in by_flags
        # A suite's split carries its label, and under `calibrated` its own lists of subjects.
        own = {"suite", "run"} | ({"sides", "training"} if protocol == "calibrated" else set())
        for model, facts in by_flags.items():
            assert {key for key, value in by_suite[model].items() if value != facts.get(key)} == own
    assert stored(tmp_path / "flags", "calibrated")["linear"].items() >= CALIBRATION.items()


def test_every_flag_of_run_is_a_keyword_of_run():
    groups = (SourceFlags, FetchFlags, SplitFlags, TrainingFlags)
    flags = {each.name for group in groups for each in fields(group)}
    assert inspect.signature(api.run).parameters.keys() == flags | {"workspace", "jobs", "slurm"}


def test_python_takes_a_suites_first_protocol_models_budget_and_seeds(
    curated, own_registry, fits, tmp_path
):
    keys = {"protocols": ["calibrated", "subject"], "models": "linear", "budget": "quick"}
    sides = {"train": RECORDS[:3], "validation": RECORDS[3], "test": RECORDS[4]}
    suite = write_suite(tmp_path / "s.yaml", db="local", train_seeds=[4, 5], split=sides, **keys)
    bpbench("curate", "--suite", suite, "--from", curated.parent / "records", workspace=tmp_path)
    dataset = api.open_dataset(workspace=tmp_path)
    split = dataset.split(suite=suite)
    rows = split.evaluate(registry=own_registry, jobs=1)
    shown = bpbench_json(
        "evaluate", "--suite", suite, "--registry", own_registry, workspace=tmp_path
    )
    assert [row["runs"] for row in rows] == [row["runs"] for row in shown]
    assert fits() == ["1 quick"] * 2 and {row["protocol"] for row in rows} == {"calibrated"}
    assert {row["model"]: row["kind"] for row in rows}["linear"] == "user"
    rows = dataset.split("subject", suite=suite).evaluate(
        budget="standard", registry=own_registry, jobs=1
    )
    assert fits()[2:] == ["1 standard"] * 2 and {row["protocol"] for row in rows} == {"subject"}


def test_a_corrected_table_of_subjects_is_never_served_from_the_old_dataset(curated, tmp_path):
    write_who(tmp_path / "who.csv", *"abcdefg")
    sides = {"train": [*"abcd"], "validation": ["e"], "test": [*"fg"]}
    suite = write_suite(tmp_path / "s.yaml", db="local", subjects_from="who.csv", split=sides)
    curate = ("curate", "--suite", suite, "--from", curated.parent / "records")
    bpbench(*curate, workspace=tmp_path)
    write_who(tmp_path / "who.csv", *"fbcdefg")
    for words in (["split"], ["evaluate"], ["split", "--dataset", "s-v1"]):
        error = bpbench(*words, "--suite", suite, workspace=tmp_path, exit_code=2).stderr
        assert "as it now stands" in error
    with pytest.raises(api.BpbenchError, match="as it now stands"):
        api.open_dataset(workspace=tmp_path).split(suite=suite)
    bpbench(*curate, workspace=tmp_path)
    windows = bpbench_json("export", "--suite", suite, workspace=tmp_path)
    assert {row["part"] for row in windows if row["record"] == "sim001"} == {"test"}


@pytest.mark.parametrize("segment_s", [50, 500])
def test_a_smaller_download_curates_only_what_it_asks_for(tmp_path, segment_s):
    pack_mimic3(tmp_path / "mirror", simulated_recordings(4, 2), segment_s=segment_s)
    with serve(tmp_path / "mirror") as server:

        def curate(workspace, *flags):
            fetch = ("--db", "mimic3", "--fetch", "--mirror", server.url, "--recipe", "minimal")
            return bpbench_json("curate", *fetch, *flags, workspace=tmp_path / workspace)

        whole, fewer = curate("w", "--subjects", 4), curate("w", "--subjects", 2)
        assert (whole["subjects"], fewer["subjects"]) == (4, 2)
        assert fewer["fingerprint"] == curate("new", "--subjects", 2)["fingerprint"]
        shorter = ("--subjects", 2, "--max-hours", 70 / 3600)
        kept = curate("w", *shorter)["windows_kept"]
        assert kept == curate("short", *shorter)["windows_kept"] < 0.7 * fewer["windows_kept"]
        fresh = curate("short", *shorter)["fingerprint"]
        assert fresh == curate("streamed", *shorter, "--discard-raw")["fingerprint"]


@pytest.mark.parametrize("db", MIRRORS)
def test_curate_with_fetch_keeps_every_record_that_a_first_download_brings(tmp_path, db):
    MIRRORS[db](tmp_path / "mirror")
    with serve(tmp_path / "mirror") as server:
        flags = ("--db", db, "--fetch", "--mirror", server.url, "--subjects", 2, "--max-hours", 1)
        fetched = bpbench_json("curate", *flags, workspace=tmp_path / "w")
    assert fetched == bpbench_json("curate", "--db", db, workspace=tmp_path / "w")


def test_a_repeated_flag_keeps_its_last_value_and_is_named(work):
    flags = ("--dataset", "absent", "--dataset=local", "--seed", 1, "--seed", 1, "--json", "--json")
    done = bpbench("split", *flags, workspace=work)
    assert json.loads(done.stdout)["dataset"] == "local"
    assert done.stderr == "warning: --dataset was given 2 times, and only the last is used.\n"


@pytest.mark.slow
def test_a_closed_pipe_neither_hides_a_failure_nor_stops_the_work(work, own_registry, tmp_path):
    def exit_code(*words):
        reader, writer = os.pipe()
        os.close(reader)
        with os.fdopen(writer, "wb") as pipe:
            line = command(*words, workspace=work)
            return subprocess.run(line, stdout=pipe, stderr=pipe, timeout=300).returncode

    assert exit_code("evaluate", "--registry", own_registry, "--model", "linear,raises") == 1
    assert "linear" in {run.model for run in list_runs(Workspace(work))}
    assert exit_code("export") == 0


def test_a_new_field_counts_towards_an_identity_unless_it_is_at_its_default():
    @dataclass(frozen=True)
    class LaterSettings(SplitSettings):
        strata: list = field(default_factory=list)

    assert LaterSettings().content() == SplitSettings().content()
    assert LaterSettings(strata=["sex"]).content()["strata"] == ["sex"]
    later, entry = create_model("Later", __base__=Entry, depth=(int, 3)), load_registry().get("pat")
    assert later(**entry.model_dump()).identity() == entry.identity()
    assert identity_fields(later(**entry.model_dump(), depth=4))["depth"] == 4


def test_an_earlier_run_returns_to_the_board_with_its_file_unchanged(work, tmp_path):
    def evaluate(seconds):
        entry = {"builder": f"{own_models.__file__}:Linear", "input": {"seconds": seconds}}
        (tmp_path / "mine.yaml").write_text(json.dumps({"models": {"mine": entry}}))
        bpbench("evaluate", "--registry", tmp_path / "mine.yaml", "--model", "mine", workspace=work)
        rows = bpbench_json("leaderboard", workspace=work)
        return next(row["runs"] for row in rows if row["model"] == "mine")

    first, second = evaluate(5), evaluate(8)
    stored = {path: path.read_bytes() for path in work.glob("runs/*/run.json")}
    assert evaluate(5) == first != second == evaluate(8)
    assert {path: path.read_bytes() for path in stored} == stored
    assert bpbench_json("verify", workspace=work)["ok"]


def test_the_starter_set_limits_curate_but_run_goes_on_with_an_earlier_fetch(tmp_path, monkeypatch):
    monkeypatch.setattr("bpbench.fetching.request.STARTER_SUBJECTS", 2)
    pack_mimic3(tmp_path / "mirror", simulated_recordings(4, 1))
    with serve(tmp_path / "mirror") as server:
        flags, work = ("--db", "mimic3", "--mirror", server.url), tmp_path / "w"
        bpbench("fetch", *flags, "--all", workspace=work)
        assert bpbench_json("curate", "--fetch", *flags, workspace=work)["subjects"] == 2
        api.run(db="mimic3", mirror=server.url, models="mean", workspace=work, jobs=1)
    assert len(api.open_dataset(workspace=work).subjects) == 4


def test_a_suite_may_list_its_models_between_commas(curated, tmp_path):
    suite = write_suite(tmp_path / "s.yaml", db="local", models="pat, hold", protocols="random")
    rows = api.run(curated.parent / "records", suite=suite, workspace=tmp_path, jobs=1)
    assert {row["model"] for row in rows} >= {"pat", "mean"}


@pytest.mark.slow
@needs_slurm
def test_python_submits_to_slurm(work, curated):
    options = {"models": "mean", "workspace": work, "slurm": {"time": 5}}
    rows = api.run(curated.parent / "records", **options)
    assert "mean" in {row["model"] for row in rows}
    assert bpbench_json("status", workspace=work)["done"] == len(rows)
