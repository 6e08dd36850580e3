"""The UCI set: one zip archive of four MATLAB files, with no list of what is in them."""

import math
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

from bpbench.console import log
from bpbench.fetching.errors import BadContentError, FetchError
from bpbench.fetching.plan import ANY_SIZE, DownloadPlan, File, Index, Item
from bpbench.fetching.remote import Remote
from bpbench.fetching.request import FetchRequest

_ARCHIVE = "data.zip"
_PART = re.compile(r"(?:.*/)?(part_[0-9]{1,3}\.mat)", re.I)
_MAX_UNPACKED_BYTES = 32 << 30


def _parts(path: Path) -> Iterator[tuple[str, Iterable[bytes]]]:
    """Only a member's own name is used, never its folders."""
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
            raise BadContentError(f"it unpacks to more than {_MAX_UNPACKED_BYTES >> 30} GB")
        for member in archive.infolist():
            if match := _PART.fullmatch(member.filename):
                with archive.open(member) as source:
                    yield match[1], iter(partial(source.read, 1 << 20), b"")


def _check_archive(path: Path) -> None:
    """Reading a member to its end checks its CRC."""
    try:
        sizes = [sum(map(len, chunks)) for _, chunks in _parts(path)]
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError) as error:
        raise BadContentError(f"not a whole zip archive: {error}") from None
    if not sizes:
        raise BadContentError("it holds no Part_N.mat")


def _plan_archive(remote: Remote) -> DownloadPlan:
    try:
        file = File(_ARCHIVE, remote.size(_ARCHIVE), ANY_SIZE, _check_archive, _parts)
    except FetchError as error:
        raise remote.unreachable(error) from None
    remote.client.landmark = _ARCHIVE
    return DownloadPlan([Item(_ARCHIVE, math.nan, file.size_bytes, (file,))])


def index_uci(remote: Remote, request: FetchRequest) -> Index:
    if request.subjects is not None or request.names or math.isfinite(request.max_s):
        log("uci is one archive with no patient ids, so it is fetched whole.")
    return Index({"archive": _plan_archive})
