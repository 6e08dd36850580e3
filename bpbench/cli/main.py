"""The `bpbench` program. Command files import their stage only when they run."""

import atexit
import gc
import io
import os
import signal
import sys
import traceback
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import Annotated

import typer

from bpbench.cli.help import EXAMPLES, Command
from bpbench.cli.options import expand_groups
from bpbench.console import log
from bpbench.execution.cores import allowed_cores, limit_threads
from bpbench.execution.failures import debugging, explain
from bpbench.execution.stopping import exit_now, stop_on_signals
from bpbench.version import __version__

COMMANDS = tuple(EXAMPLES)

_RESUMABLE = {
    "fetch",
    "curate",
    "segment",
    "split",
    "score",
    "evaluate",
    "run",
    "demo",
    "reproduce",
}


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"bpbench {__version__}")
        raise typer.Exit


def _program(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Show the version and exit."
        ),
    ] = False,
) -> None:
    """Curate waveform databases and benchmark cuffless blood-pressure models."""


def build_app(names: Sequence[str] = COMMANDS) -> typer.Typer:
    app = typer.Typer(
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_program)
    for name in names:
        command = import_module(f"bpbench.cli.{name}").command
        command = expand_groups(command)
        if "_BPBENCH_COMPLETE" in os.environ:
            import_module("bpbench.cli.completion").complete_names(command)
        app.command(name, cls=Command, short_help=command.__doc__)(command)
    return app


def run_command(arguments: Sequence[str]) -> None:
    """Ends in `SystemExit`, or in an error for `report`."""
    # Building every command's flags would add to each start.
    names = [name for name in arguments[:1] if name in COMMANDS] or COMMANDS
    try:
        build_app(names)(list(arguments), prog_name="bpbench")
    except SystemExit as leaving:
        # Typer answers a closed pipe with exit 1.
        if isinstance(leaving.__context__, BrokenPipeError):
            raise leaving.__context__ from None
        if sys.stdout:
            sys.stdout.flush()
        raise


def report(error: BaseException) -> int:
    """Say what went wrong, and return the exit code."""
    if debugging():
        traceback.print_exception(error)
    plain = explain(error)
    log("error: " + str(plain).replace("\n", "\n       "))
    return plain.exit_code


def main() -> None:
    # Imports make many lasting objects, which the collector would walk often, and again at exit.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    limit_threads(allowed_cores())
    # No file has two writers, and Lustre and NFS may refuse the locks that HDF5 asks for.
    os.environ["HDF5_USE_FILE_LOCKING"] = "FALSE"
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    stops = stop_on_signals()
    try:
        run_command(sys.argv[1:])
    except BaseException as error:
        if stops:
            if stops[0].exit_code == 128 + signal.SIGINT and {*sys.argv[1:2]} & _RESUMABLE:
                with suppress(OSError):
                    log("\nStopped. Run the same command again to resume.")
            exit_now(stops[0].exit_code)
        if isinstance(error, BrokenPipeError):
            # Only a streamed table ends here. Its reader has what it wanted, so a pipeline under
            # `pipefail` has not failed.
            exit_now(0)
        if isinstance(error, SystemExit):
            raise
        _leave(report(error))


def _leave(exit_code: int) -> None:
    try:
        sys.stdout.flush()
    except OSError:
        os._exit(exit_code)
    sys.exit(exit_code)
