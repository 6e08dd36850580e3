"""Gives each record of a listing its readings from a table, and its subject and demographics."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from statistics import fmean
from typing import Final

from bpbench.console import log
from bpbench.errors import UsageError, first_few
from bpbench.sources.formats.timebase import unix_s
from bpbench.sources.opening import open_record
from bpbench.sources.readings.demographics import is_missing, with_demographics
from bpbench.sources.readings.table import NAMING_COLUMNS, TableReading, read_readings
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
from bpbench.storage.datasets import by_numbers
from bpbench.storage.fingerprint import fingerprint
from bpbench.text.headings import are_numbered
from bpbench.text.ids import first_spellings, id_key
from bpbench.text.tables import Table

_VISITS: Final = ("visit", "date")
"""The columns that tell a subject's visits apart."""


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

    def _owned(self, subject: str) -> list[int]:
        return self._known_subject(subject) or self.index.folder(subject)

    def _subject(self, name: str) -> list[int]:
        """Find a subject's records: by their ids, a folder, a file's name, or an id inside them."""
        found = self._owned(name) or self.index.records(name)
        while self._unopened and not found:
            # A record that cannot be opened is named when it is curated.
            with suppress(Exception):
                at = self._unopened.pop()
                self._note(at, open_record(self._records[at], self._options).subject)
        return found or self._known_subject(name)

    def owns_most(self, records: Sequence[str], subjects: Sequence[str]) -> bool:
        """Tell whether the table's subjects are the ones that the records' ids or folders show."""
        rows = [
            (self.index.records(r), s) for r, s in zip(records, subjects, strict=True) if r and s
        ]
        owned = [not {*found}.isdisjoint(self._owned(s)) for found, s in rows if found]
        return 2 * sum(owned) > len(owned)

    def _of_visit(self, found: list[int], visit: str) -> list[int]:
        """Return those of a subject's records that are named after a visit, as in `a_visit2`."""
        wanted = _words(visit)
        own = (at for at in found if _words(self._records[at].record)[-len(wanted) :] == wanted)
        return list(own) or found

    def match(self, record: str, subject: str, either: str, visit: str, is_owned: bool) -> _Match:
        name = record or subject or either
        if not name:
            return _Match("", problem="it names no record or subject")
        shown = ", ".join(dict.fromkeys(filter(None, (subject, name))))
        found = self.index.records(record or either) if record or either else []
        if found and subject and (is_owned or len(found) > 1):
            found = sorted({*found} & {*self._owned(subject)})
            if not found:
                return _Match(shown, problem="it matches no record of that subject")
        if len(found) > 1:
            examples = first_few([self._records[at].record for at in found], 2)
            return _Match(shown, problem=f"several records have that name: {examples}")
        if not found:
            found = self.index.folder(record) if record else self._subject(name)
            found, subject = self._of_visit(found, visit), subject or name
        return _Match(shown, found, subject, "" if found else "it matches no record")


def _words(name: str) -> list[str]:
    return [word.lstrip("0") for word in re.findall(r"[^\W\d_]+|\d+", name.casefold())]


def _column(table: Table, key: str) -> list[str]:
    return ["" if is_missing(cell) else cell for cell in table.columns.get(key, [""] * len(table))]


def _matches(table: Table, records: Sequence[RecordRef], options: ReadOptions) -> list[_Match]:
    matcher = _Matcher(records, options)
    record, subject, either, visit = (_column(table, key) for key in (*NAMING_COLUMNS, "visit"))
    # Beside one of the other two columns, `id` stands for the other, unless it numbers the rows.
    if any(record) and not any(subject):
        one_each = len({*zip(record, either, strict=True)}) == len({*record})
        subject = either if one_each and not are_numbered([[each] for each in either]) else subject
    elif any(subject) and not any(record):
        named = sum(bool(matcher.index.records(name)) for name in either)
        record = either if 2 * named > len(table) else record
    either = [""] * len(table) if any(record + subject) else either
    is_owned = matcher.owns_most(record, subject)
    rows = zip(record, subject, either, visit, strict=True)
    return [matcher.match(*row, is_owned) for row in rows]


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
        "Use the records' names. If a subject's id is part of a record's name, say which part, as "
        f"in {setting('subjects_from')} '{{subject}}_*'.",
    )


def _problems(
    table: Table, rows: Sequence[tuple[TableReading, _Match]], timed: set[int]
) -> Iterator[str]:
    """Say why each row cannot label its records, if it cannot. `timed` ones have a timed row."""
    visits = defaultdict(set)
    for (reading, match), *visit in zip(rows, *(_column(table, k) for k in _VISITS), strict=True):
        if reading.time is None and not reading.problem:
            visits[tuple(match.records)].add(tuple(visit))
    for reading, match in rows:
        count = len(match.records)
        if reading.problem or match.problem:
            yield reading.problem or match.problem
        elif isinstance(reading.time, float) and count > 1 and not unix_s(reading.time):
            yield f"its time is in seconds, and it could be in any of {count} records"
        elif reading.time is None and timed.issuperset(match.records):
            yield "it has no time, though other readings of its record have times"
        elif reading.time is None and count > 1 and len(visits[tuple(match.records)]) > 1:
            yield (
                "it belongs to one of several visits, and no `record` column says which of "
                f"{count} records it is for"
            )
        else:
            yield ""


def _warn_of_means(table: Table, groups: Sequence[list[int]], name: str) -> None:
    others = [key for key in table.columns if key not in ("sbp", "dbp", "bp")]
    differing = [key for key in others if len(set(table[key][groups[0]])) > 1]
    advice = " If one of these columns gives their times, name it `time`: " + ", ".join(differing)
    log(
        f"warning: {table.name} has {len(set(chain(*groups))):,} readings that are averaged with "
        f"others of the same record, since they have no times or the same time. One is in {name}."
        + (f"{advice}." if differing else "")
    )


def _in_order_of_rows(records: Sequence[RecordRef]) -> list[RecordRef]:
    """Number the visits of each subject whose records' names, such as `pre` and `post`, mislead.

    `records` are in the order in which the table first names them.
    """
    by_subject = defaultdict(list)
    for ref in sorted(records, key=lambda ref: by_numbers(ref.record)[0]):
        by_subject[ref.subject or ref.record].append(ref.record)
    visits = {
        name: number
        for names in by_subject.values()
        if names != sorted(names, key=by_numbers)
        for number, name in enumerate(names, 1)
    }
    return [replace(ref, visit=visits.get(ref.record, 0)) for ref in records]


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
    listed: list[ListedReading] = []
    together = defaultdict[tuple[int, float | str | None], list[int]](list)
    for (reading, match), problem in zip(rows, _problems(table, rows, timed), strict=True):
        for at in () if problem else match.records:
            if reading.time is not None or at not in timed:
                together[at, reading.time].append(len(listed))
        name = f"line {reading.line}" + (f" ({match.name})" if match.name else "")
        listed.append(ListedReading(name, {}, problem))

    found = defaultdict[int, list[Reading]](list)
    for (at, time), group in together.items():
        pressures = sorted((readings[row].sbp, readings[row].dbp) for row in group)
        covered = sorted({records[other].record for row in group for other in matches[row].records})
        sbp, dbp = (round(fmean(values), 2) for values in zip(*pressures, strict=True))
        found[at].append(Reading(reading_id(covered, time, sbp, dbp), sbp, dbp, time, span_s))
        for row in group:
            listed[row].ids[records[at].record] = found[at][-1].id
    if averaged := [group for group in together.values() if len(group) > 1]:
        _warn_of_means(table, averaged, listed[averaged[0][0]].name)
    reason = f"{path.name} has no usable reading for it"
    unlabelled = [ref for at, ref in enumerate(records) if at not in found]
    skipped = [Skipped(ref.record, reason, ref.subject) for ref in unlabelled]
    labelled = _in_order_of_rows(
        [
            replace(records[at], readings=tuple(sorted(own, key=repr)), segment_s=0)
            for at, own in found.items()
        ]
    )
    labelled.sort(key=lambda ref: ref.record)
    return Listing(tuple(labelled), (*listing.skipped, *skipped), tuple(listed))
