"""Finds the files that bpbench stored, among any that a user has put beside them."""

import json
import re
from contextlib import suppress
from pathlib import Path

from bpbench.errors import BpbenchError
from bpbench.maintenance.removal import WhyKeep, unless_named
from bpbench.storage.checksummed import read_json
from bpbench.storage.workspace import Workspace

FINGERPRINT = "[0-9a-f]{16}"
SHARD_FILE = rf"{FINGERPRINT}(-{FINGERPRINT}\.h5|\.json)"
SEGMENT_SHARD = r"\d{6,}-\d+\.h5"


def named(folder: Path, pattern: str = FINGERPRINT) -> list[Path]:
    return sorted(path for path in folder.glob("*") if re.fullmatch(pattern, path.name))


def is_users_json(path: Path) -> bool:
    """Tell whether a file is valid JSON that bpbench did not write. Damage rarely leaves that."""
    try:
        body = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return path.is_dir()
    return not (isinstance(body, dict) and {"format_version", "checksum"} & body.keys())


def manifests(workspace: Workspace) -> list[Path]:
    """List the manifests of the datasets, and of those that are being curated again."""
    paths = [p for of in ("", "unfinished/") for p in workspace.datasets.glob(f"{of}[!.]*.json")]
    return sorted(path for path in paths if not is_users_json(path))


def shard_files(workspace: Workspace) -> list[Path]:
    """List the dataset shards and their receipts."""
    return list(filter(Path.is_file, named(workspace.dataset_shards, SHARD_FILE)))


def split_files(workspace: Workspace) -> list[Path]:
    return list(filter(Path.is_file, named(workspace.splits, rf"{FINGERPRINT}\.json")))


def run_folders(workspace: Workspace) -> list[Path]:
    """List the runs. A folder in which only a user's files remain is no longer one."""
    return [
        folder
        for folder in named(workspace.runs)
        if (folder / "run.json").exists() or (folder / "predictions.h5").exists()
    ]


def _listed_in(manifest: Path) -> list[str]:
    with suppress(OSError, BpbenchError):
        return list(read_json(manifest)["files"])
    return []


def unless_of_run(folder: Path) -> WhyKeep:
    """Keep each file that `run.json` does not list or, if that is damaged, the model's manifest."""
    from bpbench.models.saved import MANIFEST

    model_files = [MANIFEST, *_listed_in(folder / "model" / MANIFEST)]
    names = _listed_in(folder / "run.json") or [f"model/{name}" for name in model_files]
    names += ["run.json", "selected.json", "predictions.h5"]
    return unless_named(folder, "|".join(map(re.escape, names)))


def unless_of_segments(folder: Path) -> WhyKeep:
    return unless_named(folder, rf"segments\.json|{SEGMENT_SHARD}")
