"""Lets a rerun mend what `verify` found.

A stage takes a file that exists for done, since reading every shard at every start would cost
too much. So `verify` leaves a note, and the next command of that stage sets the noted files aside.
"""

import secrets
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from bpbench.console import log
from bpbench.storage.checksummed import DamagedFileError, read_json, write_json
from bpbench.storage.fingerprint import file_checksum
from bpbench.storage.workspace import Workspace


@dataclass(frozen=True)
class Problem:
    file: Path
    cause: str
    fix: str
    in_the_way: tuple[Path, ...] = ()
    """What has to go before a rerun makes the file again."""
    newer: bool = False
    """It is not damaged, but comes from a later release."""


def damaged_folder(workspace: Workspace) -> Path:
    return workspace.root / "damaged"


def note_path(workspace: Workspace) -> Path:
    return workspace.root / "damaged.json"


def _state(path: Path) -> str:
    try:
        return file_checksum(path)
    except OSError as error:
        return f"errno {error.errno}"


def note_damage(workspace: Workspace, problems: Sequence[Problem]) -> Sequence[Problem]:
    """Note the files for a rerun to set aside, and return the problems.

    If no note can be written, or a file is behind a link, its fix says what to remove by hand.
    """

    def name(path: Path) -> str:
        return path.relative_to(workspace.root).as_posix()

    noted = [one for one in problems if one.in_the_way and not workspace.first_link(one.file)]
    files = [
        {"file": name(one.file), "state": _state(one.file), "move": list(map(name, one.in_the_way))}
        for one in noted
    ]
    try:
        if files:
            write_json(note_path(workspace), "damage", {"files": files})
        elif note_path(workspace).exists():
            note_path(workspace).unlink()
    except OSError:
        noted = []
    by_hand = {one for one in problems if one.in_the_way}.difference(noted)
    return [
        replace(one, fix=f"Remove {' and '.join(map(name, one.in_the_way))}. {one.fix}")
        if one in by_hand
        else one
        for one in problems
    ]


def set_damage_aside(workspace: Workspace, stores: Collection[str]) -> None:
    """Move what was noted in these top folders to `damaged/`, unless it has changed since."""
    try:
        noted = read_json(note_path(workspace), "damage")["files"]
    except (OSError, DamagedFileError):
        return
    for one in noted:
        file, names = workspace.root / one["file"], [Path(name) for name in one["move"]]
        if all(name.parts[0] in stores and ".." not in name.parts for name in names) and (
            _state(file) == one["state"]
        ):
            for name in names:
                _move(workspace, name)


def _move(workspace: Workspace, name: Path) -> None:
    if not (workspace.root / name).exists() or workspace.first_link(workspace.root / name):
        return
    damaged_folder(workspace).mkdir(exist_ok=True)
    # Another shard's command may move it first.
    with suppress(FileNotFoundError):
        aside = damaged_folder(workspace) / f"{secrets.token_hex(4)}-{name.name}"
        (workspace.root / name).rename(aside)
        log(f"Moved {name} to damaged/: `bpbench verify` found that it must be made again.")
