"""Plans the removal of downloads and unpacked archives: each file by its receipt and checksum."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from bpbench.fetching.cache import FOLDER, read_entries
from bpbench.fetching.partials import read_partial
from bpbench.fetching.request import FOLDER_ENDING
from bpbench.maintenance.removal import NO_RECEIPT, Removal, WhyKeep
from bpbench.maintenance.shards import is_running
from bpbench.maintenance.stored import FINGERPRINT, named
from bpbench.sources.archives import RECEIPT
from bpbench.sources.databases import DATABASES
from bpbench.storage.checksummed import DamagedFileError, read_json
from bpbench.storage.fingerprint import file_checksum
from bpbench.storage.workspace import Workspace

_CHANGED = "it has changed since bpbench wrote it"
_CLOCK_MARGIN_S = 60
"""Copying a workspace gives its files new times, in no particular order."""
_IN_USE = "a running command may be writing it"


def download_folders(workspace: Workspace) -> list[Path]:
    """List the folders that `fetch` has written to. One that a user has renamed is left out."""
    names = "|".join(re.escape(name) for name, entry in DATABASES.items() if entry.server)
    folders = named(workspace.raw(""), f"({names}){FOLDER_ENDING}")
    return [folder for folder in folders if (folder / FOLDER).is_dir()]


def _unless_unchanged(checksums: Mapping[Path, Collection[str]], notes: set[Path]) -> WhyKeep:
    """Keep each file, other than these notes, that has no receipt or no longer matches it."""

    def why_keep(path: Path) -> str | None:
        if path in notes:
            return None
        if partial := read_partial(path):
            return None if partial.abandoned else _IN_USE
        if path not in checksums or not path.is_file():
            return NO_RECEIPT
        try:
            return None if file_checksum(path) in checksums[path] else _CHANGED
        except OSError as error:
            return f"it cannot be read: {error.strerror}"

    return why_keep


def _stored_notes(folder: Path) -> list[Path]:
    paths = filter(Path.is_file, sorted(folder.glob("*.json")))
    return [path for path in paths if b'"bpbench-fetch-' in path.read_bytes()]


def _is_supplied(path: Path, receipt: Mapping[str, Any], first_fetch_s: float) -> bool:
    """Tell whether a user supplied a file. Before format 3, only its age can show that."""
    if "supplied" in receipt:
        return bool(receipt["supplied"])
    with suppress(OSError):
        return path.stat().st_mtime < first_fetch_s - _CLOCK_MARGIN_S
    return False


def _add_download(removal: Removal, folder: Path) -> None:
    receipts = _stored_notes(folder / FOLDER / "receipts")
    notes = [*receipts, *_stored_notes(folder / FOLDER / "headers")]
    first_fetch_s = min((path.stat().st_mtime for path in notes), default=0)
    checksums = defaultdict(set)
    for path in receipts:
        with suppress(DamagedFileError):
            for name, receipt in read_entries(path).items():
                if "xxh3_128" in receipt and not _is_supplied(
                    folder / name, receipt, first_fetch_s
                ):
                    checksums[folder / name].add(receipt["xxh3_128"])
    # After a kill, no suite may count as fetched, and each remaining file must have its receipt.
    removal.add("raw downloads", [path for path in receipts if path.name == "%40suites.json"])
    removal.add_files("raw downloads", folder, _unless_unchanged(checksums, {*notes}), last=notes)


def add_downloads(removal: Removal, workspace: Workspace) -> None:
    """Plan to delete what `fetch` downloaded, and name all else in `raw/` as kept."""
    raw, fetched = workspace.raw(""), download_folders(workspace)
    if not removal.allows(raw):
        return
    is_streaming = any(map(is_running, named(workspace.streaming)))
    for path in filter(removal.allows, sorted(raw.glob("[!.]*"))):
        if path not in fetched:
            removal.kept[path] = NO_RECEIPT
        elif is_streaming:
            removal.kept[path] = "a running --discard-raw may be reading it"
        else:
            _add_download(removal, path)
    removal.add_if_empty(*named(workspace.streaming), workspace.streaming)


def add_unpacked(removal: Removal, workspace: Workspace) -> None:
    """Plan to delete the files that were unpacked from ZIPs, and the cached listings."""
    kind = "unpacked archives"
    removal.add(kind, filter(Path.is_file, named(workspace.unpacked, rf"{FINGERPRINT}\.json")))
    for folder in named(workspace.unpacked):
        receipt, checksums = folder / RECEIPT, {}
        with suppress(OSError, DamagedFileError):
            files = read_json(receipt, "unpacked")["files"]
            checksums = {folder / name: [checksum] for name, checksum in files.items()}
        removal.add_folder(kind, folder, _unless_unchanged(checksums, {receipt}))
    removal.add_if_empty(workspace.unpacked)
