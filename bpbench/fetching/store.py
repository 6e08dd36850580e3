"""Puts verified files under their names in the workspace, and keeps a receipt for each."""

import hashlib
import os
import secrets
import shutil
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path

from bpbench.console import log
from bpbench.fetching.errors import BadContentError, FetchError
from bpbench.fetching.partials import claim_partial, covered_bytes, find_partials, remove_abandoned
from bpbench.fetching.plan import File
from bpbench.fetching.ranges import complete_in_ranges
from bpbench.fetching.receipts import Receipts
from bpbench.fetching.remote import WRONG_SHA256, Remote
from bpbench.fetching.responses import WEB_PAGE
from bpbench.sources.formats.wfdb_header import is_web_page
from bpbench.storage.atomic import sync_file
from bpbench.storage.fingerprint import file_checksum

_REPLACED = ".replaced"
"""Hidden, so that `curate` does not take its files for records."""


class Store:
    """One subject's files."""

    def __init__(self, remote: Remote, subject: str, command: str) -> None:
        self.remote = remote
        self.receipts = Receipts(remote.root, subject, command, remote.read_only)
        self._root = remote.root
        # Without it, a thread could find another's new file before its receipt.
        self._publishing = threading.Lock()

    def missing_bytes(self, file: File) -> int | None:
        """Return how many bytes are still to download, or None if the file is here and intact."""
        if self._is_downloaded(file):
            if not self.remote.read_only:
                remove_abandoned(self._root, file.path)
            return None
        if self.supplied(file):
            return 0
        spans = [(part.start, part.size_bytes) for part in find_partials(self._root, file.path)]
        if start := self._shorter_copy(file):
            spans.append((0, start.stat().st_size))
        return file.size_bytes - covered_bytes(spans, file.size_bytes)

    def supplied(self, file: File) -> bool:
        """An archive that the user put here. One that is downloaded never takes its name."""
        return bool(file.unpack) and (self._root / file.path).is_file()

    def download(self, file: File, ranges: int, advance: Callable[[int], None]) -> None:
        # Another command may have brought it since the plan was made.
        if self._is_downloaded(file):
            return
        if file.unpack and self.supplied(file):
            try:
                file.check(self._root / file.path)
            except BadContentError as error:
                raise FetchError(
                    f"your {file.path}: {error.reason}. Replace or remove it"
                ) from None
            self._unpack(file.path, file.unpack(self._root / file.path))
            remove_abandoned(self._root, file.path)
            return
        with claim_partial(self._root, file.path, seed=self._shorter_copy(file)) as part:
            try:
                self._fill(file, part, ranges, advance)
                if file.unpack:
                    self._unpack(file.path, file.unpack(part))
                    part.unlink()
                else:
                    self.remote.correct_size(file.path, part.stat().st_size)
                    self._publish(part, file.path)
            except FileNotFoundError:
                reason = f"{file.path}: another program removed the unfinished download"
                raise FetchError(reason, temporary=True) from None
        remove_abandoned(self._root, file.path)

    def write_text(self, path: str, data: bytes) -> None:
        target = self._root / path
        if target.is_file() and target.read_bytes() == data:
            remove_abandoned(self._root, path)
            self._adopt(path)
        else:
            self._write(path, [data])

    def _fill(self, file: File, part: Path, ranges: int, advance: Callable[[int], None]) -> None:
        complete = not file.source and complete_in_ranges(self.remote, file, part, ranges, advance)
        if file.extent.end is not None and part.stat().st_size > file.size_bytes:
            os.truncate(part, file.size_bytes)
        if not (complete and self._is_valid(file, part)):
            with part.open("ab") as sink:
                check = partial(self._verify, file, part)
                source = file.source or file.path
                self.remote.client.download(source, sink, file.extent, check, advance)

    def _is_downloaded(self, file: File) -> bool:
        target = self._root / file.path
        if file.unpack:
            members = self.receipts.members(file.path)
            return bool(members) and all(map(self._matches_receipt, members))
        if not target.is_file() or target.stat().st_size < file.size_bytes:
            return False
        if self.receipts.checksum(file.path):
            return self._matches_receipt(file.path)
        # Left by a fetch that was killed before its receipt, or copied here by the user.
        if not self._is_valid(file, target):
            return False
        self._adopt(file.path)
        return True

    def _adopt(self, path: str) -> None:
        checksum = file_checksum(self._root / path)
        with self._publishing:
            self.receipts.note_supplied(path, checksum)

    def _matches_receipt(self, path: str) -> bool:
        target, checksum = self._root / path, self.receipts.checksum(path)
        return bool(checksum) and target.is_file() and file_checksum(target) == checksum

    def _shorter_copy(self, file: File) -> Path | None:
        """Return the shorter copy that a smaller request left, if it is intact."""
        target = self._root / file.path
        if not target.is_file() or target.stat().st_size >= file.size_bytes:
            return None
        intact = not self.receipts.checksum(file.path) or self._matches_receipt(file.path)
        return target if intact else None

    def _is_valid(self, file: File, copy: Path) -> bool:
        try:
            self._verify(file, copy)
        except BadContentError:
            return False
        return True

    def _verify(self, file: File, copy: Path) -> None:
        least_bytes = (file.extent.end or file.extent.least_bytes) - file.extent.start
        if (size_bytes := copy.stat().st_size) < least_bytes:
            raise BadContentError(f"shorter than its header says: {size_bytes:,} bytes")
        with copy.open("rb") as source:
            if is_web_page(source.read(512)):
                raise BadContentError(WEB_PAGE, temporary=True)
            if file.extent.end is None and file.path in self.remote.checksums:
                source.seek(0)
                sha256 = hashlib.file_digest(source, "sha256").hexdigest()
                if not self.remote.checksums.accept(file.path, sha256):
                    raise BadContentError(WRONG_SHA256)
        file.check(copy)

    def _unpack(self, path: str, members: Iterable[tuple[str, Iterable[bytes]]]) -> None:
        names = []
        for name, chunks in members:
            if name in names:
                log(f"warning: {path} has a second file named {name}. Only the first is used.")
                continue
            names.append(name)
            if not self._matches_receipt(name):
                self._write(name, chunks)
        self.receipts.note_archive(path, names)

    def _write(self, path: str, chunks: Iterable[bytes]) -> None:
        with claim_partial(self._root, path) as part:
            with part.open("wb") as sink:
                sink.writelines(chunks)
            self._publish(part, path)

    def _publish(self, part: Path, path: str) -> None:
        target, checksum = self._root / path, file_checksum(part)
        sync_file(part)
        with self._publishing:
            existing = file_checksum(target) if target.is_file() else None
            if existing == checksum:
                part.unlink()
                self.receipts.note_supplied(path, checksum)
                return
            noted = self.receipts.checksum(path)
            is_own = existing == noted and not self.receipts.is_supplied(path)
            if noted not in (None, checksum):
                # After a kill, the last version's receipt would make the new file look damaged.
                self.receipts.withdraw(path)
            # A streamed download's own folder holds no file of the user's.
            if existing and not is_own and self._root == self.remote.home:
                self._set_aside(path)
            target.parent.mkdir(parents=True, exist_ok=True)
            part.replace(target)
            self.receipts.note_file(path, checksum)

    def _set_aside(self, path: str) -> None:
        """Keep a file that is in a download's way, since a user may have written or edited it."""
        aside = self._root / _REPLACED / secrets.token_hex(4) / path
        aside.parent.mkdir(parents=True)
        # Another command may move it first.
        with suppress(FileNotFoundError):
            shutil.move(self._root / path, aside)
            log(f"{path} differs from the server's file, so it was moved to {aside}.")
