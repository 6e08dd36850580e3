"""Gives each record of a listing its readings from a table, and its subject and demographics."""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import fmean

from bpbench.console import log
from bpbench.errors import UsageError, counted, first_few
from bpbench.sources.opening import open_record
from bpbench.sources.readings.demographics import is_missing, with_demographics
from bpbench.sources.readings.table import TableReading, read_readings
from bpbench.sources.recording import (
    ListedReading,
    Listing,
    Reading,
    ReadOptions,
    RecordRef,
    Skipped,
)
from bpbench.sources.subject_map import RecordIndex
from bpbench.spelling import setting
from bpbench.storage.fingerprint import fingerprint
from bpbench.text.ids import first_spellings, id_key
from bpbench.text.tables import Table


@dataclass(frozen=True)
class _Match:
    """The records that one row of the table names."""

    name: str
    records: Sequence[int] = ()
    subject: str = ""
    """Whose they are, if the row says."""
    problem: str = ""


def reading_id(*identity: object) -> int:
    return int(fingerprint(*identity), 16) >> 2


def _subject_keys(subject: str) -> set[str]:
    """A table may leave out a database's prefix, and a spreadsheet drops leading zeros."""
    key = id_key(subject)
    number = re.fullmatch(r"(?:p(?=\d{6})|vitaldb-|ppg-bp-)?0*(\d+)", key)
    return {key, number[1]} if number else {key}


class _Matcher:
    def __init__(self, records: Sequence[RecordRef], options: ReadOptions) -> None:
        self._records, self._options, self.index = records, options, RecordIndex(records)
        self._unopened = [at for at, ref in enumerate(records) if not ref.subject]
        self._subjects = defaultdict[str, list[int]](list)
        for at, ref in enumerate(records):
            self._note(at, None if ref.subject_guessed else ref.subject)

    def _note(self, at: int, subject: str | None) -> None:
        for key in _subject_keys(subject) if subject else ():
            self._subjects[key].append(at)

    def _known_subject(self, name: str) -> list[int]:
        keys = sorted(_subject_keys(name), key=len, reverse=True)
        return next((self._subjects[key] for key in keys if key in self._subjects), [])

    def _subject(self, name: str) -> list[int]:
        """Find a subject's records: by their ids, a folder, a file's name, or an id inside them."""
        found = self._known_subject(name) or self.index.folder(name) or self.index.records(name)
        while self._unopened and not found:
            # A record that cannot be opened is named when it is curated.
            with suppress(Exception):
                at = self._unopened.pop()
                self._note(at, open_record(self._records[at], self._options).subject)
        return found or self._known_subject(name)

    def match(self, record: str, subject: str, either: str) -> _Match:
        name = record or subject or either
        if not name:
            return _Match("", problem="it names no record or subject")
        shown = ", ".join(dict.fromkeys(filter(None, (subject, name))))
        found = self.index.records(record or either) if record or either else []
        if len(found) > 1 and subject:
            owned = self._subject(subject)
            found = sorted(set(found) & set(owned))
        if len(found) > 1:
            examples = first_few([self._records[at].record for at in found], 2)
            return _Match(shown, problem=f"several records have that name: {examples}")
        if not found:
            found = self.index.folder(record) if record else self._subject(name)
            subject = subject or name
        return _Match(shown, found, subject, "" if found else "it matches no record")


def _matches(table: Table, records: Sequence[RecordRef], options: ReadOptions) -> list[_Match]:
    def column(key: str) -> list[str]:
        return ["" if is_missing(c) else c for c in table.columns.get(key, [""] * len(table))]

    matcher, blank = _Matcher(records, options), [""] * len(table)
    record, subject, either = map(column, ("record", "subject", "id"))
    # Beside one of the other two columns, `id` stands for the other, unless it numbers the rows.
    if (
        any(record)
        and not any(subject)
        and len({*zip(record, either, strict=True)}) == len({*record})
    ):
        subject = either
    elif any(subject) and not any(record):
        named = sum(bool(matcher.index.records(name)) for name in either)
        record = either if 2 * named > len(table) else record
    return list(map(matcher.match, record, subject, blank if any(record + subject) else either))


def _with_subjects(
    records: Sequence[RecordRef], table: Table, matches: Sequence[_Match]
) -> list[RecordRef]:
    """Take ids from the table for the records that have none."""
    spellings = first_spellings((each.subject for each in matches if each.subject), table.name)
    given: dict[int, str] = {}
    for line, match in zip(table.lines, matches, strict=True):
        for at in match.records if match.subject else ():
            ref, subject = records[at], spellings[match.subject]
            if (ref.subject_guessed or not ref.subject) and given.setdefault(
                at, subject
            ) != subject:
                raise UsageError(
                    f"{table.name}, line {line}: {ref.record} belongs to both {given[at]} and "
                    f"{subject}.",
                    "Give each record one subject.",
                )
    return [
        replace(ref, subject=given[at], subject_guessed=False) if at in given else ref
        for at, ref in enumerate(records)
    ]


def _nothing_matches(table: Table, listing: Listing, matches: Sequence[_Match]) -> UsageError:
    theirs = list(dict.fromkeys(f"'{match.name}'" for match in matches))
    ours = [f"'{ref.record}'" for ref in listing.records]
    return UsageError(
        f"no reading in {table.name} matches a record. It has names such as "
        f"{', '.join(theirs[:3])}, and the records have names such as {', '.join(ours[:3])}.",
        "Use the records' names. If a subject's id is a part of them, say which part, as in "
        f"{setting('subjects_from')} '{{subject}}_*'.",
    )


def _problem(reading: TableReading, match: _Match, timed: set[int]) -> str:
    if reading.problem or match.problem:
        return reading.problem or match.problem
    if isinstance(reading.time, float) and len(match.records) > 1:
        return f"its time is in seconds, and it could be in any of {len(match.records)} records"
    if reading.time is None and timed.issuperset(match.records):
        return "it has no time, though other readings of its record have"
    return ""


def with_readings(listing: Listing, path: Path, span_s: float, options: ReadOptions) -> Listing:
    """Give each record its readings from a table. A record that has none is skipped.

    A record's readings that have the same time, or no time, count as one: their mean.
    """
    table, readings = read_readings(path)
    matches = _matches(table, listing.records, options)
    if listing.records and not any(match.records for match in matches):
        raise _nothing_matches(table, listing, matches)
    records = _with_subjects(listing.records, table, matches)
    records = with_demographics(records, table, [match.records for match in matches])
    rows = list(zip(readings, matches, strict=True))
    timed = {at for reading, match in rows if reading.time is not None for at in match.records}
    listed = []
    together = defaultdict[tuple[int, float | str | None], list[int]](list)
    for row, (reading, match) in enumerate(rows):
        name = f"line {reading.line}" + (f" ({match.name})" if match.name else "")
        listed.append(ListedReading(name, {}, _problem(reading, match, timed)))
        for at in () if listed[-1].problem else match.records:
            if reading.time is not None or at not in timed:
                together[at, reading.time].append(row)

    found = defaultdict[int, list[Reading]](list)
    for (at, time), group in together.items():
        pressures = sorted((readings[row].sbp, readings[row].dbp) for row in group)
        covered = sorted({records[other].record for row in group for other in matches[row].records})
        sbp, dbp = (round(fmean(values), 2) for values in zip(*pressures, strict=True))
        found[at].append(Reading(reading_id(covered, time, sbp, dbp), sbp, dbp, time, span_s))
        for row in group:
            listed[row].ids[records[at].record] = found[at][-1].id
    if averaged := {row for group in together.values() if len(group) > 1 for row in group}:
        log(
            f"{table.name}: {counted(len(averaged), 'reading')} share their record and their time "
            f"with another, as in {listed[min(averaged)].name}. Their mean is scored."
        )
    reason = f"{path.name} has no usable reading for it"
    skipped = [Skipped(ref.record, reason) for at, ref in enumerate(records) if at not in found]
    labelled = (
        replace(records[at], readings=tuple(sorted(found[at], key=repr)), segment_s=0)
        for at in sorted(found)
    )
    return Listing(tuple(labelled), (*listing.skipped, *skipped), tuple(listed))
