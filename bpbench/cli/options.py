"""Flags that most commands take, and how commands share a group of flags."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from bpbench.storage.workspace import Workspace


@dataclass(frozen=True)
class Common:
    workspace_dir: Annotated[
        Path,
        Option(
            "--workspace",
            envvar="BPBENCH_WORKSPACE",
            metavar="DIR",
            help="Use this folder as the workspace, where bpbench stores its downloads, datasets "
            "and runs.",
        ),
    ] = Path("bpbench-work")
    json: Annotated[
        bool,
        Option(
            "--json", help="Print the result as JSON, and print nothing else on standard output."
        ),
    ] = False

    @property
    def workspace(self) -> Workspace:
        return Workspace(self.workspace_dir.expanduser().absolute())


DatasetName = Annotated[
    str | None,
    Option(
        "--dataset",
        metavar="NAME",
        help="Use this dataset. You need this flag only if the workspace has several datasets.",
    ),
]
RegistryFiles = Annotated[
    list[Path] | None,
    Option(
        "--registry",
        metavar="FILE",
        help="Add your own models from this registry file (a YAML file that describes models). "
        "Repeat the flag to add several files.",
    ),
]
SuiteName = Annotated[
    str | None,
    Option(
        "--suite",
        metavar="NAME|FILE",
        help="Use this suite: a predefined experiment that fixes the data and the splits. Give a "
        "name that `bpbench suites` lists, or your own YAML file.",
    ),
]
GroupsFile = Annotated[
    Path | None,
    Option(
        "--groups",
        metavar="FILE",
        help="Also report the errors for each group of subjects. The file is a table with one row "
        "for each subject, and columns such as subject,age,sex.",
    ),
]
DryRun = Annotated[
    bool, Option("--dry-run", help="List what would be deleted, but delete nothing.")
]


def given(*groups: object, **flags: object) -> dict[str, Any]:
    """Collect the flags that were given, by setting name, for `build_experiment`."""
    values = {name: value for group in groups for name, value in vars(group).items()} | flags
    return {
        name: value
        for name, value in values.items()
        if value is not None and value is not False and value != []
    }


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
