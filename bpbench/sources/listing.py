"""Finds the records of a database, without reading their signals."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from bpbench.errors import RecordError, UsageError, did_you_mean
from bpbench.libraries import LIBRARIES, load_library
from bpbench.sources.databases import LOCAL, Database, database
from bpbench.sources.formats.kinds import FORMATS, extension, without_extension
from bpbench.sources.formats.wfdb_folder import WfdbFolder, list_wfdb_folder
from bpbench.sources.formats.wfdb_header import read_header
from bpbench.sources.identity import absent_records, canonical_names, with_absent_as_one
from bpbench.sources.listing_cache import Entries, ListingCache
from bpbench.sources.recording import Listing, ReadOptions, RecordRef, Skipped
from bpbench.sources.selection import select, starts_of
from bpbench.sources.subjects import bidmc_subject, subject_in_path
from bpbench.spelling import setting
from bpbench.storage.fingerprint import fingerprint
from bpbench.storage.workspace import Workspace
from bpbench.version import __version__

_NEVER_DATA = frozenset({"__MACOSX", "__pycache__", "bpbench-work", "node_modules"})
_UNREAD = {
    ".dat": "a signal file with no header (.hea) beside it",
    **dict.fromkeys((".tar", ".tar.gz", ".tgz", ".7z", ".rar"), "an archive: unpack it first"),
    **dict.fromkeys((".xls", ".ods"), "a workbook: save it as XLSX or CSV"),
    **dict.fromkeys(
        (f"{ending}.gz" for ending in (".mat", ".edf", ".dat", ".npy", ".h5", ".parquet")),
        "compressed: decompress it first",
    ),
    **dict.fromkeys(
        (".pkl", ".feather", ".bdf", ".acq", ".adicht", ".wav"),
        "a format that is not read: save it as WFDB, CSV, Parquet, HDF5, MAT or EDF",
    ),
}
_NESTED = "an archive inside an archive: unpack the outer one"
_DOCUMENT = re.compile(r"(readme|licen[cs]e|sha\d+sums|md5sums|changelog|notice)\b.*\.txt", re.I)

_ListingItem = RecordRef | Skipped


@dataclass(frozen=True)
class Folder:
    path: Path
    prefix: str
    """Its path below the top folder, ending in `/`; empty for the top folder."""
    files: list[str]
    problem: str = ""
    """Why it cannot be listed."""


def _entries(path: Path) -> Entries:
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


def walk(root: Path, entries: Callable[[Path], Entries] = _entries) -> Iterator[Folder]:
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
            files, folders = entries(path)
        except OSError as error:
            yield Folder(path, prefix, [], f"cannot read the folder: {error.strerror}")
            continue
        # A workspace kept among the recordings would otherwise change the listing as it fills.
        if prefix and ("datasets", False) in folders and Workspace(path).dataset_shards.is_dir():
            continue
        yield Folder(path, prefix, files)
        for name, is_link in sorted(folders, reverse=True):
            (linked if is_link else plain).append((path / name, f"{prefix}{name}/"))


def list_records(
    db: str,
    root: Path,
    options: ReadOptions,
    subjects_from: str | None = None,
    only: Sequence[str] | None = None,
    cache: Path | None = None,
    labels: Path | None = None,
) -> Listing:
    """Find the records of database `db` in a folder, a ZIP or one file, without reading signals.

    The listing gives each record's name and subject, and the reason for each file that is skipped.
    `subjects_from` says how to assign subjects, and `only` keeps the records, folders or subjects
    that it names. `cache` keeps unpacked ZIPs and the listings of large folders for the next call.
    `labels` is a table of readings, which is no record even if it lies among them.
    """
    entry, root = database(db), root.absolute()
    items = _find(entry, root, options, cache)
    records = [item for item in items if isinstance(item, RecordRef)]
    names, skipped = canonical_names(entry, records)
    records = [_identified(entry, ref, names[ref.record]) for ref in records if ref.record in names]
    if entry.with_tables:
        records = entry.with_tables(records, root)
        names = {ref.record: names.get(ref.record, ref.record) for ref in records}
    skipped += [item for item in items if isinstance(item, Skipped)]
    listing = Listing(tuple(records), (*skipped, *absent_records(entry, root, records)))
    if labels:
        listing = without_file(listing, labels)
    if subjects_from:
        listing = with_given_subjects(listing, subjects_from, names)
    if only:
        in_root = {name: f"{root.name}/{name}" for name in names}
        listing = select(listing, only, names if entry.name_of else in_root)
    needed = {ref.format for ref in listing.records} | set(entry.libraries)
    for file_format in sorted(needed & LIBRARIES.keys()):
        load_library(file_format)
    return Listing(
        tuple(sorted(_renamed(listing, names).records, key=lambda ref: ref.record)),
        tuple(sorted(with_absent_as_one(listing.skipped), key=lambda item: item.record)),
    )


def file_at(path: Path) -> Path | None:
    """The file that a user names, with or without its extension."""
    stem = without_extension(path.name)
    # A WFDB record's samples are in a `.dat` or `.mat` that means nothing without its header.
    first = [f"{stem}.hea"] if extension(path.name) in (".dat", ".mat") else []
    names = [*first, path.name, *(path.name + ending for ending in (*FORMATS, ".zip"))]
    file = next(filter(Path.is_file, (path.parent / name for name in names)), None)
    if file and extension(file.name) == ".dat":
        # MIMIC-IV's signal files, for one, are not named as their headers are.
        for header in sorted(path.parent.glob("*.hea")):
            with suppress(RecordError, OSError):
                if file.name in read_header(header).files:
                    return header
    return file


def near_miss(path: Path) -> str:
    beside = path.parent.iterdir() if path.parent.is_dir() else ()
    known = {without_extension(p.name) for p in beside if extension(p.name) in FORMATS}
    return did_you_mean(without_extension(path.name), sorted(known))


def _find(db: Database, root: Path, options: ReadOptions, cache: Path | None) -> list[_ListingItem]:
    name = fingerprint(__version__, db.name, str(root))
    is_cached = cache and db.formats == ("wfdb",)
    listing_cache = ListingCache(cache / f"{name}.json" if cache and is_cached else None, _entries)
    if root.is_dir():
        folders = walk(root, listing_cache.entries)
    elif not (file := file_at(root)):
        state = "is neither a file nor a folder" if root.exists() else "does not exist"
        raise UsageError(f"{root} {state}.{near_miss(root)}", _source_fix())
    elif extension(file.name) == ".zip":
        if items := _in_archive(db, file, "", options, cache):
            return items
        raise UsageError(
            f"{file} holds no records that {setting('db', db.name)} reads.", _source_fix()
        )
    else:
        folders = iter([Folder(file.parent, "", [file.name])])
    items, archives = [], []
    for folder in folders:
        in_folder = _in_folder(db, folder, options)
        items += listing_cache.records(folder.path, in_folder) if is_cached else in_folder
        archives += [(folder, name) for name in folder.files if name[-4:].lower() == ".zip"]
    if not archives:
        listing_cache.save()
    # A database's own folder often has archives of what is already there, or of other things.
    unpacked = db.name_of and any(isinstance(i, RecordRef) and db.name_of(i) for i in items)
    taken = {part for item in items if archives for part in starts_of(item.record)}
    for folder, name in sorted(archives, key=lambda each: (each[0].prefix, each[1])):
        path, stem = folder.path / name, folder.prefix + name[:-4]
        try:
            if unpacked:
                raise RecordError("an archive beside unpacked records: give it to --from")
            prefix = f"{folder.prefix}{name}/" if stem in taken else f"{stem}/"
            items += _in_archive(db, path, prefix, options, cache)
        except RecordError as error:
            items.append(Skipped(folder.prefix + name, f"{error.cause}. {error.fix}".strip(". ")))
    if not items:
        raise _no_records_error(db, root)
    return items


def _in_archive(
    db: Database, path: Path, prefix: str, options: ReadOptions, cache: Path | None
) -> list[_ListingItem]:
    from bpbench.sources.archives import unpack

    top, lost = unpack(path, cache, unless_beside=bool(prefix))
    items: list[_ListingItem] = [Skipped(prefix + name, reason) for name, reason in lost.items()]
    for folder in walk(top):
        folder = replace(folder, prefix=prefix + folder.prefix)
        items += _in_folder(db, folder, options)
        nested = [name for name in folder.files if extension(name) == ".zip"]
        items += [Skipped(folder.prefix + name, _NESTED) for name in nested]
    return items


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
    if ref.format == "hdf5":
        from bpbench.sources.formats.arrays import hdf5

        return hdf5.list_members(ref)
    if ref.format == "parquet":
        from bpbench.sources.formats.arrays import parquet

        return parquet.list_members(ref)
    if ref.format == "text":
        from bpbench.sources.formats import text_signals

        return text_signals.list_members(replace(ref, subject=bidmc_subject(path)), options)
    return [ref]


def _in_folder(db: Database, folder: Folder, options: ReadOptions) -> Iterator[_ListingItem]:
    if folder.problem:
        yield Skipped(folder.prefix.rstrip("/") or ".", folder.problem)
    parts = folder.prefix.split("/")[:-1]
    if left_out := next((part for part in parts if part in db.left_out), None):
        if parts.index(left_out) == len(parts) - 1:
            yield Skipped(folder.prefix[:-1], db.left_out[left_out])
        return
    wfdb = WfdbFolder()
    if "wfdb" in db.formats:
        wfdb = list_wfdb_folder(folder.path, folder.prefix, folder.files, is_local=db is LOCAL)
        yield from wfdb.records
        yield from wfdb.unreadable
        if db is not LOCAL:
            return
        yield from wfdb.numerics

    taken = [name[:-4] for name in folder.files if extension(name) == ".hea"]
    names = sorted(n for n in folder.files if not wfdb.owns(n) and not _DOCUMENT.fullmatch(n))
    names = [name for name in names if name != db.readings_file]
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


def _renamed(listing: Listing, names: Mapping[str, str]) -> Listing:
    records = (
        ref if names[ref.record] == ref.record else replace(ref, record=names[ref.record])
        for ref in listing.records
    )
    return replace(listing, records=tuple(records))


def _identified(db: Database, ref: RecordRef, name: str) -> RecordRef:
    if ref.subject:
        return ref
    folder, file = os.path.split(ref.path)
    # A database's own name for a record has its folders, even where a link hides them.
    if name != ref.record and "/" in name and not ref.member:
        folder = name.rpartition("/")[0]
    path = f"{folder}/{without_extension(file)}".replace(os.sep, "/")
    subject = subject_in_path(path)
    if subject or not db.subject_of:
        return replace(ref, subject=subject)
    subject = db.subject_of(path, ref.member)
    if db.has_patient_ids:
        return replace(ref, subject=subject)
    subject = subject or f"{db.name}-{name}"
    return replace(ref, subject=subject, subject_guessed=True, numbered=db.numbered)


def without_file(listing: Listing, table: Path) -> Listing:
    """Leave out a user's table that lies among the recordings."""
    records = (
        ref
        for ref in listing.records
        if not (ref.path.name == table.name and ref.path.resolve() == table.resolve())
    )
    return replace(listing, records=tuple(records))


def with_given_subjects(listing: Listing, subjects_from: str, names: Mapping[str, str]) -> Listing:
    """Assign subjects by listed paths or by the database's names, whichever fits more records."""
    from bpbench.sources.subject_map import assign_subjects, table_path

    if table := table_path(subjects_from):
        listing = without_file(listing, table)
    tries = []
    if any(listed != name for listed, name in names.items()):
        with suppress(UsageError):
            by_canonical = assign_subjects(_renamed(listing, names), subjects_from)
            tries.append(_renamed(by_canonical, {name: listed for listed, name in names.items()}))
    try:
        tries.insert(0, assign_subjects(listing, subjects_from))
    except UsageError:
        if not tries:
            raise
    return max(tries, key=lambda each: len(each.records))


def _source_fix() -> str:
    source = setting("source")
    return f"Give {source} a recording, a ZIP of recordings, or the folder that holds them."


def _no_records_error(db: Database, root: Path) -> UsageError:
    files = [name for folder in walk(root) for name in folder.files]
    endings = Counter(map(extension, files if root.is_dir() else [(file_at(root) or root).name]))
    if not endings:
        return UsageError(f"{root} is empty.", _source_fix())
    wanted = [
        end for end, kind in FORMATS.items() if kind in db.formats and not end.endswith(".gz")
    ]
    if ".hea" in wanted and endings[".hea"]:
        return UsageError(
            f"{root} holds only numerics or layout headers, and no waveform records.",
            "Fetch or copy the waveform records, with their segments.",
        )
    fix = _source_fix()
    if db is not LOCAL and endings.keys() & FORMATS.keys() - {".txt"}:
        fix = f"If these are your own files, give {setting('db', 'local')}."
    return UsageError(
        f"{root} holds no records: {setting('db', db.name)} reads {', '.join(wanted)} files.", fix
    )
