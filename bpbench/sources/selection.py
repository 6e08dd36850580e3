"""Picks the records that `--records` names."""

import re
import unicodedata
from collections.abc import Iterator, Sequence

from bpbench.errors import UsageError, did_you_mean
from bpbench.sources.formats.kinds import without_extension
from bpbench.sources.recording import Listing, Skipped


def clean_name(name: str) -> str:
    """Spell a record's name or path as a listing does, but in lower case."""
    # macOS stores accents apart from their letters, and pasted text has no-break spaces.
    name = unicodedata.normalize("NFKC", name)
    return name.strip().replace("\\", "/").removeprefix("./").strip("/").casefold()


def select(listing: Listing, only: Sequence[str]) -> Listing:
    """Keep what a name matches: a record's path or last part, a folder above it, or its subject."""
    wanted: dict[str, list[str]] = {}
    for name in only:
        for key in {clean_name(name), without_extension(clean_name(name))}:
            wanted.setdefault(key, []).append(name)
    used: set[str] = set()

    def is_wanted(record: str, subject: str | None = None) -> bool:
        names = [name for key in _keys(record, subject) for name in wanted.get(key, ())]
        used.update(names)
        return bool(names)

    records = tuple(ref for ref in listing.records if is_wanted(ref.record, ref.subject))
    skipped = [item for item in listing.skipped if is_wanted(item.record)]
    if not used:
        known = [ref.record.rpartition("/")[2] for ref in listing.records[:5000]]
        raise UsageError(
            f"--records: nothing here is named '{only[0]}'"
            f"{', or anything else in the list' if len(only) > 1 else ''}."
            f"{did_you_mean(only[0], known)}",
            "List records, their folders or their subjects, one a line.",
        )
    reason = "named in --records, but not found"
    return Listing(records, (*skipped, *(Skipped(n, reason) for n in only if n not in used)))


def _keys(record: str, subject: str | None) -> Iterator[str]:
    parts = clean_name(record).split("/")
    for start in range(len(parts)):
        for stop in range(start + 1, len(parts) + 1):
            yield "/".join(parts[start:stop])
    # Challenge 2015's lists start with this folder, which `--from` may name itself.
    yield f"training/{parts[-1]}"
    if subject:
        yield clean_name(subject)
        if number := re.fullmatch(r"p(\d{6,8})", subject):
            yield from (number[1], number[1].lstrip("0"))
