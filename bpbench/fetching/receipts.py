"""The checksum that `fetch` keeps of each file, and checking them all with no network."""

from dataclasses import dataclass
from pathlib import Path

from bpbench.console import progress
from bpbench.fetching.cache import FOLDER, Cache, read_entries
from bpbench.storage.checksummed import DamagedFileError
from bpbench.storage.fingerprint import file_checksum
from bpbench.storage.workspace import Workspace


class Receipts:
    """Of one subject's files."""

    def __init__(self, root: Path, subject: str, command: str, read_only: bool) -> None:
        self._cache = Cache(root, "receipts", subject, read_only=read_only)
        self._command = command

    def checksum(self, path: str) -> str | None:
        return (self._cache.get(path) or {}).get("xxh3_128")

    def members(self, archive: str) -> list[str]:
        """The files that were kept in an archive's place."""
        return list((self._cache.get(archive) or {}).get("members", ()))

    def is_supplied(self, path: str) -> bool:
        return bool((self._cache.get(path) or {}).get("supplied"))

    def note_file(self, path: str, checksum: str) -> None:
        """Record a file that `fetch` wrote, which `clean --raw` may therefore delete."""
        self._cache.set(path, {"xxh3_128": checksum, "command": self._command, "supplied": False})

    def note_supplied(self, path: str, checksum: str) -> None:
        """Record a file that was already here. It is verified like the rest, but never deleted."""
        if self.checksum(path) != checksum:
            receipt = {"xxh3_128": checksum, "command": self._command, "supplied": True}
            self._cache.set(path, receipt)

    def note_archive(self, archive: str, members: list[str]) -> None:
        self._cache.set(archive, {"members": members})
        self.save()

    def withdraw(self, path: str) -> None:
        self._cache.set(path, None)
        self.save()

    def save(self) -> None:
        self._cache.save()


def note_fetched(root: Path, definition: str) -> None:
    """All that the server has of the suite with this definition has come."""
    cache = Cache(root, "receipts", "@suites")
    cache.set(definition, {"whole": True})
    cache.save()


def is_fetched(root: Path, definition: str) -> bool:
    return Cache(root, "receipts", "@suites").get(definition) is not None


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
