"""Unfinished downloads. Each has one writer, and a later fetch takes over a dead writer's."""

import os
import re
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from bpbench.fetching.cache import FOLDER
from bpbench.storage.atomic import has_ended, host_tag
from bpbench.storage.fingerprint import fingerprint

_NAME = re.compile(r"[0-9a-f]{16}\.(\d+)\.(\w*)-(\d{1,9})-[0-9a-f]{8}\.part")
_ABANDONED_AFTER_S = 2 * 3600.0
"""Another host's process cannot be asked. This is longer than any wait in a fetch."""

_in_use: set[Path] = set()


@dataclass(frozen=True)
class Partial:
    path: Path
    start: int
    """Where in the file its bytes belong."""
    size_bytes: int
    abandoned: bool


def _is_abandoned(part: Path, host: str, pid: int) -> bool:
    if host == host_tag() and pid == os.getpid():
        return part not in _in_use
    return has_ended(host, pid) or time.time() - part.stat().st_mtime > _ABANDONED_AFTER_S


def read_partial(part: Path) -> Partial | None:
    """Describe an unfinished download, or return None if the path is not one."""
    if name := _NAME.fullmatch(part.name):
        with suppress(FileNotFoundError):
            abandoned = _is_abandoned(part, name[2], int(name[3]))
            return Partial(part, int(name[1]), part.stat().st_size, abandoned)
    return None


def find_partials(root: Path, path: str = "") -> list[Partial]:
    """List the unfinished downloads of one file or, with no `path`, of all files."""
    parts = (root / FOLDER / "partial").glob(f"{fingerprint(path)}*" if path else "*")
    return list(filter(None, map(read_partial, parts)))


def covered_bytes(spans: list[tuple[int, int]], size_bytes: int) -> int:
    """How many of a file's first `size_bytes` lie in some (start, length) span."""
    covered = reached = 0
    for start, length in sorted(spans):
        end = min(start + length, size_bytes)
        covered += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return covered


def remove_abandoned(root: Path, path: str, start: int | None = None) -> None:
    for partial in find_partials(root, path):
        if partial.abandoned and start in (None, partial.start):
            partial.path.unlink(missing_ok=True)


@contextmanager
def claim_partial(
    root: Path, path: str, start: int = 0, seed: Path | None = None
) -> Iterator[Path]:
    """Yield a partial file that only this writer uses, to download `path` from byte `start`.

    It begins with the bytes of the longest earlier partial, or of `seed`. Unless it is empty, it
    stays behind for the next fetch if the block does not move it.
    """
    folder = root / FOLDER / "partial"
    folder.mkdir(parents=True, exist_ok=True)
    writer = f"{host_tag()}-{os.getpid()}-{secrets.token_hex(4)}"
    part = folder / f"{fingerprint(path)}.{start}.{writer}.part"
    candidates = [partial for partial in find_partials(root, path) if partial.start == start]
    if seed:
        candidates.append(Partial(seed, start, seed.stat().st_size, abandoned=False))
    _in_use.add(part)
    try:
        if candidates:
            longest = max(candidates, key=lambda partial: partial.size_bytes)
            with suppress(FileNotFoundError):
                (Path.rename if longest.abandoned else shutil.copyfile)(longest.path, part)
            remove_abandoned(root, path, start)
        part.touch()
        yield part
    except OSError as error:
        if error.errno and not error.filename:
            error.filename = str(root / path)
        raise
    finally:
        with suppress(OSError):
            if not part.stat().st_size:
                part.unlink()
        _in_use.discard(part)
