"""What `fetch` remembers between runs, below `raw/DB/.fetch/`: a few small files a subject."""

import threading
import time
from pathlib import Path
from typing import Any, Literal
from urllib.parse import quote

from bpbench.storage.checksummed import DamagedFileError, read_json, write_json

FOLDER = ".fetch"
Kind = Literal["headers", "receipts"]
_SAVE_EVERY_S = 1.0


def read_entries(path: Path) -> dict[str, Any]:
    return dict(read_json(path, f"fetch-{path.parent.name}")["entries"])


class Cache:
    """A stored dictionary. An entry lost to a kill or to a second writer is only made again."""

    def __init__(self, root: Path, kind: Kind, name: str, *, read_only: bool = False) -> None:
        self._path = root / FOLDER / kind / f"{quote(name, safe='')[-200:]}.json"
        self._read_only = read_only
        self._lock = threading.Lock()
        self._changes: dict[str, Any] = {}
        self._saved_at = time.monotonic()
        self._damaged = False
        self._entries = self._read()

    def _read(self) -> dict[str, Any]:
        try:
            return read_entries(self._path)
        except FileNotFoundError:
            return {}
        except DamagedFileError:
            self._damaged = True
            return {}

    def get(self, key: str) -> Any:
        return self._entries.get(key)

    def set(self, key: str, value: Any) -> None:
        """None removes the entry."""
        with self._lock:
            if self._entries.get(key) != value:
                self._entries[key] = self._changes[key] = value
        if time.monotonic() - self._saved_at >= _SAVE_EVERY_S:
            self.save()

    def save(self) -> None:
        with self._lock:
            if self._read_only or not (self._changes or self._damaged):
                return
            merged = sorted((self._read() | self._changes).items())
            entries = {key: value for key, value in merged if value is not None}
            write_json(self._path, f"fetch-{self._path.parent.name}", {"entries": entries})
            self._changes, self._damaged, self._saved_at = {}, False, time.monotonic()
