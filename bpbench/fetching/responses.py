"""Reads one HTTP response: what its status means, and which bytes of the file it holds."""

import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from email.utils import mktime_tz, parsedate_tz
from itertools import chain
from typing import BinaryIO

import httpx

from bpbench.fetching.errors import (
    BadContentError,
    FetchError,
    ForbiddenError,
    NotFoundError,
    TransientError,
)
from bpbench.sources.formats.wfdb_header import is_web_page

WEB_PAGE = "the server sent an HTML page in its place"
_CONTENT_RANGE = re.compile(r"bytes (?:(\d{1,18})-\d+|\*)/(?:(\d{1,18})|\*)")
_SMALL_BODY_BYTES = 1 << 16


@dataclass(frozen=True)
class Extent:
    """How much of a file is wanted, and what size the server's copy may have."""

    most_bytes: int
    least_bytes: int = 0
    start: int = 0
    end: int | None = None
    """None for the end of the file."""


def _count(text: str) -> int | None:
    return int(text) if text.isascii() and text.isdigit() and len(text) <= 18 else None


def _is_encoded(response: httpx.Response) -> bool:
    return response.headers.get("Content-Encoding", "identity").lower() not in ("identity", "")


def retry_after_s(text: str) -> float:
    """Retry-After is seconds or a date (RFC 9110, 10.2.3)."""
    if re.fullmatch(r"[0-9]+(\.[0-9]+)?", text):
        return float(text)
    try:
        date = parsedate_tz(text)
        return max(mktime_tz(date) - time.time(), 0.0) if date else 0.0
    except (ValueError, OverflowError):
        return 0.0


def check_status(response: httpx.Response) -> None:
    code = response.status_code
    if code in (200, 206):
        return
    # Reading the error page keeps the connection open for the next request.
    length = _count(response.headers.get("Content-Length", ""))
    if length is not None and length <= _SMALL_BODY_BYTES:
        for _ in response.iter_raw():
            pass
    reason = f"HTTP {code} {httpx.codes.get_reason_phrase(code)}".strip()
    if code in (408, 425, 429) or (code >= 500 and code != 501):
        wait_s = retry_after_s(response.headers.get("Retry-After", ""))
        raise TransientError(reason, refused=code in (429, 503), wait_s=wait_s)
    if code == 403:
        raise ForbiddenError(reason, by_s3="x-amz-request-id" in response.headers)
    if code in (404, 410):
        raise NotFoundError(reason)
    if code != 416:
        raise FetchError(reason)


def position(response: httpx.Response) -> tuple[int, int | None]:
    """Where in the file the body starts, and the file's size if the server tells it."""
    if response.status_code == 200:
        length = _count(response.headers.get("Content-Length", ""))
        return 0, None if _is_encoded(response) else length
    match = _CONTENT_RANGE.fullmatch(response.headers.get("Content-Range", ""))
    if response.status_code == 416:
        return 0, int(match[2]) if match and match[2] else None
    if not match or not match[1] or _is_encoded(response):
        raise BadContentError("the server sent a part of the file without saying which")
    return int(match[1]), int(match[2]) if match[2] else None


def _check_size(size_bytes: int, extent: Extent) -> None:
    if size_bytes < extent.least_bytes:
        raise BadContentError(
            f"shorter than its header says: {size_bytes:,} of {extent.least_bytes:,} bytes"
        )
    if size_bytes > extent.most_bytes:
        raise FetchError(f"larger than the limit of {extent.most_bytes:,} bytes")


def receive(
    response: httpx.Response, sink: BinaryIO, extent: Extent, received: Callable[[int], None]
) -> None:
    """Append to `sink` what it lacks, whether or not the server honoured Range."""
    check_status(response)
    at, size_bytes = position(response)
    have, end = extent.start + sink.tell(), extent.end
    if response.status_code == 416:
        _check_size(have if size_bytes is None else size_bytes, extent)
        if size_bytes not in (None, have):
            raise BadContentError("its size changed during the download")
        return
    if at > have:
        raise BadContentError("the server sent the wrong part of the file")

    chunks = response.iter_bytes()
    first = next(chunks, b"")
    labelled_html = "html" in response.headers.get("Content-Type", "")
    if at == 0 and (is_web_page(first) or (labelled_html and first.lstrip()[:1] == b"<")):
        raise TransientError(WEB_PAGE)
    if size_bytes is not None:
        _check_size(size_bytes, extent)

    for chunk in chain([first], chunks):
        new = chunk[max(have - at, 0) : None if end is None else max(end - at, 0)]
        at += len(chunk)
        if at > extent.most_bytes:
            _check_size(at, extent)
        sink.write(new)
        sink.flush()
        received(len(new))
        if end is not None and at > end:
            return
    wanted = extent.least_bytes if size_bytes is None else size_bytes
    if at < min(wanted, end or wanted):
        raise TransientError(f"the connection ended after {at:,} of {wanted:,} bytes")
    if at < have:
        raise BadContentError("its size changed during the download")
