"""Decides which dataset shards are still needed: by a dataset, or by an unfinished download."""

import os
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bpbench.errors import BpbenchError
from bpbench.maintenance.removal import Removal, is_left_behind
from bpbench.maintenance.stored import FINGERPRINT, manifests, named, shard_files
from bpbench.storage.atomic import host_tag, temporary_writer
from bpbench.storage.checksummed import DamagedFileError, read_json
from bpbench.storage.sharing import sharing_workspaces
from bpbench.storage.workspace import Workspace

Manifest = dict[str, Any]


def read_intact(paths: Iterable[Path]) -> list[Manifest]:
    """Read the manifests that can be read."""
    contents = []
    for path in paths:
        with suppress(OSError, BpbenchError):
            contents.append(read_json(path, "dataset"))
    return contents


def read_staying(workspace: Workspace, going: Collection[Path] = ()) -> list[Manifest]:
    """Read the other manifests. A damaged one raises, since it might list any file."""
    contents = []
    for path in manifests(workspace):
        try:
            contents += [] if path in going else [read_json(path, "dataset")]
        except DamagedFileError as error:
            raise BpbenchError(
                f"{error.cause} Nothing was removed, because that dataset might use any of the "
                "shards.",
                f"Curate that dataset again, or run `bpbench remove --dataset {path.stem}`.",
            ) from None
    return contents


def listed_files(files: Iterable[Path], contents: Iterable[Manifest]) -> set[Path]:
    """Select the shards and receipts that these manifests need."""
    names, keys = set(), set()
    for content in contents:
        for shard in content.get("shards", ()):
            names |= {shard["file"], f"{shard['file'][:16]}.json"}
        names |= set(content.get("batches", ()))
        keys |= {task["receipt"][:16] for task in content.get("unfinished", ())}
    return {path for path in files if path.name in names or path.name[:16] in keys}


@dataclass(frozen=True)
class Stream:
    """What `curate --fetch --discard-raw` has stored for one request and recipe."""

    folder: Path
    notes: dict[Path, dict[str, Any]]
    files: set[Path]
    """The shards and receipts that the notes name."""
    running: bool
    unfinished: bool
    """It is running, or has shards that no dataset has ever included."""


def _is_being_written(path: Path) -> bool:
    writer = temporary_writer(path)
    return writer not in (None, (host_tag(), os.getpid())) and not is_left_behind(path)


def is_running(folder: Path) -> bool:
    """Tell whether another process is downloading into this folder of `raw/.streaming/`."""
    return any(map(_is_being_written, folder.glob(".*")))


def _read_note(path: Path) -> dict[str, Any]:
    """Read a note. A damaged one counts as empty, since its subjects are downloaded again."""
    with suppress(FileNotFoundError, DamagedFileError):
        return read_json(path, "stream")
    return {"subjects": {}, "receipts": []}


def _keys(notes: Iterable[dict[str, Any]]) -> set[str]:
    return {receipt[:16] for note in notes for receipt in note["receipts"]}


def list_streams(workspace: Workspace, files: Collection[Path]) -> list[Stream]:
    """List the streamed downloads. `files` are the workspace's shards and receipts."""
    names = {path.name for top in (workspace.streams, workspace.streaming) for path in named(top)}
    listed = listed_files(files, read_intact(manifests(workspace)) if names else [])
    unlisted_keys = {path.name[:16] for path in files} - {path.name[:16] for path in listed}
    streams = []
    for name in sorted(names):
        running = is_running(workspace.streaming / name)
        folder = workspace.streams / name
        notes = {path: _read_note(path) for path in named(folder, rf"{FINGERPRINT}\.json")}
        keys = _keys(notes.values())
        waiting = _keys(note for note in notes.values() if not note.get("gathered")) & unlisted_keys
        noted_files = {path for path in files if path.name[:16] in keys}
        streams.append(Stream(folder, notes, noted_files, running, running or bool(waiting)))
    return streams


def _needed_elsewhere(workspace: Workspace, files: Collection[Path], removal: Removal) -> set[Path]:
    """Select the files that the workspaces which link to this shard folder need."""
    needed = set()
    for other in sharing_workspaces(workspace):
        theirs = listed_files(files, read_staying(other))
        theirs.update(*(each.files for each in list_streams(other, files) if each.unfinished))
        if theirs:
            removal.kept[workspace.dataset_shards] = f"{other.root} uses some of these shards"
        needed |= theirs
    return needed


def add_shards(
    removal: Removal,
    kind: str,
    workspace: Workspace,
    staying: list[Manifest],
    only: Collection[Path] | None = None,
    given_up: str | None = None,
) -> None:
    """Plan to delete the shards that nothing needs, and the stream notes that name them.

    `only` limits the shards that are considered. `given_up` names an unfinished stream to delete.
    """
    # Listed first, because a running download notes each shard before it writes it.
    files = shard_files(workspace)
    going = set(files if only is None else only) - listed_files(files, staying)
    streams = []
    for stream in list_streams(workspace, files):
        if not stream.unfinished or stream.folder.name == given_up:
            streams.append(stream)
        elif only is None or going & stream.files:
            going -= stream.files
            removal.kept[stream.folder] = (
                "its shards are the only copy of an unfinished download. Finish it, or run "
                f"`bpbench remove --download {stream.folder.name}`"
            )
    if going:
        going -= _needed_elsewhere(workspace, files, removal)
    going = set(filter(removal.allows, going))
    remaining_keys = {path.name[:16] for path in files if path not in going}
    for stream in streams:
        if only is None or going & stream.files or stream.folder.name == given_up:
            removal.add(kind, _spent_notes(stream, remaining_keys))
            removal.add_if_empty(stream.folder, workspace.streams)
    removal.add(kind, sorted(going))


def _spent_notes(stream: Stream, remaining_keys: set[str]) -> list[Path]:
    """List the notes that lose a shard. One that names none stays while any other note does."""
    keys = {path: _keys([note]) for path, note in stream.notes.items()}
    spent = [path for path in keys if not keys[path] <= remaining_keys]
    any_stays = any(keys[path] and keys[path] <= remaining_keys for path in keys)
    return spent if any_stays else list(keys)
