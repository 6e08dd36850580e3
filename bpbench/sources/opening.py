"""Opens a record of any format."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path

from bpbench.errors import RecordError, UsageError, did_you_mean
from bpbench.sources.channels import MissingSignalError, upright
from bpbench.sources.excerpts import within
from bpbench.sources.fallback_channels import with_fallback_channels
from bpbench.sources.formats import wfdb_record
from bpbench.sources.formats.kinds import extension, without_extension
from bpbench.sources.listing import file_at, list_records, near_miss, records_in_file
from bpbench.sources.recording import ROLES, Piece, ReadOptions, Recording, RecordRef, Role

_READERS = {
    "wfdb": "wfdb_record",
    "text": "text_signals",
    "mat": "mat",
    "pulsedb": "pulsedb",
    "hdf5": "arrays.hdf5",
    "numpy": "arrays.numpy_files",
    "mimic-bp": "arrays.mimic_bp",
    "parquet": "arrays.parquet",
    "edf": "edf",
    "vital": "vital",
}
"""Modules of `formats`, each with an `open_recording`, imported when first needed."""


def open_record(ref: RecordRef, options: ReadOptions, roles: Sequence[Role] = ()) -> Recording:
    """Open a record of any format, with a channel for each of `roles`, or else of the options'.

    The result's `pieces()` reads the samples in time order. An unusable record raises RecordError,
    either here or, for a fault further into the file, from `pieces()`.
    """
    reader = import_module(f"bpbench.sources.formats.{_READERS[ref.format]}")
    if ref.fs_hz:
        options = replace(options, fs_hz=ref.fs_hz)

    def opened(options: ReadOptions) -> Recording:
        return reader.open_recording(ref, options, roles or options.roles)

    recording = opened(options)

    def pieces() -> Iterator[Piece]:
        all_pieces = upright(with_fallback_channels(recording.pieces(), opened, options), options)
        return within(all_pieces, ref.spans) if ref.spans and ref.format != "wfdb" else all_pieces

    return replace(
        recording,
        pieces=pieces,
        neonatal=recording.neonatal or ref.neonatal,
        spans=ref.spans or recording.spans,
    )


def open_fullest(ref: RecordRef, options: ReadOptions) -> tuple[Recording, tuple[Role, ...]]:
    """Open a record's PPG, with its ECG and its pressure if it has them. Return those roles too."""
    choices: list[tuple[Role, ...]] = [ROLES, ("ppg", "abp"), ("ecg", "ppg"), ("ppg",)]
    errors = []
    for roles in (each for each in choices if options.signals.keys() <= set(each)):
        try:
            return open_record(ref, replace(options, roles=roles)), roles
        except MissingSignalError as error:
            errors.append(error)
    raise errors[0]


def open_signal(ref: RecordRef, name: str | None, options: ReadOptions) -> Recording:
    """Open one signal, by default the ECG. Whatever it is, it comes under the role `ecg`."""
    if name is not None:
        options = replace(options, signals={"ecg": name}, only_named=True)
    return open_record(ref, options, ("ecg",))


def lack_only_an_ecg(records: Sequence[RecordRef], options: ReadOptions) -> bool:
    """Tell whether none of the records has an ECG beside its PPG, and some have a PPG."""
    has_ppg = False
    for ref in records:
        try:
            open_record(ref, replace(options, ecg_leads=()), ("ecg", "ppg"))
        except MissingSignalError as error:
            has_ppg |= error.has_ppg
        except Exception:
            continue  # Curation names a damaged record.
        else:
            return False
    return has_ppg


def source_files(ref: RecordRef, options: ReadOptions | None = None) -> list[Path]:
    """Every file whose bytes decide the result; given `options`, none that will not be read."""
    return wfdb_record.files_read(ref, options) if ref.format == "wfdb" else [ref.path, *ref.beside]


def part_digest(ref: RecordRef, options: ReadOptions) -> str | None:
    """Of just what is read, where copies may hold that in different files. Otherwise None."""
    if ref.rows:
        from bpbench.sources.formats.pulsedb import published_digest

        return published_digest(ref)
    return wfdb_record.excerpts_digest(ref, options) if ref.spans and ref.format == "wfdb" else None


def holder_of(path: Path) -> Path | None:
    """The start of `path` that names a file."""
    return next(
        (p for p in (path, *path.parents) if (p == path or not p.is_dir()) and file_at(p)), None
    )


def record_at(path: Path) -> RecordRef:
    """Find the record that a user names, with or without its extension.

    One of many in a file is named as if that were a folder: `Part_1.mat/191`, `ward.h5/bed4`.
    """
    holder = holder_of(path)
    if not (holder and (file := file_at(holder))):
        if path.is_dir():
            raise UsageError(f"{path} is a folder, not a record.", "Name a record inside it.")
        raise UsageError(
            f"no record at {path}.{near_miss(path)}",
            "Name a WFDB record, or a file of signals such as CSV, Parquet, HDF5, MAT or EDF.",
        )
    refs = _records(file)
    if holder != path:
        inside = path.relative_to(holder).as_posix()
        if not (ref := refs.get(inside) or refs.get(without_extension(inside))):
            raise UsageError(f"{file} has no record {inside}.{did_you_mean(inside, refs)}")
        return ref
    if len(refs) > 1:
        raise UsageError(
            f"{file} holds {len(refs)} records.", f"Name one, as in {file}/{next(iter(refs))}."
        )
    return next(iter(refs.values()))


def _records(file: Path) -> dict[str, RecordRef]:
    """By their names inside the file."""
    record = without_extension(file.name)
    if extension(file.name) == ".hea":
        return {"": RecordRef(record, file, "wfdb", 0)}
    if extension(file.name) == ".dat":
        raise RecordError(f"{file} has no header beside it.", f"Put {record}.hea there.")
    if extension(file.name) != ".zip":
        return {ref.record[len(record) + 1 :]: ref for ref in records_in_file(file, record, None)}
    listing = list_records("local", file, ReadOptions())
    if not listing.records:
        raise RecordError(f"{file}, {listing.skipped[0].record}: {listing.skipped[0].reason}")
    return {ref.record: ref for ref in listing.records}
