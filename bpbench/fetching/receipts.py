"""Checks downloaded files against the receipts that `fetch` kept. Needs no network."""

from dataclasses import dataclass
from pathlib import Path

from bpbench.console import progress
from bpbench.fetching.cache import FOLDER, read_entries
from bpbench.storage.checksummed import DamagedFileError
from bpbench.storage.fingerprint import file_checksum
from bpbench.storage.workspace import Workspace


@dataclass(frozen=True)
class Damage:
    path: Path
    cause: str
    command: str
    """The command that mends it."""


@dataclass(frozen=True)
class RawCheck:
    checked: int
    damaged: tuple[Damage, ...]


def _fault(path: Path, checksum: str) -> str | None:
    try:
        return None if file_checksum(path) == checksum else "its checksum does not match"
    except FileNotFoundError:
        return "it is missing"
    except OSError as error:
        return f"it cannot be read: {error.strerror}"


def check_raw(workspace: Workspace) -> RawCheck:
    """Read every fetched file of every database. Files that `fetch` never saw are left out."""
    caches = sorted(workspace.raw("").glob(f"*/{FOLDER}/*/*.json"))
    checked: set[Path] = set()
    damaged = []
    with progress("Checking downloads", len(caches)) as advance:
        for cache in caches:
            root = cache.parents[2]
            checked.add(cache)
            try:
                entries = read_entries(cache)
            except DamagedFileError:
                entries = {}
                command = f"bpbench fetch --db {root.name}, with the flags it had before"
                damaged.append(Damage(cache, "its checksum does not match", command))
            for name, receipt in entries.items() if cache.parent.name == "receipts" else ():
                if "xxh3_128" in receipt and root / name not in checked:
                    checked.add(root / name)
                    if cause := _fault(root / name, receipt["xxh3_128"]):
                        damaged.append(Damage(root / name, cause, receipt["command"]))
            advance(1)
    return RawCheck(len(checked), tuple(damaged))
