"""Flags that most commands take."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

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
