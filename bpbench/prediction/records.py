"""Finds the records among the paths that `predict` is given, and gives each a distinct name."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from bpbench.errors import UsageError
from bpbench.sources.formats.kinds import FORMATS, extension
from bpbench.sources.listing import file_at, list_records
from bpbench.sources.opening import holder_of, record_at, source_files
from bpbench.sources.recording import Listing, ReadOptions, RecordRef, Skipped

PIPE = RecordRef("stdin", Path("/dev/stdin"), "pipe", 0)


def reason_for(error: UsageError) -> str:
    """Put an error on one line, as the reason that a record is skipped."""
    return f"{error.cause.rstrip('.')}. {error.fix}".strip()


def _records_in_file(path: Path, options: ReadOptions) -> Listing:
    """List the one record that a path names, or all those of a file that holds several."""
    try:
        return Listing((record_at(path),), ())
    except UsageError:
        with suppress(UsageError):
            if len((listing := list_records("local", path, options)).records) > 1:
                return listing
        raise


def _listing_at(text: str, options: ReadOptions, is_alone: bool) -> tuple[Path, Listing]:
    """List the records at a path, and return the folder that their names start from."""
    path, whole = Path(text), Path(os.path.abspath(text))  # noqa: PTH100 (a link keeps its name)
    # As released, `bed4` alone is the record `bed4.hea`, even beside a folder of that name.
    if path.is_dir() and not (is_alone and text.endswith(whole.name) and file_at(whole)):
        return whole, list_records("local", path, options)
    file = file_at(holder_of(whole) or whole) or whole
    top = file.with_suffix("") if extension(file.name) == ".zip" else file.parent
    return top, _records_in_file(path, options)


def _place(file: Path) -> Path:
    return file.parent.resolve() / file.name


def _each_once(records: Sequence[RecordRef]) -> list[RecordRef]:
    """Drop a record that was named twice, and a WFDB segment whose whole record is there too."""
    parts = {_place(file) for ref in records for file in source_files(ref) if file != ref.path}
    first: dict[tuple[Path, str], RecordRef] = {}
    for ref in records:
        first.setdefault((_place(ref.path), ref.member), ref)
    return [ref for (place, _), ref in first.items() if place not in parts]


def _distinctly_named(records: Sequence[RecordRef]) -> Iterator[RecordRef]:
    """As in a folder, `a.csv` and `a.edf` keep their extensions. Any other twin is numbered."""
    uses, seen = Counter(ref.record for ref in records), Counter[str]()
    for ref in records:
        is_ambiguous = uses[ref.record] > 1 and ref.format != "wfdb"
        name = ref.record + (extension(ref.path.name) if is_ambiguous else "")
        seen[name] += 1
        yield replace(ref, record=name if seen[name] == 1 else f"{name} ({seen[name]})")


def find_records(paths: Sequence[str], options: ReadOptions) -> Listing:
    """List the records in the order of `paths`, named from the deepest folder that holds them all.

    One path that leads to no record is an error. Among several, it is skipped.
    """
    if "-" in paths:
        if len(paths) > 1:
            raise UsageError(
                "'-' reads one recording from a pipe, and cannot be used with other paths.",
                "Save that recording in a file, or give '-' alone.",
            )
        return Listing((PIPE,), ())
    listings, records, skipped = [], list[RecordRef](), list[Skipped]()
    for path in paths:
        try:
            listings.append(_listing_at(path, options, len(paths) == 1))
        except UsageError as error:
            if len(paths) == 1:
                raise
            skipped.append(Skipped(path, reason_for(error)))
    common = os.path.commonpath([top for top, _ in listings] or [Path()])
    for top, listing in listings:
        prefix = "".join(f"{part}/" for part in top.relative_to(common).parts)
        records += [replace(ref, record=prefix + ref.record) for ref in listing.records]
        skipped += [replace(each, record=prefix + each.record) for each in listing.skipped]
    return Listing(tuple(_distinctly_named(_each_once(records))), tuple(dict.fromkeys(skipped)))


def is_input(file: Path, paths: Sequence[str], listing: Listing) -> bool:
    """Tell whether an existing file is part of the recordings, even of one that is skipped."""
    named = [Path(path) for path in paths if path != "-"]
    inputs = [holder and file_at(holder) for holder in map(holder_of, named)]
    inputs += [*named, *(each for ref in listing.records for each in source_files(ref))]
    if any(each and each.exists() and each.samefile(file) for each in inputs):
        return True
    is_recording = extension(file.name) in (*FORMATS, ".dat", ".zip")
    return is_recording and any(path.resolve() in file.resolve().parents for path in named)
