"""Runs a command: in this process, or in a new one where signals, pipes or limits matter."""

import io
import json
import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from tempfile import TemporaryFile
from unittest import mock

from bpbench.cli import main


def _arguments(args, workspace):
    return list(map(str, [*args, *(["--workspace", workspace] if workspace else [])]))


def command(*args, workspace=None):
    return [sys.executable, "-m", "bpbench", *_arguments(args, workspace)]


@contextmanager
def _captured(name, descriptor):
    """By its descriptor, so that what a worker process writes is caught too."""
    kept = os.dup(descriptor)
    with TemporaryFile("a+", encoding="utf-8") as file:
        os.dup2(file.fileno(), descriptor)
        try:
            with (
                open(descriptor, "w", 1, "utf-8", "backslashreplace", closefd=False) as stream,
                mock.patch.object(sys, name, stream),
            ):
                yield file
        finally:
            os.dup2(kept, descriptor)
            os.close(kept)


def _run_here(arguments, text):
    with ExitStack() as stack:
        stack.enter_context(mock.patch.dict(os.environ))
        # Once a test has loaded Keras, each worker would have to start Python anew.
        stack.enter_context(mock.patch("bpbench.cli.execution_options.allowed_cores", lambda: 1))
        stdin = io.TextIOWrapper(io.BufferedReader(io.BytesIO(text.encode())), "utf-8")
        stack.enter_context(mock.patch.object(sys, "stdin", stdin))
        files = [stack.enter_context(_captured(*each)) for each in (("stdout", 1), ("stderr", 2))]
        try:
            main.run_command(arguments)
        except SystemExit as leaving:
            exit_code = leaving.code
        except Exception as error:
            exit_code = main.report(error)
        for stream, file in zip((sys.stdout, sys.stderr), files, strict=True):
            stream.flush()
            file.seek(0)
        return subprocess.CompletedProcess(arguments, exit_code, *(file.read() for file in files))


def bpbench(*args, workspace=None, exit_code=0, input="", process=False, **options):
    """`process`, or any of `subprocess.run`'s `options`, gives the command a process of its own."""
    if process or options:
        line, options = command(*args, workspace=workspace), {"timeout": 600} | options
        done = subprocess.run(line, input=input, capture_output=True, text=True, **options)
    else:
        done = _run_here(_arguments(args, workspace), input)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == exit_code, done.stderr
    return done


def bpbench_json(*args, **options):
    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    return json.loads(bpbench(*args, "--json", **options).stdout, parse_constant=refuse)
