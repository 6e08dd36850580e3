"""Files and folders that appear whole or not at all, with no locks."""

import errno
import os
import re
import secrets
import shutil
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

TEMPORARY_SUFFIX = ".tmp"
_TEMPORARY_NAME = re.compile(rf"(?<![^/])\.([^/]*)\.(\w*)-(\d+)-[0-9a-f]{{8}}\{TEMPORARY_SUFFIX}")

announce: Callable[[Path], None] | None = None
"""Told each temporary path before it exists, so that a parent can tidy up after a killed worker."""

_being_written: set[Path] = set()


def host_tag() -> str:
    return re.sub(r"[^A-Za-z0-9]", "", socket.gethostname())[:40]


def temporary_writer(path: Path) -> tuple[str, int] | None:
    """The host tag and process id in a temporary name."""
    match = _TEMPORARY_NAME.fullmatch(path.name)
    return (match[2], int(match[3])) if match else None


def has_ended(host: str, pid: int) -> bool:
    """Tell whether a process is known to be gone. One on another host cannot be asked."""
    # On Windows, signal 0 is Ctrl-C.
    if host == host_tag() and os.name == "posix":
        try:
            os.kill(pid, 0)
        except (ProcessLookupError, OverflowError):
            return True
        except PermissionError:
            pass
    return False


def temporary_path(path: Path) -> Path:
    """A hidden name beside `path`, which says who writes it."""
    writer = f"{host_tag()}-{os.getpid()}-{secrets.token_hex(4)}"
    stem = os.fsencode(path.name)[:100].decode(errors="ignore")
    return path.with_name(f".{stem}.{writer}{TEMPORARY_SUFFIX}")


def final_name(path: str) -> str:
    """What a temporary path was to become, for a message."""
    return _TEMPORARY_NAME.sub(r"\1", path)


def remove_path(path: Path) -> None:
    """Remove a file or a folder, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def remove_temporaries() -> None:
    """Remove what this process is writing, before it exits without unwinding."""
    for path in list(_being_written):
        remove_path(path)


def sync_file(path: Path) -> None:
    """Without this, a node's crash can leave the new name on an empty file.

    NFS and Lustre may also report a full disk only now.
    """
    descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):
            raise
    finally:
        os.close(descriptor)


@contextmanager
def _temporary(path: Path) -> Iterator[Path]:
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = temporary_path(path)
    _being_written.add(temporary)
    try:
        if announce:
            announce(temporary)
        yield temporary
    except OSError as error:
        if error.errno and error.filename in (None, str(temporary)):
            error.filename = str(path)
        raise
    finally:
        with suppress(OSError):
            remove_path(temporary)
        _being_written.discard(temporary)


@contextmanager
def atomic_file(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` if the block ends well."""
    with _temporary(path) as temporary:
        yield temporary
        sync_file(temporary)
        temporary.replace(path)


def _move_into(temporary: Path, path: Path, marker: str) -> None:
    """Move the files into an existing folder, replacing none, and the marker last."""
    files = [file.relative_to(temporary) for file in temporary.rglob("*") if file.is_file()]
    for name in sorted(files, key=Path(marker).__eq__):
        if not os.path.lexists(path / name):
            (path / name).parent.mkdir(parents=True, exist_ok=True)
            (temporary / name).rename(path / name)


@contextmanager
def atomic_folder(path: Path, marker: str | None = None) -> Iterator[Path]:
    """Yield a temporary folder, which becomes `path`. Of two writers, the first wins.

    `marker` names the file that shows a folder to be complete. An existing folder without it
    holds a user's files that outlived a removal, so the new files are put beside those.
    """
    with _temporary(path) as temporary:
        temporary.mkdir()
        yield temporary
        for file in temporary.rglob("*"):
            if file.is_file():
                sync_file(file)
        try:
            temporary.rename(path)
        except OSError:
            if not (path.is_dir() and os.listdir(path)):  # noqa: PTH208
                raise
            if marker and not (path / marker).exists():
                _move_into(temporary, path, marker)


def remove_whole(path: Path) -> None:
    """Remove a file or a folder in such a way that a kill leaves no part of it under its name."""
    with _temporary(path) as temporary, suppress(FileNotFoundError):
        path.rename(temporary)
