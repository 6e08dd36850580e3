"""`--subjects-from`: a table or a pattern that says whose each record is."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from bpbench.console import log
from bpbench.errors import UsageError, first_few
from bpbench.sources.formats.kinds import extension, without_extension
from bpbench.sources.readings import demographics
from bpbench.sources.recording import Listing, RecordRef, Skipped
from bpbench.sources.selection import clean_name
from bpbench.sources.subjects import SUBJECT_COLUMNS
from bpbench.spelling import setting
from bpbench.text.decoding import joined
from bpbench.text.headings import DELIMITERS, column_key, is_blank, split_cells
from bpbench.text.ids import first_spellings, id_key
from bpbench.text.numbers import MISSING
from bpbench.text.sheets import open_text
from bpbench.text.tables import Table, read_table

Lookup = Callable[[RecordRef], str | None]

COLUMN_ALIASES = {
    **dict.fromkeys(("record_id", "record_name", "recording", "records"), "record"),
    **dict.fromkeys(("file", "file_name", "path", "case_id", "case", "name"), "record"),
    **dict.fromkeys(SUBJECT_COLUMNS, "subject"),
    **{
        f"{who}_{what}": "subject"
        for who in ("subject", "participant", "patient")
        for what in ("no", "nr", "number", "code")
    },
    **demographics.COLUMN_ALIASES,
}
_TABLES = (".csv", ".tsv", ".txt", ".csv.gz", ".xlsx", ".xlsm", ".parquet")
NO_SUBJECT = "no subject:"
_FIX = (
    "Give a table with the columns record,subject, a template such as '{subject}_*', "
    r"or a regular expression such as '^(\w+)/'."
)


def table_path(subjects_from: str) -> Path | None:
    """The table that the flag names, or None if it holds a pattern."""
    path = Path(subjects_from).expanduser()
    try:
        if path.exists() and not path.is_dir():
            return path
    except OSError:
        return None
    if extension(subjects_from) in _TABLES and not re.search(r"[({*]", subjects_from):
        return path
    # A pattern with no wildcard would give every record one id, so this is a mistyped file name.
    return path if re.fullmatch(r"[\w ./~:-]+\.[A-Za-z]\w*", subjects_from) else None


def subjects_identity(subjects_from: str) -> object:
    """Check a table or a pattern, and return what it says, whatever its path, format or order."""
    if path := table_path(subjects_from):
        return sorted({(record, subject) for _, record, subject in _filled_rows(path)})
    _from_pattern(subjects_from)
    if not re.search(r"[{*+\\[^]|\.\.", subjects_from):
        log(
            f"warning: there is no file '{subjects_from}', so it is taken as a pattern for the ids."
        )
    return subjects_from


def listed_subjects(table: Path, root: Path, records: Sequence[str]) -> dict[str, str]:
    """Return the subject of each of these records below `root` that the table lists."""
    given, _ = _from_table(table, [RecordRef(name, root / name, "", 0) for name in records])
    return {record: subject for record, subject in zip(records, given, strict=True) if subject}


def assign_subjects(listing: Listing, subjects_from: str) -> Listing:
    """A record left with no id is skipped: as a subject of its own it could leak a person."""
    path = table_path(subjects_from)
    if path:
        given, unused = _from_table(path, listing.records)
        if unused and any(given):
            log(f"{path.name} lists records that are not here: {first_few(unused)}.")
    else:
        given = list(map(_from_pattern(subjects_from), listing.records))
    spellings = first_spellings(filter(None, given), setting("subjects_from"))
    reason = f"{path.name} does not list it" if path else f"'{subjects_from}' does not match it"
    records, skipped = [], list(listing.skipped)
    for ref, subject in zip(listing.records, given, strict=True):
        if subject:
            records.append(replace(ref, subject=spellings[subject], subject_guessed=False))
        elif ref.subject and not ref.subject_guessed:
            records.append(ref)
        else:
            skipped.append(Skipped(ref.record, f"{NO_SUBJECT} --subjects-from {reason}"))
    if listing.records and not spellings:
        names = ", ".join(ref.record for ref in listing.records[:3])
        raise UsageError(
            f"{setting('subjects_from')} '{subjects_from}' fits no record. The records have names "
            f"such as {names}.",
            _FIX,
        )
    # A table with no header row has no demographics.
    with suppress(UsageError):
        if path and demographics.are_in(table := _read(path)):
            index = RecordIndex(records)
            named = [index.records(name) or index.folder(name) for name in table["record"]]
            records = demographics.with_demographics(records, table, named)
    return Listing(tuple(records), tuple(skipped))


class RecordIndex:
    """Finds records by the names that a table may use for them. It gives their positions."""

    def __init__(self, records: Sequence[RecordRef]) -> None:
        self._exact = {ref.record: at for at, ref in enumerate(records)}
        self._records, self._folders = defaultdict(list), defaultdict(list)
        for at, ref in enumerate(records):
            parts = _record_key(ref.record).split("/")[:-1]
            starts = {"/".join(parts[:stop]) for stop in range(1, len(parts) + 1)}
            for key in {stem for name in (*starts, *parts) for stem in _stems(name)}:
                self._folders[key].append(at)
            for key in set(_names_of(ref)) - starts:
                self._records[key].append(at)

    def records(self, name: str) -> list[int]:
        if (at := self._exact.get(without_extension(name))) is not None:
            return [at]
        return self._find(self._records, name)

    def folder(self, name: str) -> list[int]:
        return self._find(self._folders, name)

    @staticmethod
    def _find(known: dict[str, list[int]], name: str) -> list[int]:
        key = _record_key(name)
        keys = (key, *sorted(_stems(key), key=len, reverse=True))
        return next((known[each] for each in keys if each in known), [])


def _from_pattern(text: str) -> Lookup:
    source = text
    if "{subject}" in text:
        parts = re.split(r"(\{\w*\}|\*)", text)
        wild = {"{subject}": "(?P<subject>[^/]+?)"}
        source = "".join(
            wild.pop(part, "[^/]*") if index % 2 else re.escape(part)
            for index, part in enumerate(parts)
        )
        source = f"(?:^|.*/){source}" + ("" if text.endswith("/") else "$")
        if text.startswith("{subject}/"):
            source = source.replace("(?:^|.*/)", "^", 1).removesuffix("$")
    try:
        pattern = re.compile(source)
    except (re.error, OverflowError) as error:
        raise UsageError(
            f"{setting('subjects_from')} '{text}' is neither a file nor a valid pattern: {error}.",
            _FIX,
        ) from None
    group: str | int = "subject" if "subject" in pattern.groupindex else min(pattern.groups, 1)

    def lookup(ref: RecordRef) -> str | None:
        with_extension = ref.record + extension(ref.path.name)
        for name in (ref.record, ref.record.rpartition("/")[2], with_extension):
            if match := pattern.search(name):
                return match[group]
        return None

    return lookup


def _filled_rows(path: Path) -> list[tuple[int, str, str]]:
    return [row for row in _rows(path) if row[1] and row[2].casefold() not in MISSING]


def _from_table(path: Path, records: Sequence[RecordRef]) -> tuple[list[str | None], list[str]]:
    """Return each record's subject, and the table's names that match no record."""
    rows = _filled_rows(path)
    spellings = first_spellings((subject for _, _, subject in rows), path.name)
    uses = Counter(_record_key(ref.record) for ref in records)
    # Records that differ only in their spelling are told apart by it.
    alike = {ref.record for ref in records if uses[_record_key(ref.record)] > 1}
    subjects: dict[str, str] = {}
    written: dict[str, str] = {}
    for line, record, typed in rows:
        key = (
            without_extension(record) if without_extension(record) in alike else _record_key(record)
        )
        written[key] = record
        if subjects.setdefault(key, spellings[typed]) != spellings[typed]:
            raise UsageError(
                f"{path}, line {line}: {record} belongs to both {subjects[key]} and {typed}.",
                "Give each record one subject. If several records have the same name, include "
                "their folders.",
            )
    stems: dict[str, str | None] = {}
    for name, subject in subjects.items():
        for key in _stems(name):
            stems[key] = subject if stems.get(key, subject) == subject else None
    names = [([r.record] if r.record in alike else []) + _names_of(r) for r in records]
    given = [
        next(filter(None, (subjects.get(n) or stems.get(n) for n in ns)), None) for ns in names
    ]
    known = {name for each in names for name in each}
    unused = [f"'{record}'" for key, record in written.items() if not {key, *_stems(key)} & known]
    return given, unused


def _record_key(name: str) -> str:
    return id_key(clean_name(name))


def _stems(name: str) -> set[str]:
    # A spreadsheet drops the zeros from `007`.
    stem = without_extension(name)
    return {stem, stem.lstrip("0") if stem.isdigit() else stem}


def _names_of(ref: RecordRef) -> list[str]:
    """What a table may call a record, the most exact first."""
    whole = _record_key(ref.path.absolute().as_posix()).split("/")
    parts = _record_key(ref.record).split("/")
    if ref.format == "text" and ref.member and parts[-1] == ref.member and len(parts) > 1:
        # A sheet's number alone could be another file's name.
        book = replace(ref, record=ref.record.rpartition("/")[0], member="")
        return ["/".join(parts), "/".join(parts[-2:]), *_names_of(book)]
    names = ["/".join(parts[start:]) for start in range(len(parts))]
    if not ref.member or without_extension(whole[-1]) == parts[-1]:
        longer = ["/".join(whole[start:]) for start in range(len(whole) - len(parts) + 1)]
        names = [*longer, *map(without_extension, longer), *names, whole[-1]]
    names += [parts[-1].lstrip("0")] if parts[-1].isdigit() else []
    return names + ["/".join(parts[:stop]) for stop in range(len(parts) - 1, 0, -1)]


def _read(path: Path) -> Table:
    return read_table(path, ("record", "subject"), aliases=COLUMN_ALIASES)


def _rows(path: Path) -> list[tuple[int, str, str]]:
    try:
        table = _read(path)
        return list(zip(table.lines, table["record"], table["subject"], strict=True))
    except UsageError as error:
        with open_text(path) as blocks:
            text = joined(blocks, str(path))
        lines = [(n, s) for n, s in enumerate(text.split("\n"), 1) if not is_blank(s)]
        delimiter = next((mark for mark in DELIMITERS if lines and mark in lines[0][1]), ",")
        rows = [(number, split_cells(line, delimiter)) for number, line in lines]
        # Two columns with no header are the record and its subject.
        headings = {"record", "subject", *COLUMN_ALIASES} - demographics.COLUMN_ALIASES.keys()
        if rows and all(len(c) == 2 and not headings & set(map(column_key, c)) for _, c in rows):
            return [(number, record, subject) for number, (record, subject) in rows]
        raise UsageError(error.cause, f"{error.fix}\n{_FIX}".strip()) from None
