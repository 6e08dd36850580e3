"""`bpbench suites`."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

from bpbench.cli.options import Common, RegistryFiles
from bpbench.cli.output import print_json, print_text

if TYPE_CHECKING:
    from bpbench.experiment.settings import Data, Suite


def _content(suite: "Suite", data: "Data") -> dict[str, Any]:
    resolved = {"recipe": data.recipe.name, "records": data.reading.records}
    identity = {"definition": suite.info.definition, "dataset": data.name, "file": suite.path}
    return suite.keys.model_dump() | resolved | identity | {"reported": suite.info.reported}


def _summary(suite: "Suite") -> str:
    from bpbench.fetching.report import format_bytes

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
        Argument(
            metavar="[NAME|FILE]",
            help="Check this suite for mistakes and print its YAML file. Give a built-in suite's "
            "name or your own file. Default: list the built-in suites.",
        ),
    ] = None,
    registry_files: RegistryFiles = None,
) -> None:
    """List the built-in suites (predefined experiments), or check and print one suite."""
    from bpbench.experiment.suite import built_in_suites, check_suite, load_suite
    from bpbench.text.decoding import read_text

    experiments = map(load_suite, built_in_suites() if name is None else [name])
    suites = [(each.suite, each.data) for each in experiments if each.suite]
    for suite, data in suites:
        check_suite(suite, data, registry_files)
    if common.json:
        print_json([_content(suite, data) for suite, data in suites])
    elif name is None:
        print_text("\n\n".join(_summary(suite) for suite, _ in suites))
        print_text(
            "\nRun one with `bpbench run --suite NAME`. `bpbench suites NAME` prints its file."
        )
    else:
        print_text(read_text(suites[0][0].path).rstrip())
