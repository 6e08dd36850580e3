"""A server's lists, headers and file sizes, each asked for once. No name in them is trusted."""

import hashlib
import io
import re
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from bpbench.console import log
from bpbench.errors import BpbenchError
from bpbench.fetching.cache import Cache
from bpbench.fetching.client import Client
from bpbench.fetching.errors import BadContentError, FetchError, NotFoundError
from bpbench.fetching.failover import Failover
from bpbench.fetching.forecast import Forecast
from bpbench.fetching.responses import WEB_PAGE, Extent
from bpbench.sources.formats.wfdb_header import is_web_page
from bpbench.sources.limits import MAX_HEADER_BYTES
from bpbench.spelling import setting
from bpbench.storage.fingerprint import fingerprint

_NAME = re.compile(r"\w[\w.+=@, -]{0,199}(?<![. ])", re.ASCII)
_CHECKSUM = re.compile(r"([0-9a-fA-F]{64}) [ *]?(?:\./)?(.+)")
UNSAFE = "not a plain name below the database's folder, so it is not fetched"
T = TypeVar("T")

WRONG_SHA256 = "its checksum differs from the server's SHA-256 list"
_MAX_CHECKSUM_LIST_BYTES = 8 << 20
"""MIMIC-III's would have millions of lines, and take hours to come."""


def is_safe(path: str) -> bool:
    """Tell whether a path stays below the top folder, on any system, and is not hidden."""
    return len(path) <= 800 and all(map(_NAME.fullmatch, path.removesuffix("/").split("/")))


def _lines(data: bytes) -> list[str]:
    lines = map(str.strip, data.decode("utf-8-sig", "replace").splitlines())
    return [line for line in lines if line and line[0] not in "#\x1a"]


def parse_records(data: bytes) -> list[str]:
    """The names in a list, each once. A folder's ends in a slash."""
    return list(dict.fromkeys(line.removeprefix("./") for line in _lines(data)))


def parse_checksums(data: bytes) -> dict[str, str]:
    matches = filter(None, map(_CHECKSUM.fullmatch, _lines(data)))
    checksums = {match[2]: match[1].lower() for match in matches}
    if not checksums:
        raise BadContentError("it holds no checksums")
    return checksums


class Checksums(dict[str, str]):
    """SHA-256 by path, where the server lists it."""

    def __init__(self) -> None:
        self.reload: Callable[[], None] | None = None
        """Reads the list from the database's own server, if a copy may have given it."""
        self._lock = threading.Lock()

    def accept(self, path: str, sha256: str) -> bool:
        """Tell whether a file may have this checksum. The fault may lie in a copy's list."""
        if self.get(path, sha256) != sha256:
            with self._lock:
                reload, self.reload = self.reload, None
                if reload:
                    reload()
        return self.get(path, sha256) == sha256


@dataclass(frozen=True)
class Remote:
    client: Client | Failover
    forecast: Forecast
    root: Path
    """Where files go."""
    home: Path
    """The database's folder in the workspace, which keeps its headers. Mostly that is `root`."""
    cache: Cache
    read_only: bool
    checksums: Checksums = field(default_factory=Checksums)

    def for_subject(self, subject: str) -> "Remote":
        return replace(self, cache=Cache(self.home, "headers", subject))

    def text(self, path: str, parse: Callable[[bytes], T]) -> T:
        """A header. `parse` raises BadContentError for what must not be remembered."""
        return self._text(path, path, parse, MAX_HEADER_BYTES)

    def listing(self, path: str, parse: Callable[[bytes], T]) -> T:
        """A list. Mirrors hold the same files but may hold fewer, so each has its own lists."""
        return self._text(self._mirror_key(path), path, parse, MAX_HEADER_BYTES)

    def top_listing(self, paths: Sequence[str], parse: Callable[[bytes], T]) -> tuple[str, T]:
        """The first of `paths` that exists. Nothing can be done without it."""
        known = [path for path in paths if self.cache.get(self._mirror_key(path)) is not None]
        errors = []
        for path in known or paths:
            try:
                content = self.listing(path, parse)
            except FetchError as error:
                errors.append(error)
                if not isinstance(error, NotFoundError):
                    raise self.unreachable(error) from None
            else:
                self.client.landmark = path
                return path, content
        raise self.unreachable(errors[0])

    def unreachable(self, error: FetchError) -> BpbenchError:
        mirror = setting("mirror")
        return BpbenchError(
            f"cannot get {self.client.shown_url}{error.file}: {error.reason}.",
            f"Check the network, any proxy settings and {mirror}, or try again later."
            if error.temporary
            else f"{mirror} must name the top folder of the database that {setting('db')} names.",
        )

    def load_checksums(self, *paths: str) -> None:
        """Use the first of these SHA-256 lists that the server has, if it is of a usable size."""
        for path in paths:
            key = self._mirror_key(path)
            if self.cache.get(key) is False:
                continue
            try:
                listed = self._text(key, path, parse_checksums, _MAX_CHECKSUM_LIST_BYTES)
            except FetchError as error:
                if not isinstance(error, NotFoundError):
                    log(f"{path}: {error.reason}. Files are checked by their own content instead.")
                if not (error.temporary or isinstance(error, BadContentError)):
                    self.cache.set(key, False)
            else:
                folder = path[: path.rfind("/") + 1]
                self.checksums.update({folder + name: sha for name, sha in listed.items()})
                if isinstance(self.client, Failover):
                    origin = replace(self, client=self.client.origin)
                    self.checksums.reload = partial(origin._reload_checksums, path)
                return

    def _reload_checksums(self, path: str) -> None:
        """Read the list again. If the server cannot give it, the one in use stays."""
        sink = io.BytesIO()
        with suppress(FetchError, BpbenchError):
            extent = Extent(_MAX_CHECKSUM_LIST_BYTES)
            self.client.download(path, sink, extent, lambda: parse_checksums(sink.getvalue()))
            self.cache.set(self._mirror_key(path), sink.getvalue().decode("latin-1"))
            self.cache.save()
            self.load_checksums(path)

    def size(self, path: str) -> int:
        """0 if the server does not tell."""
        size_bytes = self.cache.get(f"size:{path}") or self.client.size(path)
        self.cache.set(f"size:{path}", size_bytes or None)
        return size_bytes

    def correct_size(self, path: str, size_bytes: int) -> None:
        """Note the size of a checked file, in case a damaged copy told another."""
        if self.cache.get(f"size:{path}"):
            self.cache.set(f"size:{path}", size_bytes)

    def forget(self, *paths: str) -> None:
        """Have the next run ask again about files that were part of a failure."""
        for path in paths:
            for key in (path, self._mirror_key(path), f"size:{path}"):
                self.cache.set(key, None)

    def _mirror_key(self, path: str) -> str:
        return f"{fingerprint(self.client.shown_url)}:{path}"

    def _text(self, key: str, path: str, parse: Callable[[bytes], T], most_bytes: int) -> T:
        def checked(data: bytes) -> T:
            if is_web_page(data):
                raise BadContentError(WEB_PAGE, temporary=True)
            if not self.checksums.accept(path, hashlib.sha256(data).hexdigest()):
                raise BadContentError(WRONG_SHA256)
            return parse(data)

        if not is_safe(path):
            raise FetchError(f"'{path}' is {UNSAFE}")
        if isinstance(known := self.cache.get(key), str):
            try:
                return checked(known.encode("latin-1"))
            except BadContentError:
                self.cache.set(key, None)
        sink = io.BytesIO()
        content = self.client.download(
            path, sink, Extent(most_bytes), lambda: checked(sink.getvalue())
        )
        self.cache.set(key, sink.getvalue().decode("latin-1"))
        return content
