"""Identities and checksums."""

import hashlib
import json
import os
from pathlib import Path

import xxhash

_READ_BYTES = 1 << 19


def fingerprint(*parts: object) -> str:
    """Sixteen hex digits that identify some JSON values, whatever the order of their keys."""
    text = json.dumps(parts, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def file_stamp(path: Path | str) -> list[int] | None:
    """What changes when a file is written, or when a folder's names do."""
    try:
        status = os.stat(path)  # noqa: PTH116
    except OSError:
        return None
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino]


def file_checksum(path: Path, offset: int = 0) -> str:
    """The XXH3-128 of a file's bytes from `offset` on."""
    digest = xxhash.xxh3_128()
    buffer = memoryview(bytearray(_READ_BYTES))
    with path.open("rb", buffering=0) as file:
        file.seek(offset)
        while count := file.readinto(buffer):
            digest.update(buffer[:count])
    return digest.hexdigest()
