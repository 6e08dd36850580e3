"""Opens a record of any format."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bpbench.errors import UsageError
from bpbench.sources.formats import wfdb_record
from bpbench.sources.formats.kinds import without_extension
from bpbench.sources.recording import ROLES, ReadOptions, Recording, RecordRef, Role


def open_record(ref: RecordRef, options: ReadOptions, roles: Sequence[Role] = ROLES) -> Recording:
    """Raises RecordError, as `pieces` also may."""
    return wfdb_record.open_recording(ref, options, roles)


def open_signal(ref: RecordRef, name: str | None, options: ReadOptions) -> Recording:
    """Open one signal, by default the ECG. Whatever it is, it comes under the role `ecg`."""
    if name is not None:
        options = replace(options, signals={"ecg": name}, only_named=True)
    return open_record(ref, options, ("ecg",))


def source_files(ref: RecordRef, options: ReadOptions | None = None) -> list[Path]:
    """Every file whose bytes decide the result; given `options`, none that will not be read."""
    return wfdb_record.files_read(ref.path, options)


def record_at(path: Path) -> RecordRef:
    """Find the record that a user names, with or without its extension."""
    stem = without_extension(path.name)
    header = path.with_name(f"{stem}.hea")
    if not header.is_file():
        raise UsageError(f"no record at {path}.")
    return RecordRef(stem, header, "wfdb", 0)
