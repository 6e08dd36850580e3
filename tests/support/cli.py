"""Runs the real command in a new process."""

import json
import subprocess
import sys


def command(*args, workspace=None):
    where = ["--workspace", workspace] if workspace else []
    return [sys.executable, "-m", "bpbench", *map(str, [*args, *where])]


def bpbench(*args, workspace=None, exit_code=0, **options):
    options.setdefault("timeout", 600)
    done = subprocess.run(
        command(*args, workspace=workspace), capture_output=True, text=True, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == exit_code, done.stderr
    return done


def bpbench_json(*args, **options):
    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    return json.loads(bpbench(*args, "--json", **options).stdout, parse_constant=refuse)
