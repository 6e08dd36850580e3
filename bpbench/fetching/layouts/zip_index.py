"""A database that is served as one zip archive."""

import math
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

from bpbench.console import log
from bpbench.fetching.errors import BadContentError, FetchError, NotFoundError, TruncatedError
from bpbench.fetching.plan import ANY_SIZE, DownloadPlan, File, Index, Item
from bpbench.fetching.remote import Remote
from bpbench.fetching.report import format_bytes
from bpbench.fetching.request import FetchRequest
from bpbench.sources.databases import ZipServer

_MAX_UNPACKED_BYTES = 32 << 30
_SLOW_TO_UNPACK_BYTES = 500 << 20


def _members(server: ZipServer, path: Path) -> Iterator[tuple[str, Iterable[bytes]]]:
    """Only a member's own name is used, never its folders."""
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
            raise BadContentError(f"it unpacks to more than {_MAX_UNPACKED_BYTES >> 30} GB")
        for member in archive.infolist():
            if match := re.fullmatch(f"(?:.*/)?({server.members})", member.filename, re.I):
                with archive.open(member) as source:
                    yield match[1], iter(partial(source.read, 1 << 20), b"")


def _check_archive(server: ZipServer, path: Path) -> None:
    """Reading a member to its end checks its CRC."""
    if (size_bytes := path.stat().st_size) >= _SLOW_TO_UNPACK_BYTES and zipfile.is_zipfile(path):
        log(f"Checking the archive's {format_bytes(size_bytes)}, and then unpacking it.")
    try:
        sizes = [sum(map(len, chunks)) for _, chunks in _members(server, path)]
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError) as error:
        with path.open("rb") as file:
            lacks_end = file.read(4) == b"PK\x03\x04" and not zipfile.is_zipfile(file)
        kind = TruncatedError if lacks_end else BadContentError
        raise kind(f"not a whole zip archive: {error}") from None
    if not sizes:
        raise BadContentError(f"it holds no {server.members_in_words}")


def _find_archive(server: ZipServer, remote: Remote) -> tuple[str, int]:
    """Its name and size: of the user's own copy, or else on the server."""
    for name in server.archives:
        if (remote.home / name).is_file():
            return name, (remote.home / name).stat().st_size
    for name in sorted(server.archives, key=lambda name: not remote.cache.get(f"size:{name}")):
        try:
            return name, remote.size(name)
        except FetchError as error:
            failure = error
            if not isinstance(error, NotFoundError):
                break
    raise remote.unreachable(failure)


def _plan_archive(server: ZipServer, remote: Remote) -> DownloadPlan:
    name, size_bytes = _find_archive(server, remote)
    check, unpack = partial(_check_archive, server), partial(_members, server)
    file = File(name, size_bytes, ANY_SIZE, check, unpack=unpack)
    remote.client.landmark = name
    if not size_bytes:
        assumed = format_bytes(server.size_bytes)
        log(
            f"The server does not report the size of {name}, so the published size of {assumed} "
            "is assumed."
        )
    return DownloadPlan([Item(name, math.nan, size_bytes or server.size_bytes, (file,))])


def index_zip(server: ZipServer, remote: Remote, request: FetchRequest) -> Index:
    narrowed = request.subjects is not None or request.names or math.isfinite(request.max_s)
    if narrowed and not request.suite:
        log(f"{request.db} is one archive with no patient ids, so it is fetched whole.")
    return Index({"archive": partial(_plan_archive, server)})
