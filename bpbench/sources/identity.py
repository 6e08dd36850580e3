"""Gives a named database's records the names that they have below its top folder."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from bpbench.console import log
from bpbench.errors import UsageError, first_few
from bpbench.sources.databases import Database, WfdbServer
from bpbench.sources.recording import RecordRef, Skipped
from bpbench.spelling import setting
from bpbench.text.decoding import read_text

ABSENT = "listed in RECORDS, but not on disk"
_MOST_NAMED = 10


def canonical_names(
    db: Database, records: Sequence[RecordRef]
) -> tuple[dict[str, str], list[Skipped]]:
    """Map listed names to the database's names. Leave out unrecognised and duplicate records."""
    canonical = {ref.record: db.name_of(ref) if db.name_of else ref.record for ref in records}
    if canonical and not any(canonical.values()):
        # A local copy's files must state the rate that a database's may leave out.
        rate = f" and their rate, as in {setting('fs', f'{db.fs_hz:g}')}" if db.fs_hz else ""
        log(
            f"warning: no record here is named like the records of {setting('db', db.name)}. All "
            f"the records are read anyway ({first_few(list(canonical), 3)}); if they are your "
            f"own, give {setting('db', 'local')}{rate}."
        )
        return {name: name for name in canonical}, []
    listed_as: dict[str, str] = {}
    unrecognised, copies = Counter[str](), []
    for ref in sorted(records, key=lambda ref: (-ref.size_bytes, ref.record)):
        if (name := canonical[ref.record]) is None:
            unrecognised[ref.record.partition("/")[0]] += 1
        elif listed_as.setdefault(name, ref.record) != ref.record:
            copies.append(Skipped(ref.record, f"another copy of the record {listed_as[name]}"))
    reason = f"not named as the records of --db {db.name} are ({{:,}} left out)"
    left_out = [Skipped(top, reason.format(count)) for top, count in unrecognised.items()]
    return {listed: name for name, listed in listed_as.items()}, left_out + copies


def absent_records(db: Database, root: Path, records: Sequence[RecordRef]) -> list[Skipped]:
    """What the topmost list of records, at or below `root`, names in vain. `fetch` keeps none."""
    if not (isinstance(db.server, WfdbServer) and records):
        return []
    above = [folder for folder in records[0].path.parents if folder.is_relative_to(root)]
    lists = (folder / name for folder in above[::-1] for name in db.server.lists)
    if not (path := next(filter(Path.is_file, lists), None)):
        return []
    present = {part for ref in records for part in ref.record.split("/")}
    not_records = re.compile(rf"{db.server.segment}|.*\dn|{db.server.elsewhere}.*")
    absent = []
    with suppress(UsageError, OSError, ValueError):
        for line in read_text(path).split():
            name = line.rstrip("/")
            if name.rpartition("/")[2] in present or not_records.fullmatch(line):
                continue
            at = path.parent / name
            if not (any(at.rglob("*.hea")) if at.is_dir() else Path(f"{at}.hea").exists()):
                absent.append(Skipped(name, ABSENT))
    return absent


def with_absent_as_one(skipped: Sequence[Skipped]) -> list[Skipped]:
    """Whoever copied a few subjects of thousands knows that the rest are absent."""
    absent = [item.record for item in skipped if item.reason == ABSENT]
    if len(absent) <= _MOST_NAMED:
        return list(skipped)
    summary = Skipped("RECORDS", f"lists {len(absent):,} that are not on disk: {first_few(absent)}")
    return [summary, *(item for item in skipped if item.reason != ABSENT)]
