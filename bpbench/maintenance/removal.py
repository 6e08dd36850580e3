"""The plan of a `clean` or a `remove`: what is deleted, and what is kept and why.

Both commands delete only through `Removal`, which never follows or deletes a user's link.
"""

import os
import re
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from stat import S_ISDIR

from bpbench.storage.atomic import has_ended, remove_whole, temporary_writer
from bpbench.storage.workspace import Workspace

LINKED = "it is a symbolic link, and bpbench deletes neither links nor the files behind them"
NO_RECEIPT = "bpbench has no receipt (a stored note) to show that it made this file"
_ABANDONED_AFTER_S = 6 * 3600
_SUBMITIT_LINK = re.compile(r"\.submission_file_[0-9a-f]{32}\.sh")
"""The only link that bpbench leaves in a workspace: to the script beside it in a job's folder."""

WhyKeep = Callable[[Path], str | None]
"""Returns the reason to keep a file, or None if it may be deleted."""


def _stats(path: Path) -> Iterator[os.stat_result]:
    is_folder = path.is_dir() and not path.is_symlink()
    for part in (path, *(path.rglob("*") if is_folder else ())):
        with suppress(FileNotFoundError):
            yield part.lstat()


def size_bytes(path: Path) -> int:
    return sum(stat.st_size for stat in _stats(path) if not S_ISDIR(stat.st_mode))


def is_abandoned(path: Path) -> bool:
    """Tell whether a path has been unchanged for so long that no command can be writing it."""
    return all(time.time() - stat.st_mtime > _ABANDONED_AFTER_S for stat in _stats(path))


def is_left_behind(path: Path) -> bool:
    """Tell whether a path is a temporary one whose writer has stopped."""
    writer = temporary_writer(path)
    return writer is not None and (has_ended(*writer) or is_abandoned(path))


def unless_named(folder: Path, pattern: str) -> WhyKeep:
    """Keep each file whose path below `folder` does not match the pattern."""

    def why_keep(path: Path) -> str | None:
        is_named = re.fullmatch(pattern, path.relative_to(folder).as_posix())
        return None if is_named or temporary_writer(path) else NO_RECEIPT

    return why_keep


@dataclass
class _Contents:
    """A folder's contents, divided into what may be deleted and what may not."""

    files: list[Path] = field(default_factory=list)
    folders: list[Path] = field(default_factory=list)
    """Those that will be empty, innermost first."""
    kept: dict[Path, str] = field(default_factory=dict)


def _divide(path: Path, why_keep: WhyKeep) -> _Contents:
    if path.is_symlink() and not _SUBMITIT_LINK.fullmatch(path.name):
        return _Contents(kept={path: LINKED})
    if not path.is_dir():
        reason = why_keep(path)
        return _Contents(kept={path: reason}) if reason else _Contents([path])
    try:
        children = sorted(path.iterdir())
    except OSError as error:
        return _Contents(kept={path: f"it cannot be read: {error.strerror}"})
    contents = _Contents()
    for child in children:
        inner = _divide(child, why_keep)
        contents.files += inner.files
        contents.folders += inner.folders
        contents.kept |= inner.kept
    if not contents.kept:
        contents.folders.append(path)
    elif not contents.files and {*contents.kept.values()} == {NO_RECEIPT}:
        # A user's copy of a database can have millions of files, so only its folder is named.
        return _Contents(kept={path: NO_RECEIPT})
    return contents


class Removal:
    """Paths are deleted in the order in which they are added."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._kinds: dict[Path, str] = {}
        self._emptied: list[Path] = []
        self.kept: dict[Path, str] = {}
        """The reason for each path that the command concerns but does not delete."""

    def allows(self, path: Path) -> bool:
        """Tell whether a path is reached without a link. If not, note that the link is kept."""
        if link := self._workspace.first_link(path):
            self.kept[link] = LINKED
        return not link

    def add(self, kind: str, paths: Iterable[Path]) -> None:
        """Plan to delete these paths, each with all that is in it."""
        for path in filter(self.allows, paths):
            self._kinds.setdefault(path, kind)

    def add_files(self, kind: str, folder: Path, why_keep: WhyKeep, last: Iterable[Path]) -> None:
        """Plan to delete a folder's files one by one, so that any that arrive meanwhile stay."""
        if self.allows(folder):
            contents = _divide(folder, why_keep)
            contents.files.sort(key=set(last).__contains__)
            self._add_contents(kind, contents)

    def add_folder(self, kind: str, folder: Path, why_keep: WhyKeep) -> None:
        """Plan to delete a result's folder in one step or, if any file must stay, file by file."""
        if not self.allows(folder):
            return
        contents = _divide(folder, why_keep)
        if contents.kept:
            # The JSON file that marks the result as complete goes first.
            contents.files.sort(key=lambda path: (path.parent != folder, path.suffix != ".json"))
            self._add_contents(kind, contents)
        else:
            self.add(kind, [folder])

    def add_if_empty(self, *folders: Path) -> None:
        self._emptied += [path for path in folders if not self._workspace.first_link(path)]

    def _add_contents(self, kind: str, contents: _Contents) -> None:
        for path in contents.files:
            self._kinds.setdefault(path, kind)
        self._emptied += contents.folders
        self.kept |= {path: why for path, why in contents.kept.items() if path not in self._kinds}

    def run(self, dry_run: bool) -> dict[str, dict[Path, int]]:
        """Delete the paths, unless `dry_run`, and return the size in bytes of each, by kind."""
        sizes: dict[str, dict[Path, int]] = {}
        for path, kind in self._kinds.items():
            sizes.setdefault(kind, {})[path] = size_bytes(path)
            if dry_run:
                continue
            if path.is_dir():
                remove_whole(path)
            else:
                path.unlink(missing_ok=True)
        for folder in () if dry_run else self._emptied:
            with suppress(OSError):
                folder.rmdir()
        return sizes
