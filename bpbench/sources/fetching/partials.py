"""Unfinished downloads. Each has one writer, and a later fetch takes over a dead writer's."""

import os
import re
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bpbench.sources.fetching.notebook import FOLDER
from bpbench.storage.atomic import host_tag
from bpbench.storage.fingerprint import fingerprint

_WRITER = re.compile(r"[0-9a-f]{16}\.(\w*)-(\d{1,9})-[0-9a-f]{8}\.part")
_ABANDONED_AFTER_S = 2 * 3600.0
"""Another host's process cannot be asked. This is longer than any wait in a fetch."""

_in_use: set[Path] = set()


def _is_abandoned(part: Path) -> bool:
    writer = _WRITER.fullmatch(part.name)
    if writer and writer[1] == host_tag():
        if int(writer[2]) == os.getpid():
            return part not in _in_use
        # On Windows, signal 0 is Ctrl-C.
        if os.name == "posix":
            try:
                os.kill(int(writer[2]), 0)
            except ProcessLookupError:
                return True
            except PermissionError:
                pass
    return time.time() - part.stat().st_mtime > _ABANDONED_AFTER_S


def find_partials(root: Path, path: str) -> dict[Path, int]:
    """The unfinished copies of a file, with their sizes."""
    sizes = {}
    for part in (root / FOLDER / "partial").glob(f"{fingerprint(path)}.*.part"):
        with suppress(FileNotFoundError):
            sizes[part] = part.stat().st_size
    return sizes


def remove_abandoned(root: Path, path: str) -> None:
    for part in find_partials(root, path):
        with suppress(FileNotFoundError):
            if _is_abandoned(part):
                part.unlink()


@contextmanager
def own_partial(root: Path, path: str, start: Path | None = None) -> Iterator[Path]:
    """Yield a file of our own, holding the longest known start of `path`, such as `start`.

    Unless it is empty, it stays behind for the next fetch if the block does not move it.
    """
    folder = root / FOLDER / "partial"
    folder.mkdir(parents=True, exist_ok=True)
    own = folder / f"{fingerprint(path)}.{host_tag()}-{os.getpid()}-{secrets.token_hex(4)}.part"
    sizes = find_partials(root, path) | ({start: start.stat().st_size} if start else {})
    _in_use.add(own)
    try:
        if sizes:
            longest = max(sizes, key=sizes.__getitem__)
            with suppress(FileNotFoundError):
                if longest != start and _is_abandoned(longest):
                    longest.rename(own)
                else:
                    shutil.copyfile(longest, own)
            remove_abandoned(root, path)
        own.touch()
        yield own
    except OSError as error:
        if error.errno and not error.filename:
            error.filename = str(root / path)
        raise
    finally:
        with suppress(OSError):
            if not own.stat().st_size:
                own.unlink()
        _in_use.discard(own)
