"""Opens a record of any format."""

from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path

from bpbench.errors import RecordError, UsageError, did_you_mean
from bpbench.sources.formats import wfdb_record
from bpbench.sources.formats.kinds import FORMATS, extension, without_extension
from bpbench.sources.listing import records_in_file
from bpbench.sources.recording import ROLES, ReadOptions, Recording, RecordRef, Role

_READERS = {
    "wfdb": "wfdb_record",
    "text": "text_signals",
    "mat": "mat",
    "pulsedb": "pulsedb",
    "edf": "edf",
    "vital": "vital",
}
"""Modules of `formats`, each with an `open_recording`, imported when first needed."""


def open_record(ref: RecordRef, options: ReadOptions, roles: Sequence[Role] = ROLES) -> Recording:
    """Raises RecordError, as `pieces` also may for a fault further into the file."""
    reader = import_module(f"bpbench.sources.formats.{_READERS[ref.format]}")
    if ref.fs_hz:
        options = replace(options, fs_hz=ref.fs_hz)
    recording: Recording = reader.open_recording(ref, options, roles)
    return replace(recording, neonatal=True) if ref.neonatal else recording


def open_signal(ref: RecordRef, name: str | None, options: ReadOptions) -> Recording:
    """Open one signal, by default the ECG. Whatever it is, it comes under the role `ecg`."""
    if name is not None:
        options = replace(options, signals={"ecg": name}, only_named=True)
    return open_record(ref, options, ("ecg",))


def source_files(ref: RecordRef, options: ReadOptions | None = None) -> list[Path]:
    """Every file whose bytes decide the result; given `options`, none that will not be read."""
    return wfdb_record.files_read(ref.path, options) if ref.format == "wfdb" else [ref.path]


def record_at(path: Path) -> RecordRef:
    """Find the record that a user names, with or without its extension.

    One of many in a MAT file is named by its number, as in `Part_1/191` or `Part_1.mat/191`.
    """
    if path.name.isdigit() and not path.parent.is_dir() and (file := _file_at(path.parent)):
        for ref in _records(file):
            if ref.record.endswith(f"/{path.name}"):
                return ref
        raise UsageError(f"{file} has no record {path.name}.")
    file = _file_at(path)
    if file is None:
        if path.is_dir():
            raise UsageError(f"{path} is a folder, not a record.", "Name a record inside it.")
        beside = path.parent.iterdir() if path.parent.is_dir() else ()
        known = {without_extension(p.name) for p in beside if extension(p.name) in FORMATS}
        raise UsageError(
            f"no record at {path}.{did_you_mean(without_extension(path.name), sorted(known))}",
            "Name a WFDB record, or a CSV, TSV, MAT, EDF or .vital file.",
        )
    refs = _records(file)
    if len(refs) > 1:
        raise UsageError(f"{file} holds {len(refs)} records.", f"Name one, as in {file}/1.")
    return refs[0]


def _file_at(path: Path) -> Path | None:
    stem = without_extension(path.name)
    # A WFDB record's samples are in a `.dat` or `.mat` that means nothing without its header.
    first = [f"{stem}.hea"] if extension(path.name) in (".dat", ".mat") else []
    names = [*first, path.name, *(path.name + ending for ending in FORMATS)]
    return next(filter(Path.is_file, (path.parent / name for name in names)), None)


def _records(file: Path) -> list[RecordRef]:
    record = without_extension(file.name)
    if extension(file.name) == ".hea":
        return [RecordRef(record, file, "wfdb", 0)]
    if extension(file.name) == ".dat":
        raise RecordError(f"{file} has no header beside it.", f"Put {record}.hea there.")
    return records_in_file(file, record, None)
