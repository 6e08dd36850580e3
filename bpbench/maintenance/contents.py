"""What a workspace holds, and what goes when one dataset, model or run is removed."""

from pathlib import Path
from typing import Any

from bpbench.arrays import WINDOW_S
from bpbench.errors import BpbenchError, UsageError, did_you_mean
from bpbench.maintenance.clean import files_listed, manifests, refuse_if_busy, size_bytes
from bpbench.storage.checksummed import DamagedFileError, read_json
from bpbench.storage.datasets import (
    dataset_names,
    is_replaced,
    manifest_path,
    open_dataset,
    replacement_path,
)
from bpbench.storage.runs import RunInfo, list_runs, run_folder
from bpbench.storage.splits import read_split
from bpbench.storage.workspace import Workspace

Removal = dict[str, list[Path]]
"""By kind, in an order that a kill cannot turn into a dataset with holes."""


def describe_dataset(workspace: Workspace, name: str) -> dict[str, Any]:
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


def describe_runs(workspace: Workspace) -> list[dict[str, Any]]:
    """Oldest first."""
    runs = sorted(list_runs(workspace), key=lambda run: run.created)
    datasets = {(run.dataset.name, run.dataset.fingerprint) for run in runs}
    replaced = {each: is_replaced(workspace, *each) for each in datasets}
    same = ("fingerprint", "model", "protocol", "seed", "train_seed", "fold", "budget", "cut_short")
    return [
        {name: getattr(run, name) for name in (*same, "created")}
        | {
            "dataset": run.dataset.name,
            "test_dataset": run.test_dataset and run.test_dataset.name,
            "replaced": replaced[run.dataset.name, run.dataset.fingerprint],
            "simulated": run.dataset.simulated,
            "bytes": size_bytes(run_folder(workspace, run.fingerprint)),
        }
        for run in runs
    ]


def _folders(workspace: Workspace, runs: list[RunInfo]) -> list[Path]:
    return [run_folder(workspace, run.fingerprint) for run in runs]


def _missing(what: str, name: str, known: set[str]) -> UsageError:
    return UsageError(
        f"the workspace has no {what} '{name}'.{did_you_mean(name, known)}",
        "`bpbench list` shows what it holds.",
    )


def with_dataset(workspace: Workspace, name: str) -> Removal:
    """List what goes with a dataset, including the runs on an earlier dataset of its name.

    Files that another dataset uses are left out.
    """
    refuse_if_busy(workspace)
    its_manifests = [
        p for p in (manifest_path(workspace, name), replacement_path(workspace, name)) if p.exists()
    ]
    # A damaged manifest of another dataset raises, since it might list anything.
    others = [
        read_json(path, "dataset") for path in manifests(workspace) if path not in its_manifests
    ]
    staying = {content.get("fingerprint") for content in others}
    contents = [content for path in its_manifests if (content := _read_if_intact(path))]
    runs = [
        run
        for run in list_runs(workspace)
        if name in (run.dataset.name, run.test_dataset and run.test_dataset.name)
        and not staying & {each.fingerprint for each in (run.dataset, run.test_dataset) if each}
    ]
    if not (its_manifests or runs):
        raise _missing("dataset", name, set(dataset_names(workspace)))
    going = {content.get("fingerprint") for content in contents} - staying
    going |= {run.dataset.fingerprint for run in runs}

    def made_of_it(path: Path) -> bool:
        datasets = {each["fingerprint"] for each in read_split(path)["datasets"]}
        return bool(datasets & going) and not datasets & staying

    tables = sorted(workspace.segments.glob("[!.]*/segments.json"))
    return {
        "runs": _folders(workspace, runs),
        "splits": list(filter(made_of_it, sorted(workspace.splits.glob("[!.]*.json")))),
        "segments": [p.parent for p in tables if read_json(p, "segments")["dataset"] in going],
        "dataset": its_manifests,
        "shard files": sorted(files_listed(workspace, contents) - files_listed(workspace, others)),
    }


def _read_if_intact(manifest: Path) -> dict[str, Any] | None:
    """Read a manifest, or return None if it is damaged: `clean --unused` then finds its shards."""
    try:
        return read_json(manifest, "dataset")
    except DamagedFileError:
        return None


def with_model(workspace: Workspace, name: str) -> Removal:
    runs = list_runs(workspace)
    if not (model_runs := [run for run in runs if run.model == name]):
        raise _missing("run of a model named", name, {run.model for run in runs})
    return {"runs": _folders(workspace, model_runs)}


def with_run(workspace: Workspace, fingerprint: str) -> Removal:
    """Each run holds its own copy of its model, so no other needs it."""
    known = {path.parent.name for path in workspace.runs.glob("[!.]*/run.json")}
    if fingerprint not in known:
        raise _missing("run", fingerprint, known)
    return {"runs": [run_folder(workspace, fingerprint)]}
