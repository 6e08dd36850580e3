"""`bpbench suites`."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

from bpbench.cli.options import Common
from bpbench.cli.output import print_json, print_text

if TYPE_CHECKING:
    from bpbench.suites.suite import Suite


def _content(suite: "Suite") -> dict[str, Any]:
    resolved = {"recipe": suite.recipe.name, "records": suite.reading.records}
    own = {"definition": suite.info.definition, "dataset": suite.dataset, "file": suite.path}
    return suite.keys.model_dump() | resolved | own | {"reported": suite.info.reported}


def _summary(suite: "Suite") -> str:
    from bpbench.fetching.stage import format_bytes

    keys = suite.keys
    size = f"about {format_bytes(keys.download_bytes)}" if keys.download_bytes else "none"
    return (
        f"{keys.name}, version {keys.version}\n  {keys.description}\n"
        f"  Download: {size}. Protocols: {', '.join(keys.protocols)}. Budget: {keys.budget}."
    )


def command(
    common: Common,
    name: Annotated[
        str | None,
        Argument(metavar="[NAME|FILE]", help="Check this suite, and print its file."),
    ] = None,
) -> None:
    """List the built-in experiments, or show one."""
    from bpbench.suites.suite import built_in_suites, load_suite
    from bpbench.text.decoding import read_text

    suites = list(map(load_suite, built_in_suites() if name is None else [name]))
    if common.json:
        print_json(list(map(_content, suites)))
    elif name is None:
        print_text("\n\n".join(map(_summary, suites)))
        print_text(
            "\nRun one with `bpbench run --suite NAME`. `bpbench suites NAME` prints its file."
        )
    else:
        print_text(read_text(suites[0].path).rstrip())
