"""Picks the records that `--records` names."""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence

from bpbench.errors import UsageError, did_you_mean
from bpbench.sources.formats.kinds import without_extension
from bpbench.sources.recording import Listing, Skipped
from bpbench.spelling import setting

NOT_FOUND = "named in --records, but not found"


def clean_name(name: str) -> str:
    """Spell a record's name or path as a listing does, but in lower case."""
    # macOS stores accents apart from their letters, and pasted text has no-break spaces.
    name = unicodedata.normalize("NFKC", name)
    return name.strip().replace("\\", "/").removeprefix("./").strip("/").casefold()


def starts_of(path: str) -> list[str]:
    """`a/b/c` gives `a`, `a/b` and `a/b/c`."""
    return [path[: end.start()] for end in re.finditer("/|$", path)]


def names_of(record: str, subject: str | None) -> list[str]:
    """What a suite's split may call a record: its subject, its name, or a folder above it."""
    return [*filter(None, [subject]), *reversed(starts_of(record))]


def select(listing: Listing, only: Sequence[str], full_names: Mapping[str, str]) -> Listing:
    """Keep what a name matches: a record's path or last part, a folder above it, or its subject.

    Any path or address may stand before the start of a record's name in `full_names`.
    """

    def keys_of(record: str, subject: str | None = None) -> Iterator[str]:
        return _keys(record, full_names.get(record, record), subject)

    exact = {key for ref in listing.records for key in keys_of(ref.record)}
    wanted: dict[str, list[str]] = {}
    for name in only:
        keys = {clean_name(name), without_extension(clean_name(name))}
        if keys.isdisjoint(exact):
            keys |= {key[slash.start() :] for key in keys for slash in re.finditer("/", key)}
        for key in keys:
            wanted.setdefault(key, []).append(name)
    used: set[str] = set()

    def is_wanted(record: str, subject: str | None = None) -> bool:
        names = [name for key in keys_of(record, subject) for name in wanted.get(key, ())]
        used.update(names)
        return bool(names)

    records = tuple(ref for ref in listing.records if is_wanted(ref.record, ref.subject))
    skipped = [item for item in listing.skipped if is_wanted(item.record)]
    if not used:
        known = [ref.record.rpartition("/")[2] for ref in listing.records[:5000]]
        raise UsageError(
            f"{setting('records')}: nothing here is named '{only[0]}'"
            f"{', or anything else in the list' if len(only) > 1 else ''}."
            f"{did_you_mean(only[0], known)}",
            "List records, their folders or their subjects, one on each line.",
        )
    return Listing(records, (*skipped, *(Skipped(n, NOT_FOUND) for n in only if n not in used)))


def _keys(record: str, full_name: str, subject: str | None) -> Iterator[str]:
    for name in {record, full_name}:
        parts = clean_name(name).split("/")
        for start in range(len(parts)):
            for stop in range(start + 1, len(parts) + 1):
                yield "/".join(parts[start:stop])
    yield from (f"/{start}" for start in starts_of(clean_name(full_name)))
    if subject:
        yield clean_name(subject)
        if number := re.fullmatch(r"p(\d{6,8})", subject):
            yield from (number[1], number[1].lstrip("0"))
