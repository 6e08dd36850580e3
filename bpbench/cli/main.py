"""The `bpbench` program. Command files import their stage only when they run."""

import sys
from importlib import import_module
from importlib.util import find_spec

import typer

from bpbench.cli.groups import expand_groups
from bpbench.console import log
from bpbench.errors import BpbenchError

COMMANDS = (
    "demo",
    "run",
    "fetch",
    "curate",
    "inspect",
    "beats",
    "segment",
    "split",
    "evaluate",
    "leaderboard",
    "score",
    "export",
    "models",
    "reproduce",
    "predict",
    "status",
    "verify",
    "clean",
)


def build_app() -> typer.Typer:
    app = typer.Typer(
        help="Curate ICU waveforms and benchmark cuffless blood-pressure models.",
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(lambda: None)
    for name in COMMANDS:
        if find_spec(f"bpbench.cli.{name}"):
            app.command(name)(expand_groups(import_module(f"bpbench.cli.{name}").command))
    return app


def main() -> None:
    try:
        build_app()(prog_name="bpbench")
    except BpbenchError as error:
        log("error: " + str(error).replace("\n", "\n       "))
        sys.exit(error.exit_code)
