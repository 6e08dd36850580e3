"""Finds the records of a database, without reading their signals."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from bpbench.errors import RecordError, UsageError
from bpbench.libraries import LIBRARIES, load_library
from bpbench.sources.databases import LOCAL, Database, database
from bpbench.sources.formats.kinds import FORMATS, extension, without_extension
from bpbench.sources.formats.wfdb_folder import WfdbFolder, list_wfdb_folder
from bpbench.sources.recording import Listing, ReadOptions, RecordRef, Skipped
from bpbench.sources.selection import select
from bpbench.sources.subjects import bidmc_subject, subject_in_path
from bpbench.storage.workspace import Workspace

_NEVER_DATA = frozenset({"__MACOSX", "__pycache__", "bpbench-work", "node_modules"})
_SAVE_AS = "save it as WFDB, CSV, MAT or EDF"
_UNREAD = {
    ".dat": "a signal file with no header (.hea) beside it",
    **dict.fromkeys((".zip", ".tar", ".tar.gz", ".tgz", ".7z"), "an archive: unpack it first"),
    **dict.fromkeys((".xls", ".ods"), "a workbook: save it as XLSX or CSV"),
    **dict.fromkeys((".mat.gz", ".edf.gz", ".dat.gz"), "compressed: decompress it first"),
    **dict.fromkeys(
        (".npy", ".npz", ".h5", ".hdf5", ".parquet", ".pkl", ".bdf", ".acq", ".adicht", ".wav"),
        f"a format that is not read: {_SAVE_AS}",
    ),
}
_DOCUMENT = re.compile(r"(readme|licen[cs]e|sha\d+sums|md5sums|changelog|notice)\b.*\.txt", re.I)


@dataclass(frozen=True)
class Folder:
    path: Path
    prefix: str
    """Its path below the top folder, ending in `/`; empty for the top folder."""
    files: list[str]
    problem: str = ""
    """Why it cannot be listed."""


def walk(root: Path) -> Iterator[Folder]:
    """Yield every folder once, in name order, following links and leaving out what is hidden."""
    seen: set[tuple[int, int]] = set()
    plain, linked = [(root, "")], list[tuple[Path, str]]()
    while plain or linked:
        # Links wait, so that a folder reached both ways keeps its real name.
        path, prefix = (plain or linked).pop()
        try:
            status = path.stat()
            if status.st_ino and (status.st_dev, status.st_ino) in seen:
                continue
            seen.add((status.st_dev, status.st_ino))
            files, folders = _entries(path)
        except OSError as error:
            yield Folder(path, prefix, [], f"cannot read the folder: {error.strerror}")
            continue
        # A workspace kept among the recordings would otherwise change the listing as it fills.
        if prefix and ("datasets", False) in folders and Workspace(path).dataset_shards.is_dir():
            continue
        yield Folder(path, prefix, files)
        for name, is_link in sorted(folders, reverse=True):
            (linked if is_link else plain).append((path / name, f"{prefix}{name}/"))


def _entries(path: Path) -> tuple[list[str], list[tuple[str, bool]]]:
    files, folders = [], []
    with os.scandir(path) as entries:
        for entry in entries:
            if entry.name.startswith((".", "~$")):
                continue
            try:
                if entry.is_file():
                    files.append(entry.name)
                elif entry.is_dir():
                    if entry.name not in _NEVER_DATA:
                        folders.append((entry.name, entry.is_symlink()))
                elif not Path(entry).exists():
                    # A broken link is named when it fails to open. A pipe would block for ever.
                    files.append(entry.name)
            except OSError:
                files.append(entry.name)
    return files, folders


def list_records(
    db: str,
    root: Path,
    options: ReadOptions,
    subjects_from: str | None = None,
    only: Sequence[str] | None = None,
) -> Listing:
    """List what lies below `root`. `only` keeps the records, folders or subjects that it names."""
    entry = database(db)
    if not root.is_dir():
        state = "is a file, not a folder" if root.exists() else "does not exist"
        raise UsageError(f"{root} {state}.", "Give --from the folder that holds the recordings.")
    root = root.absolute()
    found = [item for folder in walk(root) for item in _in_folder(entry, folder, options)]
    if not found:
        raise _nothing_found(entry, root)
    records = [_identified(entry, item) for item in found if isinstance(item, RecordRef)]
    if entry.with_tables:
        records = entry.with_tables(records, root)
    listing = Listing(tuple(records), tuple(item for item in found if isinstance(item, Skipped)))
    if subjects_from:
        listing = _with_given_subjects(listing, subjects_from)
    if only:
        listing = select(listing, only)
    needed = {ref.format for ref in listing.records} | set(entry.libraries)
    for file_format in sorted(needed & LIBRARIES.keys()):
        load_library(file_format)
    return Listing(
        tuple(sorted(listing.records, key=lambda ref: ref.record)),
        tuple(sorted(listing.skipped, key=lambda item: item.record)),
    )


def records_in_file(
    path: Path, record: str, options: ReadOptions | None, fs_hz: float | None = None
) -> list[RecordRef]:
    """The records of a file that is not WFDB. Raises RecordError if it plainly holds none."""
    try:
        size = path.stat().st_size
    except OSError as error:
        raise RecordError(f"cannot read {path.name}: {error.strerror}") from None
    ref = RecordRef(record, path, FORMATS.get(extension(path.name), "text"), size, fs_hz=fs_hz)
    # Each reader is imported only when a file needs it, so that WFDB alone starts quickly.
    if ref.format == "mat":
        from bpbench.sources.formats.mat import list_members

        return list_members(ref)
    if ref.format == "text":
        from bpbench.sources.formats import text_signals

        return text_signals.list_members(replace(ref, subject=bidmc_subject(path)), options)
    return [ref]


def _in_folder(db: Database, folder: Folder, options: ReadOptions) -> Iterator[RecordRef | Skipped]:
    if folder.problem:
        yield Skipped(folder.prefix.rstrip("/") or ".", folder.problem)
    top, _, below = folder.prefix.partition("/")
    if top in db.left_out:
        if not below:
            yield Skipped(top, db.left_out[top])
        return
    wfdb = WfdbFolder()
    if "wfdb" in db.formats:
        wfdb = list_wfdb_folder(folder.path, folder.prefix, folder.files, own_files=db is LOCAL)
        yield from wfdb.records
        yield from wfdb.unreadable
        if db is not LOCAL:
            return
        yield from wfdb.numerics

    taken = [name[:-4] for name in folder.files if extension(name) == ".hea"]
    names = sorted(n for n in folder.files if not wfdb.owns(n) and not _DOCUMENT.fullmatch(n))
    readable = [name for name in names if FORMATS.get(extension(name)) in db.formats]
    uses = Counter([*map(without_extension, readable), *taken])
    for name in readable:
        # `a.csv` and `a.edf` keep their extensions, to stay two records.
        stem = without_extension(name)
        record = folder.prefix + (stem if uses[stem] == 1 and stem not in readable else name)
        try:
            yield from records_in_file(folder.path / name, record, options, db.fs_hz)
        except RecordError as error:
            yield Skipped(record, error.cause)
    if db is LOCAL:
        for name in names:
            if extension(name) in _UNREAD:
                yield Skipped(folder.prefix + name, _UNREAD[extension(name)])


def _identified(db: Database, ref: RecordRef) -> RecordRef:
    if ref.subject:
        return ref
    path = f"{ref.path.parent.as_posix()}/{without_extension(ref.path.name)}"
    subject = subject_in_path(path)
    if subject or not db.subject_of:
        return replace(ref, subject=subject)
    subject = db.subject_of(path, ref.member)
    if db.has_patient_ids:
        return replace(ref, subject=subject)
    subject = subject or f"{db.name}-{ref.record}"
    return replace(ref, subject=subject, subject_guessed=True, numbered=db.numbered)


def _with_given_subjects(listing: Listing, subjects_from: str) -> Listing:
    from bpbench.sources.subject_map import assign_subjects, table_path

    table = table_path(subjects_from)
    records = tuple(
        ref
        for ref in listing.records
        if not (table and ref.path.name == table.name and ref.path.resolve() == table.resolve())
    )
    return assign_subjects(replace(listing, records=records), subjects_from)


def _nothing_found(db: Database, root: Path) -> UsageError:
    endings = Counter(extension(name) for folder in walk(root) for name in folder.files)
    if not endings:
        return UsageError(f"{root} is empty.", "Give --from the folder that holds the recordings.")
    wanted = [
        end for end, kind in FORMATS.items() if kind in db.formats and not end.endswith(".gz")
    ]
    if ".hea" in wanted and endings[".hea"]:
        return UsageError(
            f"{root} holds only numerics or layout headers, and no waveform records.",
            "Fetch or copy the waveform records, with their segments.",
        )
    fix = "Give --from the folder that holds the recordings."
    if db is not LOCAL and endings.keys() & FORMATS.keys() - {".txt"}:
        fix = "If these are your own files, give --db local."
    elif endings[".zip"]:
        fix = "Unpack its .zip first."
    return UsageError(
        f"{root} holds no records: --db {db.name} reads {', '.join(wanted)} files.", fix
    )
