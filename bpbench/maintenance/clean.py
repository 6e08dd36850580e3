"""Removes what a workspace no longer needs. Only names that bpbench gives are ever taken."""

import os
import re
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from stat import S_ISDIR
from typing import Any

from bpbench.errors import BpbenchError
from bpbench.execution.slurm.submissions import job_arrays, list_submissions
from bpbench.sources.databases import DATABASES
from bpbench.storage.atomic import TEMPORARY_SUFFIX, has_ended, remove_whole, temporary_writer
from bpbench.storage.checksummed import DamagedFileError, read_json
from bpbench.storage.damage import damaged_folder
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


def _is_abandoned(path: Path) -> bool:
    """Nothing in it has changed for so long that no command can still be at work on it."""
    return all(time.time() - stat.st_mtime > _ABANDONED_AFTER_S for stat in _stats(path))


def _temporaries(workspace: Workspace) -> Iterator[Path]:
    """Half-written files of commands that were killed."""
    hidden = list(workspace.root.glob(".*"))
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
            hidden += [Path(parent, name) for name in folders + files if name.startswith(".")]
            folders[:] = [name for name in folders if not name.endswith(TEMPORARY_SUFFIX)]
    for path in sorted(hidden):
        if (writer := temporary_writer(path)) and (has_ended(*writer) or _is_abandoned(path)):
            yield path


def _damaged_files(workspace: Workspace) -> list[Path]:
    return _named(damaged_folder(workspace), "[0-9a-f]{8}-.+")


def _checkpoints(workspace: Workspace) -> list[Path]:
    return _named(workspace.checkpoints, _FINGERPRINT)


def _segments(workspace: Workspace) -> list[Path]:
    return _named(workspace.segments, _FINGERPRINT)


def _shard_files(workspace: Workspace) -> list[Path]:
    return _named(workspace.dataset_shards, rf"{_FINGERPRINT}(-\w+\.h5|\.json)")


def manifests(workspace: Workspace) -> list[Path]:
    """Of the datasets, and of those that are being curated anew."""
    return [
        p for of in ("", "unfinished/") for p in sorted(workspace.datasets.glob(f"{of}[!.]*.json"))
    ]


def files_listed(workspace: Workspace, contents: Iterable[dict[str, Any]]) -> set[Path]:
    """The shards and receipts that these manifests need."""
    files, keys = set(), set()
    for content in contents:
        for shard in content.get("shards", ()):
            files |= {shard["file"], f"{shard['file'][:16]}.json"}
        files |= set(content.get("batches", ()))
        keys |= {task["receipt"][:16] for task in content.get("unfinished", ())}
    return {p for p in _shard_files(workspace) if p.name in files or p.name[:16] in keys}


def _unused(workspace: Workspace) -> list[Path]:
    """Shards and segments that no dataset lists, and checkpoints that no training writes to.

    A damaged manifest raises, since it might list any of them.
    """
    contents = [read_json(path, "dataset") for path in manifests(workspace)]
    fingerprints = {content.get("fingerprint") for content in contents}
    unused = sorted({*_shard_files(workspace)} - files_listed(workspace, contents))
    unused += filter(_is_abandoned, _checkpoints(workspace))
    for folder in _segments(workspace):
        try:
            used = read_json(folder / "segments.json", "segments")["dataset"] in fingerprints
        except (FileNotFoundError, DamagedFileError):
            used = not _is_abandoned(folder)
        if not used:
            unused.append(folder)
    return unused


def _results(workspace: Workspace) -> list[Path]:
    """List all results, manifests before shards, so that a kill leaves no incomplete dataset."""
    dataset_manifests = [
        path for path in manifests(workspace) if b"bpbench-dataset" in path.read_bytes()
    ]
    return [
        *_named(workspace.runs, _FINGERPRINT),
        *_checkpoints(workspace),
        *_named(workspace.splits, rf"{_FINGERPRINT}\.json"),
        *_segments(workspace),
        *dataset_manifests,
        *_named(workspace.datasets, "unfinished|streams"),
        *_shard_files(workspace),
    ]


def refuse_if_busy(workspace: Workspace) -> None:
    arrays = [one for part in (workspace, workspace.reproductions) for one in job_arrays(part.jobs)]
    if busy := [one["job_id"] for one in arrays if one["running"] or one["waiting"]]:
        raise BpbenchError(
            f"SLURM job {', '.join(busy)} is still at work in {workspace.root}.",
            "Wait for it or cancel it. `bpbench clean` with no flag is safe meanwhile.",
        )


def _finished_job_folders(jobs_dir: Path) -> list[Path]:
    """The folders of arrays with nothing left to run or to report, and of those never sent."""
    needed = {one["logs"] for one in job_arrays(jobs_dir) if one["done"] < len(one["tasks"])}
    sent = {submission.folder for submission in list_submissions(jobs_dir)}
    return [
        folder
        for folder in sorted(jobs_dir.glob("[0-9]" * 8 + "-" + "[0-9]" * 6 + "-*"))
        if folder not in needed and (folder in sent or _is_abandoned(folder))
    ]


def leftovers(
    workspace: Workspace, unused: bool, segments: bool, raw: bool, results: bool
) -> dict[str, list[Path]]:
    parts = workspace, workspace.reproductions
    if unused or segments or raw or results:
        refuse_if_busy(workspace)
    by_kind: dict[str, list[Path]] = defaultdict(list)
    for part in parts:
        by_kind["half-written files"] += _temporaries(part)
        by_kind["damaged files"] += _damaged_files(part)
        by_kind["logs of finished jobs"] += _finished_job_folders(part.jobs)
        by_kind["results"] += _results(part) if results else []
        by_kind["segments"] += _segments(part) if segments else []
        by_kind["unused files"] += _unused(part) if unused and not results else []
        if unused or raw or results:
            by_kind["unpacked archives"] += _named(part.unpacked, rf"{_FINGERPRINT}(\.json)?")
    if raw:
        # What `fetch` cannot download was put there by the user.
        names = "|".join(name for name, entry in DATABASES.items() if entry.server)
        by_kind["raw downloads"] = _named(workspace.raw(""), rf"({names})(-\d+x\d+s)?|\.streaming")
    return by_kind


def remove(by_kind: dict[str, list[Path]], dry_run: bool) -> dict[str, dict[Path, int]]:
    """Delete the paths, unless `dry_run`, and return the size in bytes of each, by kind."""
    sizes: dict[str, dict[Path, int]] = {}
    for kind, paths in by_kind.items():
        for path in paths:
            if not any(path in seen for seen in sizes.values()):
                sizes.setdefault(kind, {})[path] = size_bytes(path)
                if not dry_run:
                    remove_whole(path)
    return sizes
