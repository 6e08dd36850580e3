"""Plans `clean`: the removal of what bpbench made in a workspace and no longer needs."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from bpbench.errors import BpbenchError
from bpbench.execution.slurm.submissions import job_arrays, list_submissions
from bpbench.maintenance import stored
from bpbench.maintenance.downloads import add_downloads, add_unpacked
from bpbench.maintenance.removal import (
    NO_RECEIPT,
    Removal,
    is_abandoned,
    is_left_behind,
    unless_named,
)
from bpbench.maintenance.shards import add_shards, read_staying
from bpbench.maintenance.stored import FINGERPRINT, named
from bpbench.storage.atomic import TEMPORARY_SUFFIX
from bpbench.storage.checksummed import DamagedFileError, read_json
from bpbench.storage.damage import damaged_folder
from bpbench.storage.workspace import Workspace

_JOB_FILE = (
    r"submission\.json|\d+\.log|\w+\.events|"
    r"[0-9a-f_]+(submitted|result)?\.pkl|.*submission.*\.sh"
)
_DAMAGED_FILE = rf"{stored.SHARD_FILE}|{stored.SEGMENT_SHARD}|segments\.json|[\w-]+\.h5"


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
    return filter(is_left_behind, sorted(hidden))


def _add_leftovers(removal: Removal, workspace: Workspace) -> None:
    removal.add("half-written files", _temporaries(workspace))
    for path in named(damaged_folder(workspace), rf"[0-9a-f]{{8}}-({FINGERPRINT}|{_DAMAGED_FILE})"):
        if path.is_dir():
            removal.add_folder("damaged files", path, stored.unless_of_run(path))
        else:
            removal.add("damaged files", [path])
    for folder in _finished_job_folders(workspace.jobs):
        removal.add_folder("logs of finished jobs", folder, unless_named(folder, _JOB_FILE))


def _add_checkpoints(removal: Removal, kind: str, folders: Iterable[Path]) -> None:
    for folder in folders:
        removal.add_folder(kind, folder, unless_named(folder, r"[^/]+\.h5"))


def _add_segments(removal: Removal, kind: str, folders: Iterable[Path]) -> None:
    for folder in folders:
        removal.add_folder(kind, folder, stored.unless_of_segments(folder))


def _add_unused(removal: Removal, workspace: Workspace) -> None:
    """Add the shards and segments that no dataset lists, and the abandoned checkpoints."""
    kind, contents = "unused files", read_staying(workspace)
    fingerprints = {content.get("fingerprint") for content in contents}

    def is_unused(folder: Path) -> bool:
        try:
            return read_json(folder / "segments.json", "segments")["dataset"] not in fingerprints
        except (OSError, DamagedFileError):
            return is_abandoned(folder)

    add_shards(removal, kind, workspace, contents)
    _add_checkpoints(removal, kind, filter(is_abandoned, named(workspace.checkpoints)))
    _add_segments(removal, kind, filter(is_unused, named(workspace.segments)))


def _add_results(removal: Removal, workspace: Workspace) -> None:
    """Add all results, manifests before shards, so that a kill leaves no incomplete dataset."""
    kind, manifests = "results", stored.manifests(workspace)
    for folder in named(workspace.runs):
        removal.add_folder(kind, folder, stored.unless_of_run(folder))
    _add_checkpoints(removal, kind, named(workspace.checkpoints))
    removal.add(kind, stored.split_files(workspace))
    _add_segments(removal, kind, named(workspace.segments))
    unknown = [path for path in manifests if b"bpbench-dataset" not in path.read_bytes()]
    removal.kept |= dict.fromkeys(unknown, NO_RECEIPT)
    going = [path for path in manifests if path not in unknown and removal.allows(path)]
    removal.add(kind, going)
    add_shards(removal, kind, workspace, read_staying(workspace, going + unknown))


def refuse_if_busy(workspace: Workspace) -> None:
    arrays = [one for part in (workspace, workspace.reproductions) for one in job_arrays(part.jobs)]
    if busy := [one["job_id"] for one in arrays if one["running"] or one["waiting"]]:
        raise BpbenchError(
            f"SLURM job {', '.join(busy)} is still running or queued in {workspace.root}.",
            "Wait for it or cancel it. `bpbench clean` with no flag is safe meanwhile.",
        )


def _finished_job_folders(jobs_dir: Path) -> list[Path]:
    """The folders of arrays with nothing left to run or to report, and of those never sent."""
    needed = {one["logs"] for one in job_arrays(jobs_dir) if one["done"] < len(one["tasks"])}
    sent = {submission.folder for submission in list_submissions(jobs_dir)}
    return [
        folder
        for folder in sorted(jobs_dir.glob("[0-9]" * 8 + "-" + "[0-9]" * 6 + "-*"))
        if folder not in needed and (folder in sent or is_abandoned(folder))
    ]


def plan_clean(
    workspace: Workspace, unused: bool, segments: bool, raw: bool, results: bool
) -> Removal:
    """Plan what `bpbench clean` deletes with these flags."""
    if unused or segments or raw or results:
        refuse_if_busy(workspace)
    removal = Removal(workspace)
    for part in (workspace, workspace.reproductions):
        _add_leftovers(removal, part)
        if results:
            _add_results(removal, part)
        if segments:
            _add_segments(removal, "segments", named(part.segments))
        if unused and not results:
            _add_unused(removal, part)
        if unused or raw or results:
            add_unpacked(removal, part)
    if raw:
        add_downloads(removal, workspace)
    return removal
