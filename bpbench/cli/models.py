"""`bpbench models`."""

from typing import Annotated

from typer import Argument

from bpbench.cli.options import Common, RegistryFiles
from bpbench.cli.output import print_json, print_text


def command(
    common: Common,
    name: Annotated[
        str | None,
        Argument(
            metavar="[NAME]",
            help="Describe this model in detail, including its layers and the assumptions made in "
            "implementing it. Default: list all the models.",
        ),
    ] = None,
    registry_files: RegistryFiles = None,
) -> None:
    """List the available models, or describe one model in detail."""
    import sys
    from contextlib import redirect_stdout

    from bpbench.models.description import describe, format_list, format_one
    from bpbench.models.registry import load_registry

    entries = load_registry(registry_files).select([name or "all"])
    one = name not in (None, "all")
    # A user's builder may print.
    with redirect_stdout(sys.stderr):
        described = [describe(entry, with_layers=one) for entry in entries]
    if common.json:
        print_json(described)
    else:
        print_text(format_one(described[0]) if one else format_list(described))
