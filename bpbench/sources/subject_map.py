"""`--subjects-from`: a table or a pattern that says whose each record is."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from bpbench.errors import UsageError
from bpbench.sources.formats.kinds import extension, without_extension
from bpbench.sources.recording import Listing, RecordRef, Skipped
from bpbench.sources.selection import clean_name
from bpbench.sources.subjects import SUBJECT_COLUMNS
from bpbench.text.decoding import read_text
from bpbench.text.headings import DELIMITERS, column_key, is_blank, split_cells
from bpbench.text.numbers import MISSING
from bpbench.text.tables import read_table

Lookup = Callable[[RecordRef], str | None]

_ALIASES = {
    **dict.fromkeys(("record_id", "record_name", "recording", "records"), "record"),
    **dict.fromkeys(("file", "file_name", "path", "case_id", "case", "name"), "record"),
    **dict.fromkeys(SUBJECT_COLUMNS, "subject"),
}
_FIX = (
    "Give a CSV with the columns record,subject, a template such as '{subject}_*', "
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
    named_like_one = extension(subjects_from) in (".csv", ".tsv", ".txt", ".csv.gz", ".xlsx")
    return path if named_like_one and not re.search(r"[({*]", subjects_from) else None


def assign_subjects(listing: Listing, subjects_from: str) -> Listing:
    """A record left with no id is skipped: as a subject of its own it could leak a person."""
    path = table_path(subjects_from)
    lookup = _from_table(path) if path else _from_pattern(subjects_from)
    reason = f"{path.name} does not list it" if path else f"'{subjects_from}' does not match it"
    records, skipped, matched = [], list(listing.skipped), False
    for ref in listing.records:
        if subject := lookup(ref):
            records.append(replace(ref, subject=subject, subject_guessed=False))
            matched = True
        elif ref.subject and not ref.subject_guessed:
            records.append(ref)
        else:
            skipped.append(Skipped(ref.record, f"no subject: --subjects-from {reason}"))
    if listing.records and not matched:
        names = ", ".join(ref.record for ref in listing.records[:3])
        raise UsageError(
            f"--subjects-from '{subjects_from}' fits no record. They have names such as {names}.",
            _FIX,
        )
    return Listing(tuple(records), tuple(skipped))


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
            f"--subjects-from '{text}' is neither a file nor a valid pattern: {error}.", _FIX
        ) from None
    group: str | int = "subject" if "subject" in pattern.groupindex else min(pattern.groups, 1)

    def lookup(ref: RecordRef) -> str | None:
        with_extension = ref.record + extension(ref.path.name)
        for name in (ref.record, ref.record.rpartition("/")[2], with_extension):
            if found := pattern.search(name):
                return found[group]
        return None

    return lookup


def _from_table(path: Path) -> Lookup:
    subjects: dict[str, str] = {}
    spellings: dict[str, str] = {}
    for line, record, subject in _rows(path):
        if not record or subject.casefold() in MISSING:
            continue
        # `P01` and `p01` are one person typed twice.
        subject = spellings.setdefault(clean_name(subject), subject)
        if subjects.setdefault(clean_name(record), subject) != subject:
            raise UsageError(
                f"{path}, line {line}: {record} belongs to both "
                f"{subjects[clean_name(record)]} and {subject}.",
                "Give each record one subject; tell records of one name apart by their folders.",
            )
    stems: dict[str, str | None] = {}
    for name, subject in subjects.items():
        # A spreadsheet drops the zeros from `007`.
        stem = without_extension(name)
        for key in {stem, stem.lstrip("0") if stem.isdigit() else stem}:
            stems[key] = subject if stems.get(key, subject) == subject else None

    def lookup(ref: RecordRef) -> str | None:
        whole = clean_name(ref.path.absolute().as_posix()).split("/")
        parts = clean_name(ref.record).split("/")
        names = ["/".join(parts[start:]) for start in range(len(parts))]
        if not ref.member:
            longer = ["/".join(whole[start:]) for start in range(len(whole) - len(parts) + 1)]
            names = [*longer, *map(without_extension, longer), *names, whole[-1]]
        names += [parts[-1].lstrip("0")] if parts[-1].isdigit() else []
        folders = ["/".join(parts[:stop]) for stop in range(len(parts) - 1, 0, -1)]
        found = (subjects.get(name) or stems.get(name) for name in (*names, *folders))
        return next(filter(None, found), None)

    return lookup


def _rows(path: Path) -> list[tuple[int, str, str]]:
    try:
        table = read_table(path, ("record", "subject"), aliases=_ALIASES)
        return list(zip(table.lines, table["record"], table["subject"], strict=True))
    except UsageError as error:
        lines = [(n, s) for n, s in enumerate(read_text(path).split("\n"), 1) if not is_blank(s)]
        delimiter = next((mark for mark in DELIMITERS if lines and mark in lines[0][1]), ",")
        rows = [(number, split_cells(line, delimiter)) for number, line in lines]
        # Two columns with no header are the record and its subject.
        headings = {"record", "subject", *_ALIASES}
        if rows and all(len(c) == 2 and not headings & set(map(column_key, c)) for _, c in rows):
            return [(number, record, subject) for number, (record, subject) in rows]
        raise UsageError(error.cause, f"{error.fix}\n{_FIX}".strip()) from None
