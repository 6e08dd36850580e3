"""Remembers the records of large WFDB folders. MIMIC-III has millions of files to look through.

A folder is listed again once it, or the header of one of its records, has changed.
"""

import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from bpbench.errors import BpbenchError
from bpbench.sources.recording import RecordRef, Skipped
from bpbench.storage.checksummed import read_json, write_json
from bpbench.storage.fingerprint import file_stamp

_FEWEST_FILES = 64
_SETTLED_NS = 2 * 10**9
"""A change this soon after another may leave the folder's time as it was."""

Entries = tuple[list[str], list[tuple[str, bool]]]
"""A folder's files, and its folders with whether each is a link."""


class ListingCache:
    def __init__(self, path: Path | None, scan: Callable[[Path], Entries]) -> None:
        """With no `path`, nothing is remembered."""
        self._path, self._scan = path, scan
        self._before: dict[str, Any] = {}
        self._now: dict[str, Any] = {}
        self._large: dict[Path, dict[str, Any]] = {}
        with suppress(OSError, BpbenchError):
            self._before = read_json(path, "listing")["folders"] if path else {}

    def entries(self, folder: Path) -> Entries:
        """As `scan` gives them, but with no files if its records are remembered."""
        stamp, known = file_stamp(folder), self._before.get(str(folder))
        records = known["records"] if known else ()
        same = all(file_stamp(f"{folder}/{each[0]}") == each[1] for each in records)
        if known and known["stamp"] == stamp and same:
            self._now[str(folder)] = known
            return [], list(map(tuple, known["folders"]))
        files, folders = self._scan(folder)
        if len(files) >= _FEWEST_FILES and stamp and time.time_ns() - stamp[2] > _SETTLED_NS:
            self._large[folder] = {"stamp": stamp, "folders": folders}
        return files, folders

    def records(
        self, folder: Path, scanned: Iterable[RecordRef | Skipped]
    ) -> list[RecordRef | Skipped]:
        """Return a folder's cached records, or else cache and return the `scanned` ones."""
        if known := self._now.get(str(folder)):
            return [
                RecordRef(record, folder / file, "wfdb", size, subject, segments=segments)
                for file, _, record, size, subject, segments in known["records"]
            ]
        items = list(scanned)
        refs = [item for item in items if isinstance(item, RecordRef)]
        if folder in self._large and len(refs) == len(items):
            records = [
                [r.path.name, file_stamp(r.path), r.record, r.size_bytes, r.subject, r.segments]
                for r in refs
            ]
            self._now[str(folder)] = self._large[folder] | {"records": records}
        return items

    def save(self) -> None:
        if self._path and self._now != self._before:
            with suppress(OSError):
                write_json(self._path, "listing", {"folders": self._now})
