"""Flags that most commands take, and how commands share a group of flags."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from bpbench.errors import UsageError
from bpbench.storage.workspace import Workspace

if TYPE_CHECKING:
    from bpbench.suites.suite import Suite


@dataclass(frozen=True)
class Common:
    workspace_dir: Annotated[
        Path,
        Option(
            "--workspace",
            envvar="BPBENCH_WORKSPACE",
            metavar="DIR",
            help="The folder that holds everything bpbench stores.",
        ),
    ] = Path("bpbench-work")
    json: Annotated[bool, Option("--json", help="Print one JSON value and nothing else.")] = False

    @property
    def workspace(self) -> Workspace:
        return Workspace(self.workspace_dir.expanduser().absolute())


DatasetName = Annotated[
    str | None,
    Option("--dataset", metavar="NAME", help="Needed when the workspace has several datasets."),
]
RegistryFiles = Annotated[
    list[Path] | None,
    Option("--registry", metavar="FILE", help="Add the models in your own registry file."),
]
SuiteName = Annotated[
    str | None,
    Option(
        "--suite",
        metavar="NAME|FILE",
        help="An experiment that `bpbench suites` lists, or your own. It sets the data and splits.",
    ),
]


def suite_named(name: str | None) -> "Suite | None":
    if name is None:
        return None
    from bpbench.suites.suite import load_suite

    return load_suite(name)


def refuse_beside_suite(flags: Mapping[str, object]) -> None:
    """Given the value of each flag that a suite sets itself."""
    if given := [flag for flag, value in flags.items() if value not in (None, [])]:
        raise UsageError(
            f"{given[0]} cannot go with --suite, which is the same experiment everywhere.",
            "Leave it out, or write your own suite: `bpbench suites NAME` prints one to change.",
        )


def expand_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer each dataclass parameter's fields, and hand `command` the dataclass."""
    groups: dict[str, Any] = {}
    flat: list[inspect.Parameter] = []
    for parameter in inspect.signature(command).parameters.values():
        if isinstance(parameter.annotation, type) and is_dataclass(parameter.annotation):
            groups[parameter.name] = parameter.annotation
        else:
            flat.append(parameter)
    fields = {name: inspect.signature(group).parameters for name, group in groups.items()}
    flat += [field for group in fields.values() for field in group.values()]

    @functools.wraps(command)
    def call(**values: Any) -> None:
        built = {
            name: group(**{field: values.pop(field) for field in fields[name]})
            for name, group in groups.items()
        }
        command(**values, **built)

    keywords = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in flat]
    call.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    call.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    vars(call)["groups"] = {
        field: groups[name].__name__ for name in groups for field in fields[name]
    }
    return call
