import os
import random
import resource
import signal
import subprocess
import time

import pytest

from bpbench import run
from bpbench.errors import BpbenchError, UsageError
from bpbench.fetching.receipts import check_raw
from bpbench.fetching.request import make_request
from bpbench.sources.databases import DATABASES
from bpbench.storage.workspace import Workspace
from tests.support.cli import bpbench, bpbench_json, command
from tests.support.mirrors import fetch_from, held, partials, write_list
from tests.support.server import Fault, serve
from tests.support.tasks import kill_another_thread


def flags(server):
    return "fetch", "--db", "mimic3", "--mirror", server.url


def start(server, work):
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command(*flags(server), "--all", workspace=work), **pipes)


def wait_until(condition, process):
    while not condition():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.005)


def test_with_no_request_it_takes_the_starter_set_and_says_how_to_get_more(mirror, work):
    with serve(mirror.root) as server:
        done = bpbench(*flags(server), workspace=work)
    assert "20 subjects, up to 1 h each" in done.stderr
    assert "--all" in done.stderr
    assert done.stdout.startswith("3 records of 3 subjects, 0.10 hours")
    assert held(work) == mirror.whole


def test_a_defect_of_the_database_is_named_and_the_exit_is_0(mirror, work):
    (mirror.root / mirror.path()).unlink()
    with serve(mirror.root) as server:
        result = bpbench_json(
            *flags(server), "--records", "-", input="\ufeffsubject\r\np000001\r\n", workspace=work
        )
    record = mirror.packed[0].record
    assert (result["records"], result["record_names"]) == (1, [record])
    assert result["bytes"] == sum(len(v) for k, v in held(work).items() if k.endswith(".dat"))
    assert result["failed"] == [
        {"record": record, "reason": f"{mirror.path()}: HTTP 404 Not Found", "temporary": False}
    ]


def test_a_loss_that_a_rerun_may_mend_makes_the_exit_1(mirror, work):
    with serve(mirror.root, Fault("status", mirror.path(), status=500)) as server:
        result = bpbench_json(*flags(server), "--timeout", 1, workspace=work, exit_code=1)
    assert (result["records"], len(result["failed"])) == (3, 1)


def test_a_shard_with_nothing_to_do_succeeds(mirror, work, monkeypatch):
    for name, value in {"ID": 5, "MIN": 1, "MAX": 5, "COUNT": 5}.items():
        monkeypatch.setenv(f"SLURM_ARRAY_TASK_{name}", str(value))
    (mirror.root / mirror.path(extension="hea")).unlink()
    with serve(mirror.root) as server:
        result = bpbench_json(*flags(server), "--shard", "auto", workspace=work)
    assert result["records"] == 0


def test_nothing_usable_is_an_error(mirror, work):
    write_list(mirror.root / "RECORDS", ["p00/p000009/"])
    with serve(mirror.root) as server, pytest.raises(BpbenchError, match="nothing usable"):
        run(db="mimic3", mirror=server.url, workspace=work)


def test_the_list_describes_every_database():
    listed = bpbench_json("fetch", "--list")
    assert [entry["name"] for entry in listed] == list(DATABASES)
    assert all({"size", "licence", "citation", "has_patient_ids"} <= e.keys() for e in listed)


@pytest.mark.parametrize(
    ("db", "asked", "message"),
    [
        ("mimc3", {}, "Did you mean 'mimic3'"),
        ("pulsedb", {}, "github.com/pulselabteam/PulseDB"),
        ("local", {}, "curate --db local"),
        ("mimic3", {"subjects": 0}, "--subjects 0"),
        ("mimic3", {"max_hours": -1}, "--max-hours -1"),
        ("mimic3", {"max_hours": float("nan")}, "--max-hours nan"),
        ("mimic3", {"everything": True, "subjects": 2}, "--all"),
        ("mimic3", {"mirror": "/data/mimic3"}, "--from DIR"),
        ("mimic3", {"mirror": "http://127.0.0.1:port"}, "--mirror"),
    ],
)
def test_a_request_that_makes_no_sense_is_refused(db, asked, message):
    with pytest.raises(UsageError, match=message):
        make_request(db, **asked)


def test_a_full_disk_is_a_clear_error_and_a_rerun_finishes(mirror, work):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (25_000, 25_000))

    with serve(mirror.root) as server:
        done = bpbench(*flags(server), workspace=work, exit_code=1, preexec_fn=limit_file_size)
        assert held(work).items() < mirror.whole.items()
        fetch_from(server, work)
    assert "too large for the disk" in done.stderr
    assert held(work) == mirror.whole
    assert not partials(work)


@pytest.mark.slow
def test_kills_lose_nothing_and_redo_little(mirror, work):
    rng = random.Random(0)
    with serve(mirror.root, bytes_per_s=10_000) as server:
        for pattern in ("*.hea", "*.dat", "*.dat", "*.dat"):
            seen = len(server.requested(pattern))
            with start(server, work) as process:
                wait_until(lambda: len(server.requested(pattern)) > seen, process)  # noqa: B023
                time.sleep(rng.uniform(0, 0.6))
                process.kill()
            assert held(work).items() <= mirror.whole.items()
            assert not check_raw(Workspace(work)).damaged
        kept = sum(part.stat().st_size for part in partials(work))
        server.bytes_per_s = None
        report = fetch_from(server, work)
    assert 0 < kept <= report.total_bytes - report.new_bytes
    assert held(work) == mirror.whole
    assert not partials(work)


@pytest.mark.slow
def test_two_identical_commands_at_once_both_succeed(mirror, work):
    with serve(mirror.root, bytes_per_s=15_000) as server:
        with start(server, work) as first, start(server, work) as second:
            errors = [process.communicate()[1] for process in (first, second)]
        assert (first.returncode, second.returncode) == (0, 0), errors
    found = check_raw(Workspace(work))
    assert held(work) == mirror.whole
    assert (found.checked, found.damaged) == (len(mirror.whole) + 7, ())
    assert not partials(work)


@pytest.mark.parametrize(
    ("stop", "send", "pattern"),
    [(signal.SIGINT, os.kill, "*.dat"), (signal.SIGTERM, kill_another_thread, "*_0*")],
)
def test_a_stop_does_not_wait_for_stalled_connections(mirror, work, stop, send, pattern):
    stall = Fault("stall", pattern, after_bytes=50)
    with serve(mirror.root, stall) as server, start(server, work) as process:
        wait_until(lambda: server.requested(pattern), process)
        send(process.pid, stop)
        errors = process.communicate(timeout=10)[1]
    assert process.returncode == 128 + stop
    assert "Traceback" not in errors
    assert held(work).items() <= mirror.whole.items()
