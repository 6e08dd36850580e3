"""Finds the records of a database, without reading their signals."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bpbench.errors import UsageError
from bpbench.sources import subjects
from bpbench.sources.catalog import database
from bpbench.sources.folders import walk
from bpbench.sources.formats.wfdb_folder import survey_folder
from bpbench.sources.recording import Listing, ReadOptions, RecordRef, Skipped
from bpbench.sources.selection import select


def list_records(
    db: str,
    root: Path,
    options: ReadOptions,
    subjects_from: str | None = None,
    only: Sequence[str] | None = None,
) -> Listing:
    database(db)
    if not root.is_dir():
        raise UsageError(f"{root} is not a folder.", "Name the database's top folder.")
    records: list[RecordRef] = []
    skipped: list[Skipped] = []
    for folder in walk(root.absolute()):
        found = survey_folder(folder.path, folder.prefix, folder.files)
        skipped += found.unreadable
        for ref in found.records:
            path = f"{folder.path.as_posix()}/{ref.path.stem}"
            subject = ref.subject or subjects.subject_in_path(path)
            guess = subjects.GUESSES[db](path) if db in subjects.GUESSES and not subject else None
            records.append(replace(ref, subject=subject or guess, subject_guessed=bool(guess)))
    if not records and not skipped:
        raise UsageError(f"{root} holds no records.", "Name the database's top folder.")
    listing = Listing(tuple(sorted(records, key=lambda ref: ref.record)), tuple(skipped))
    return select(listing, only) if only else listing
