"""Finds what may be removed from a workspace. Only names that bpbench gives are ever taken."""

import os
import re
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from stat import S_ISDIR

from bpbench.maintenance.damage import damaged_folder
from bpbench.storage.atomic import TEMPORARY_SUFFIX, host_tag, temporary_writer
from bpbench.storage.checksummed import DamagedFileError, read_json
from bpbench.storage.workspace import Workspace

_ABANDONED_AFTER_S = 6 * 3600
_FINGERPRINT = "[0-9a-f]{16}"


def _named(folder: Path, pattern: str) -> list[Path]:
    return sorted(path for path in folder.glob("*") if re.fullmatch(pattern, path.name))


def _stats(path: Path) -> Iterator[os.stat_result]:
    is_folder = path.is_dir() and not path.is_symlink()
    for part in (path, *(path.rglob("*") if is_folder else ())):
        with suppress(FileNotFoundError):
            yield part.lstat()


def size_bytes(path: Path) -> int:
    return sum(stat.st_size for stat in _stats(path) if not S_ISDIR(stat.st_mode))


def is_abandoned(path: Path) -> bool:
    """Nothing in it has changed for so long that no command can still be at work on it."""
    return all(time.time() - stat.st_mtime > _ABANDONED_AFTER_S for stat in _stats(path))


def _writer_is_gone(path: Path, host: str, pid: int) -> bool:
    # On Windows, signal 0 is Ctrl-C.
    if host == host_tag() and os.name == "posix":
        try:
            os.kill(pid, 0)
        except (ProcessLookupError, OverflowError):
            return True
        except PermissionError:
            pass
    return is_abandoned(path)


def temporaries(workspace: Workspace) -> Iterator[Path]:
    """Half-written files of commands that were killed."""
    found = list(workspace.root.glob(".*"))
    stores = (
        workspace.root / "raw",
        workspace.datasets,
        workspace.segments,
        workspace.splits,
        workspace.runs,
        workspace.checkpoints,
        workspace.jobs,
    )
    for store in stores:
        for parent, folders, files in os.walk(store):
            found += [Path(parent, name) for name in folders + files if name.startswith(".")]
            folders[:] = [name for name in folders if not name.endswith(TEMPORARY_SUFFIX)]
    for path in sorted(found):
        if (writer := temporary_writer(path)) and _writer_is_gone(path, *writer):
            yield path


def set_aside(workspace: Workspace) -> list[Path]:
    return _named(damaged_folder(workspace), "[0-9a-f]{8}-.+")


def _checkpoints(workspace: Workspace) -> list[Path]:
    return _named(workspace.checkpoints, _FINGERPRINT)


def segments(workspace: Workspace) -> list[Path]:
    return _named(workspace.segments, _FINGERPRINT)


def _shard_files(workspace: Workspace) -> list[Path]:
    return _named(workspace.dataset_shards, rf"{_FINGERPRINT}(-\w+\.h5|\.json)")


def _manifests(workspace: Workspace) -> list[Path]:
    return sorted(workspace.datasets.glob("[!.]*.json"))


def unused(workspace: Workspace) -> list[Path]:
    """Shards and segments that no dataset lists, and checkpoints that no training writes to.

    A damaged manifest raises, since it might list any of them.
    """
    files, keys, fingerprints = set(), set(), set()
    for path in _manifests(workspace):
        content = read_json(path, "dataset")
        fingerprints.add(content.get("fingerprint"))
        for shard in content.get("shards", ()):
            files |= {shard["file"], f"{shard['file'][:16]}.json"}
        keys |= {task["receipt"][:16] for task in content.get("unfinished", ())}
    found = [p for p in _shard_files(workspace) if p.name not in files and p.name[:16] not in keys]
    found += filter(is_abandoned, _checkpoints(workspace))
    for folder in segments(workspace):
        try:
            used = read_json(folder / "segments.json", "segments")["dataset"] in fingerprints
        except (FileNotFoundError, DamagedFileError):
            used = not is_abandoned(folder)
        if not used:
            found.append(folder)
    return found


def results(workspace: Workspace) -> list[Path]:
    """Each manifest comes before its shards, so that a kill leaves no dataset with holes."""
    ours = [path for path in _manifests(workspace) if b"bpbench-dataset" in path.read_bytes()]
    return [
        *_named(workspace.runs, _FINGERPRINT),
        *_checkpoints(workspace),
        *_named(workspace.splits, rf"{_FINGERPRINT}\.json"),
        *segments(workspace),
        *ours,
        *_shard_files(workspace),
    ]
