"""A split on disk. The copy in the workspace and the one sent to another lab are the same file."""

from pathlib import Path
from typing import Any

from bpbench.errors import UsageError
from bpbench.storage.checksummed import DamagedFileError, read_json, write_json
from bpbench.storage.workspace import Workspace


def split_path(workspace: Workspace, fingerprint: str) -> Path:
    return workspace.splits / f"{fingerprint}.json"


def write_split(path: Path, content: dict[str, Any]) -> None:
    write_json(path, "split", content)


def read_split(path: Path) -> dict[str, Any]:
    """The checksum covers the values, so line ends, indentation and a BOM may change."""
    fix = "`bpbench split --output FILE` writes a split file, which must not be edited."
    try:
        return read_json(path, "split")
    except OSError as error:
        raise UsageError(f"cannot read the split file {path}: {error.strerror}.", fix) from None
    except DamagedFileError as error:
        raise UsageError(error.cause, f"Remove it and make it again. {fix}") from None
