"""What a workspace holds, and what goes when one dataset, model or run is removed."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from bpbench.arrays import WINDOW_S
from bpbench.errors import BpbenchError, UsageError, counted, did_you_mean
from bpbench.fetching.partials import find_partials
from bpbench.maintenance import stored
from bpbench.maintenance.clean import refuse_if_busy
from bpbench.maintenance.downloads import download_folders
from bpbench.maintenance.removal import Removal, size_bytes
from bpbench.maintenance.shards import (
    Stream,
    add_shards,
    list_streams,
    listed_files,
    read_intact,
    read_staying,
)
from bpbench.storage.checksummed import DamagedFileError, read_json
from bpbench.storage.datasets import (
    dataset_names,
    is_replaced,
    manifest_path,
    open_dataset,
    replacement_path,
)
from bpbench.storage.runs import RunInfo, read_run, run_folder
from bpbench.storage.splits import read_split
from bpbench.storage.workspace import Workspace


def _describe_dataset(workspace: Workspace, name: str) -> dict[str, Any]:
    try:
        dataset = open_dataset(workspace, name)
    except BpbenchError as error:
        return {"name": name, "fingerprint": None, "problem": f"{error.cause} {error.fix}"}
    files = {dataset.shard_path(shard) for shard in range(len(dataset.shards))}
    return {
        "name": name,
        "fingerprint": dataset.fingerprint,
        "problem": None,
        "db": dataset.db,
        "source": dataset.source,
        "recipe": dataset.recipe.get("name"),
        "hours": dataset.windows_kept * WINDOW_S / 3600,
        "subjects": len(dataset.subjects),
        "simulated": dataset.simulated,
        "bytes": sum(map(size_bytes, files)),
    }


def describe_datasets(workspace: Workspace) -> list[dict[str, Any]]:
    paths = [path for path in stored.manifests(workspace) if path.parent == workspace.datasets]
    return [_describe_dataset(workspace, name) for name in sorted(path.stem for path in paths)]


def _read_runs(workspace: Workspace) -> tuple[dict[Path, RunInfo], dict[Path, str]]:
    """Return, by folder, the runs that can be read and the problem with each of the others."""
    runs, problems = {}, {}
    for folder in stored.run_folders(workspace):
        try:
            runs[folder] = read_run(folder)
        except BpbenchError as error:
            problems[folder] = error.cause
        except OSError as error:
            problems[folder] = f"{folder / 'run.json'} cannot be read: {error.strerror}."
    return runs, problems


def _describe_stream(stream: Stream) -> str:
    notes, name = stream.notes.values(), stream.folder.name
    subjects = counted(len({subject for note in notes for subject in note["subjects"]}), "subject")
    datasets = sorted({f"'{note['dataset']}'" for note in notes if "dataset" in note})
    what = f"Download {name}{' for dataset ' if datasets else ''}{', '.join(datasets)}"
    if stream.running:
        return f"{what} is running, and has curated {subjects}."
    return (
        f"{what} has curated {subjects}, and is unfinished. To finish it, run the same "
        f"`bpbench curate --fetch --discard-raw` again. To delete it, run "
        f"`bpbench remove --download {name}`."
    )


def describe_unfinished(workspace: Workspace) -> list[dict[str, Any]]:
    """Describe the downloads, curations and trainings that are running or were interrupted."""
    files, work = stored.shard_files(workspace), list[tuple[str, str, Iterable[Path], str]]()
    for stream in list_streams(workspace, files):
        if stream.unfinished:
            work.append(("download", stream.folder.name, stream.files, _describe_stream(stream)))
    for folder in download_folders(workspace):
        if parts := [partial.path for partial in find_partials(folder)]:
            text = f"raw/{folder.name} has {counted(len(parts), 'partly downloaded file')}."
            work.append(
                ("fetch", folder.name, parts, f"{text} Run the same `bpbench fetch` to resume.")
            )
    for path in stored.manifests(workspace):
        with suppress(OSError, BpbenchError):
            if "unfinished" in (content := read_json(path, "dataset")):
                text = f"The curation of '{path.stem}' is unfinished: see `bpbench status`."
                work.append(("curation", path.stem, listed_files(files, [content]), text))
    for folder in stored.named(workspace.checkpoints):
        text = f"Training {folder.name} is unfinished. The same `bpbench evaluate` resumes it."
        work.append(("training", folder.name, [folder], text))
    return [
        {"kind": kind, "name": name, "bytes": sum(map(size_bytes, paths)), "description": text}
        for kind, name, paths, text in work
    ]


def unlisted_shard_bytes(workspace: Workspace) -> int:
    """Measure the shards that neither a dataset nor an unfinished download lists."""
    files = stored.shard_files(workspace)
    listed = listed_files(files, read_intact(stored.manifests(workspace)))
    listed.update(*(each.files for each in list_streams(workspace, files) if each.unfinished))
    return sum(map(size_bytes, set(files) - listed))


def describe_runs(workspace: Workspace) -> tuple[list[dict[str, Any]], list[dict[str, str]]]:
    """Describe the runs that can be read, oldest first, and those that cannot."""
    readable, problems = _read_runs(workspace)
    unreadable = [
        {
            "fingerprint": folder.name,
            "problem": f"{cause} Run `bpbench verify`, or `bpbench remove --run {folder.name}`.",
        }
        for folder, cause in problems.items()
    ]
    runs = sorted(readable.values(), key=lambda run: run.created)
    datasets = {(run.dataset.name, run.dataset.fingerprint) for run in runs}
    replaced = {each: is_replaced(workspace, *each) for each in datasets}
    same = ("fingerprint", "model", "protocol", "seed", "train_seed", "fold", "budget", "cut_short")
    described = [
        {name: getattr(run, name) for name in (*same, "variant", "on", "created")}
        | {
            "dataset": run.dataset.name,
            "test_dataset": run.test_dataset and run.test_dataset.name,
            "replaced": replaced[run.dataset.name, run.dataset.fingerprint],
            "simulated": run.dataset.simulated,
            "bytes": size_bytes(run_folder(workspace, run.fingerprint)),
        }
        for run in runs
    ]
    return described, unreadable


def _plan_runs(
    workspace: Workspace, folders: Iterable[Path], unreadable: Iterable[Path]
) -> Removal:
    """Start a plan with these runs. An unreadable run is kept, as it might be of anything."""
    removal = Removal(workspace)
    for folder in folders:
        removal.add_folder("runs", folder, stored.unless_of_run(folder))
    for folder in unreadable:
        fix = f"`bpbench remove --run {folder.name}` removes it"
        removal.kept[folder] = f"its run.json cannot be read. {fix}"
    return removal


def _refuse_links(workspace: Workspace, paths: Iterable[Path]) -> None:
    """Refuse to remove something that was asked for by name if it is behind a link."""
    if link := next(filter(None, map(workspace.first_link, paths)), None):
        raise UsageError(
            f"{link} is a symbolic link, and bpbench does not delete through links.",
            f"Run this in the workspace that holds {link.resolve()}, or delete the files yourself.",
        )


def _missing(what: str, name: str, known: set[str]) -> UsageError:
    return UsageError(
        f"the workspace has no {what} '{name}'.{did_you_mean(name, known)}",
        "`bpbench list` shows what it holds.",
    )


def _add_derived(
    removal: Removal, workspace: Workspace, going: set[Any], staying: set[Any]
) -> None:
    """Add the splits and segments of the datasets whose fingerprints are in `going`."""
    unreadable = "it cannot be read, so it might belong to another dataset"
    for path in stored.split_files(workspace):
        try:
            datasets = {each["fingerprint"] for each in read_split(path)["datasets"]}
        except (OSError, BpbenchError):
            removal.kept[path] = unreadable
        else:
            removal.add("splits", [path] if datasets & going and not datasets & staying else [])
    for folder in stored.named(workspace.segments):
        try:
            if read_json(folder / "segments.json", "segments")["dataset"] in going:
                removal.add_folder("segments", folder, stored.unless_of_segments(folder))
        except FileNotFoundError:
            continue
        except (OSError, BpbenchError):
            removal.kept[folder] = unreadable


def with_dataset(workspace: Workspace, name: str) -> Removal:
    """Plan the removal of a dataset, including the runs on an earlier dataset of its name.

    Files that another dataset or an unfinished download uses are left out.
    """
    refuse_if_busy(workspace)
    manifests = stored.manifests(workspace)
    its_paths = (manifest_path(workspace, name), replacement_path(workspace, name))
    its_manifests = [path for path in manifests if path in its_paths]
    _refuse_links(workspace, its_manifests)
    contents = []
    for path in its_manifests:
        with suppress(DamagedFileError):
            contents.append(read_json(path, "dataset"))
    if its_manifests and not contents:
        # No shard goes with a damaged manifest, so another damaged one is no obstacle.
        others = read_intact(manifests)
    else:
        others = read_staying(workspace, its_manifests)
    staying = {content.get("fingerprint") for content in others}
    readable, unreadable = _read_runs(workspace)
    runs = {
        folder: run
        for folder, run in readable.items()
        if name in (run.dataset.name, run.test_dataset and run.test_dataset.name)
        and not staying & {each.fingerprint for each in (run.dataset, run.test_dataset) if each}
    }
    if not (its_manifests or runs):
        raise _missing("dataset", name, set(dataset_names(workspace)) - {name})
    going = {content.get("fingerprint") for content in contents} - staying
    going |= {run.dataset.fingerprint for run in runs.values()}
    removal = _plan_runs(workspace, runs, unreadable)
    _add_derived(removal, workspace, going, staying)
    removal.add("dataset", its_manifests)
    its_files = listed_files(stored.shard_files(workspace), contents)
    add_shards(removal, "shard files", workspace, others, only=its_files)
    return removal


def with_model(workspace: Workspace, name: str) -> Removal:
    runs, unreadable = _read_runs(workspace)
    if not (folders := [folder for folder, run in runs.items() if run.model == name]):
        raise _missing("run of a model named", name, {run.model for run in runs.values()})
    _refuse_links(workspace, [workspace.runs])
    return _plan_runs(workspace, folders, unreadable)


def with_run(workspace: Workspace, fingerprint: str) -> Removal:
    """Plan the removal of one run. Each run has its own copy of its model, so no other needs it."""
    known = {folder.name for folder in stored.run_folders(workspace)}
    if fingerprint not in known:
        raise _missing("run", fingerprint, known)
    folder = run_folder(workspace, fingerprint)
    _refuse_links(workspace, [folder])
    return _plan_runs(workspace, [folder], [])


def with_download(workspace: Workspace, name: str) -> Removal:
    """Plan the removal of an unfinished `--discard-raw`, except for shards that a dataset uses."""
    streams = list_streams(workspace, stored.shard_files(workspace))
    unfinished = {stream.folder.name: stream for stream in streams if stream.unfinished}
    if not (stream := unfinished.get(name)):
        raise _missing("unfinished download", name, set(unfinished))
    if stream.running:
        raise BpbenchError(
            f"download {name} is still running.",
            "Stop it first. A download on another machine counts as stopped after 6 idle hours.",
        )
    _refuse_links(workspace, [stream.folder])
    removal = Removal(workspace)
    add_shards(removal, "download", workspace, read_staying(workspace), stream.files, name)
    return removal
