"""Walks a tree of recordings."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from bpbench.storage.workspace import Workspace

_NEVER_DATA = frozenset({"__MACOSX", "__pycache__", "bpbench-work", "node_modules"})


@dataclass(frozen=True)
class Folder:
    path: Path
    prefix: str
    """Its path below the top folder, ending in `/`; empty for the top folder."""
    files: list[str]
    problem: str = ""
    """Why it cannot be listed."""


def walk(root: Path) -> Iterator[Folder]:
    """Yield every folder once, in name order, following links and leaving out what is hidden."""
    seen: set[tuple[int, int]] = set()
    plain, linked = [(root, "")], list[tuple[Path, str]]()
    while plain or linked:
        # Links wait, so that a folder reached both ways keeps its real name.
        path, prefix = (plain or linked).pop()
        try:
            status = path.stat()
            if status.st_ino and (status.st_dev, status.st_ino) in seen:
                continue
            seen.add((status.st_dev, status.st_ino))
            files, folders = _entries(path)
        except OSError as error:
            yield Folder(path, prefix, [], f"cannot read the folder: {error.strerror}")
            continue
        # A workspace kept among the recordings would otherwise change the listing as it fills.
        if prefix and ("datasets", False) in folders and Workspace(path).dataset_shards.is_dir():
            continue
        yield Folder(path, prefix, files)
        for name, is_link in sorted(folders, reverse=True):
            (linked if is_link else plain).append((path / name, f"{prefix}{name}/"))


def _entries(path: Path) -> tuple[list[str], list[tuple[str, bool]]]:
    files, folders = [], []
    with os.scandir(path) as entries:
        for entry in entries:
            if entry.name.startswith((".", "~$")):
                continue
            try:
                if entry.is_file():
                    files.append(entry.name)
                elif entry.is_dir():
                    if entry.name not in _NEVER_DATA:
                        folders.append((entry.name, entry.is_symlink()))
                elif not Path(entry).exists():
                    # A broken link is named when it fails to open. A pipe would block for ever.
                    files.append(entry.name)
            except OSError:
                files.append(entry.name)
    return files, folders
