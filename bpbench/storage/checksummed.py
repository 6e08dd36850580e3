"""Stored files that carry their own kind, format version and checksum.

With the checksum inside the file, one rename publishes both, so neither a kill nor a second
writer can leave a file beside another's checksum.
"""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xxhash

from bpbench.errors import BpbenchError, UsageError
from bpbench.storage.atomic import atomic_file
from bpbench.storage.fingerprint import file_checksum

if TYPE_CHECKING:
    import h5py

FORMAT_VERSION = 3
_USER_BLOCK_BYTES = 512


class DamagedFileError(BpbenchError):
    """A stored file is not as it was written."""


class NewerFormatError(UsageError):
    """A stored file comes from a later release."""


def _damaged(path: Path, cause: str) -> DamagedFileError:
    return DamagedFileError(f"{path} is damaged: {cause}.", "`bpbench verify` says what to rerun.")


def _check_format(path: Path, stored_kind: object, version: object, kind: str | None) -> None:
    if not isinstance(version, int) or not str(stored_kind).startswith("bpbench-"):
        raise _damaged(path, "it names no bpbench format and version")
    if version > FORMAT_VERSION:
        raise NewerFormatError(
            f"{path} has format version {version}; this release reads up to {FORMAT_VERSION}.",
            "Upgrade bpbench to open it.",
        )
    if kind is not None and stored_kind != f"bpbench-{kind}":
        raise UsageError(f"{path} is a {stored_kind} file, where a bpbench-{kind} file is needed.")


def _json_checksum(body: dict[str, Any]) -> str:
    return xxhash.xxh3_128_hexdigest(json.dumps(body, allow_nan=False).encode())


def json_text(kind: str, content: dict[str, Any]) -> str:
    body = {"format": f"bpbench-{kind}", "format_version": FORMAT_VERSION, **content}
    return json.dumps({**body, "checksum": _json_checksum(body)}, allow_nan=False) + "\n"


def write_json(path: Path, kind: str, content: dict[str, Any]) -> None:
    text = json_text(kind, content)
    with atomic_file(path) as temporary:
        temporary.write_text(text, encoding="ascii")


def read_json(path: Path, kind: str | None = None) -> dict[str, Any]:
    """Return what `write_json` was given, after checking the version and the checksum."""
    return parse_json(path.read_bytes(), path, kind)


def parse_json(data: bytes, path: Path, kind: str | None) -> dict[str, Any]:
    try:
        body = json.loads(data)
        checksum = body.pop("checksum", None)
        intact = checksum == _json_checksum(body)
    except (ValueError, AttributeError, TypeError, RecursionError):
        raise _damaged(path, "it is not a JSON object") from None
    _check_format(path, body.pop("format", None), body.pop("format_version", None), kind)
    if not intact:
        raise _damaged(path, "its checksum does not match")
    return dict(body)


def _user_block(path: Path) -> bytes:
    line = f"bpbench xxh3-128 {file_checksum(path, _USER_BLOCK_BYTES)}\n"
    return line.encode().ljust(_USER_BLOCK_BYTES, b"\0")


@contextmanager
def write_hdf5(path: Path, kind: str) -> Iterator["h5py.File"]:
    """Yield a new HDF5 file, which appears at `path` with its checksum once the block ends."""
    from bpbench.storage.hdf5 import create_hdf5

    with atomic_file(path) as temporary:
        with create_hdf5(temporary, _USER_BLOCK_BYTES) as file:
            file.attrs["format"] = f"bpbench-{kind}"
            file.attrs["format_version"] = FORMAT_VERSION
            yield file
        with temporary.open("r+b") as raw:
            raw.write(_user_block(temporary))


def check_hdf5(path: Path) -> None:
    """Read the whole file, and raise unless it matches its checksum."""
    with path.open("rb") as raw:
        if raw.read(_USER_BLOCK_BYTES) != _user_block(path):
            raise _damaged(path, "its checksum does not match")


@contextmanager
def read_hdf5(path: Path, kind: str | None = None) -> Iterator["h5py.File"]:
    """Open a stored HDF5 file. A read that fails because of damage says so."""
    import h5py

    if not path.exists():
        raise DamagedFileError(f"{path} is missing.", "`bpbench verify` says what to rerun.")
    try:
        with h5py.File(path, "r", locking=False) as file:
            version = file.attrs.get("format_version")
            version = int(version) if version is not None else None
            _check_format(path, file.attrs.get("format"), version, kind)
            yield file
    except (OSError, KeyError, RuntimeError, ValueError):
        check_hdf5(path)
        raise


def write_arrays(path: Path, kind: str, arrays: Mapping[str, Any]) -> None:
    with write_hdf5(path, kind) as file:
        file.update(arrays)


def read_arrays(path: Path, kind: str) -> dict[str, Any]:
    with read_hdf5(path, kind) as file:
        return {name: array[()] for name, array in file.items()}
