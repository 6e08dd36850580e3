"""Identities and checksums."""

import hashlib
import json
import os
from dataclasses import MISSING, fields, is_dataclass
from pathlib import Path
from typing import Any

import xxhash

_READ_BYTES = 1 << 19


def fingerprint(*parts: object) -> str:
    """Sixteen hex digits that identify some JSON values, whatever the order of their keys."""
    text = json.dumps(parts, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def identity_fields(record: Any) -> dict[str, Any]:
    """Return the fields of a dataclass or a pydantic model that count towards its fingerprint.

    Every field counts, unless the class names it in `NOT_IN_IDENTITY`. A field at its default is
    left out, so that adding one changes no stored fingerprint. `ALWAYS_IN_IDENTITY` names the
    fields that released fingerprints hold even at their defaults, and never needs to grow.
    """
    excluded = getattr(record, "NOT_IN_IDENTITY", ())
    always = getattr(record, "ALWAYS_IN_IDENTITY", ())
    return {
        name: _as_json(getattr(record, name))
        for name, default in _defaults(type(record)).items()
        if name not in excluded and (name in always or getattr(record, name) != default)
    }


def _defaults(record_type: Any) -> dict[str, Any]:
    if is_dataclass(record_type):
        return {
            each.name: each.default if each.default_factory is MISSING else each.default_factory()
            for each in fields(record_type)
        }
    return {
        name: each.get_default(call_default_factory=True)
        for name, each in record_type.model_fields.items()
    }


def _as_json(value: Any) -> Any:
    if is_dataclass(value) or hasattr(type(value), "model_fields"):
        return identity_fields(value)
    if isinstance(value, dict):
        return {key: _as_json(item) for key, item in value.items()}
    return list(map(_as_json, value)) if isinstance(value, list | tuple) else value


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
