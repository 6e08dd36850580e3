"""A release's public surface: what it offers, and the keys and columns that its commands print.

    python -m tests.released.surface CHECKOUT > tests/released/surface-N.json

records that of the release in CHECKOUT. A recorded file is never changed.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from bpbench.execution.slurm.submissions import (
    Submission,
    SubmittedTask,
    record_event,
    write_submission,
)
from bpbench.sources.simulator import simulate_person, write_cohort
from tests.support.cli import bpbench
from tests.support.mimic import pack_mimic3, simulated_recordings
from tests.support.mirrors import flip_byte
from tests.support.own_models import write_registry
from tests.support.server import serve

KEYED_BY_DATA = ("dropped", "versions")
KINDS = {bool: "boolean", int: "number", float: "number", str: "text"}


def key_facts(value, path=""):
    """Every key's path, and the kind of each value that is not null."""
    if isinstance(value, dict):
        for key, item in value.items():
            inner = f"{path}.{'*' if path.endswith(KEYED_BY_DATA) else key}"
            yield inner
            yield from key_facts(item, inner)
    elif isinstance(value, list):
        for item in value:
            yield from key_facts(item, f"{path}[]")
    elif value is not None:
        yield f"{path}: {KINDS[type(value)]}"


def _write_source(folder):
    """With a repeated record and a damaged one, so that no list in the output is empty."""
    write_cohort(folder, subjects=6, minutes=3)
    shutil.copy(folder / "sim001.hea", folder / "twin.hea")
    (folder / "damaged.hea").write_text("not a header")
    return folder


def _write_finished_job(workspace):
    folder = workspace / "jobs" / "20260101-000000-00000000"
    task = SubmittedTask("one", "key", 0)
    write_submission(Submission(folder, "curate", "1", "2026-01-01T00:00:00+00:00", (task,)))
    record_event(folder, 0, task=0, state="failed", reason="it failed.")


def printed(folder, **options):
    """Run every command on simulated records. `options` are those of `support.cli.bpbench`."""
    work, source, facts = folder / "work", _write_source(folder / "source"), {}
    own = ("--registry", write_registry(folder))

    def run(label, *args, **more):
        done = bpbench(label.split()[0], *args, "--json", **{"workspace": work} | options | more)
        value = json.loads(done.stdout)
        facts[f"{label} --json"] = sorted(set(key_facts(value)))
        return value

    def table(label, *args):
        text = bpbench(*label.split(), *args, workspace=work, **options).stdout
        columns = text.partition("\n")[0].split(",")
        facts[label] = [
            f"column {name}" for name in columns if not re.fullmatch(r"[a-z]+_\d+", name)
        ]
        return text

    facts["databases"] = [entry["name"] for entry in run("fetch --list", "--list")]
    (packed, *_) = pack_mimic3(folder / "mirror", simulated_recordings(2, 1), segment_s=30)
    (folder / "mirror" / packed.folder / f"{packed.usable[0].name}.dat").unlink()
    with serve(folder / "mirror") as server:
        run("fetch", "--db", "mimic3", "--mirror", server.url)
    run("curate --shard", "--from", source, "--shard", "0/2")
    run("curate", "--from", source)
    run("inspect")
    run("inspect RECORD", "sim001", "--at", simulate_person(1, 3).faults[0].start_s + 1)
    run("beats", source / "sim001")
    table("beats", source / "sim001")
    run("segment --shard", "--shard", "0/2")
    run("segment")
    run("split", "--protocol", "calibrated")
    run("suites")
    run("models")
    run("models NAME", "pat")
    run("evaluate", *own, "--model", "linear", "--protocol", "calibrated", "--seed", 0, "--seed", 1)
    run("compare", "linear", "hold", "--protocol", "calibrated", "--seed", 0)
    run("run", "--from", source, "--model", "pat")
    run("demo", "--model", "pat", workspace=folder / "demo")
    run("leaderboard")
    table("leaderboard --format csv")
    run("reproduce", "linear", *own)
    run("predict", source / "sim001", "--model", "pat")
    table("predict", source / "sim001", "--model", "pat")
    run("export --output", "--output", folder / "windows.csv")
    run("export", "--protocol", "subject")
    table("export --what windows --protocol subject")
    table("export --what segments")
    predictions = table("export --what predictions --model pat")
    run("score", "-", input=predictions)
    run("score --name", "-", "--name", "outside", input=predictions)
    _write_finished_job(work)
    run("status")
    flip_byte(min(work.glob("runs/*/predictions.h5")))
    run("verify", exit_code=1)
    run("list")
    run("remove", "--model", "pat", "--dry-run")
    run("clean", "--segments", "--dry-run")
    return facts


def surface(folder, checkout=None):
    options = {}
    if checkout:
        options = {"cwd": checkout, "env": os.environ | {"PYTHONPATH": str(checkout)}}
    script = [sys.executable, Path(__file__).with_name("offered.py")]
    return json.loads(subprocess.check_output(script, **options)) | printed(folder, **options)


if __name__ == "__main__":
    with TemporaryDirectory() as name:
        found = surface(Path(name), Path(sys.argv[1]).absolute())
    lines = (f"{json.dumps(group)}: {json.dumps(facts)}" for group, facts in found.items())
    print("{\n" + ",\n".join(lines) + "\n}")
