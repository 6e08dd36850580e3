"""Parses a server's RECORDS and SHA256SUMS. Nothing in them is trusted as a path."""

import re

from bpbench.sources.fetching.losses import BadContentError

_NAME = re.compile(r"\w[\w.+=@, -]{0,199}(?<![. ])", re.ASCII)
_CHECKSUM = re.compile(r"([0-9a-fA-F]{64}) [ *]?(?:\./)?(.+)")
UNSAFE = "not a plain name below the database's folder, so it is not fetched"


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
