"""PulseDB: 10 s windows in MATLAB 7.3 files, one file a subject or many subjects in a subset."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from bpbench.arrays import WINDOW_S
from bpbench.errors import RecordError
from bpbench.sources.channels import require_channels
from bpbench.sources.formats import mat_files
from bpbench.sources.formats.arrays.tree import reading
from bpbench.sources.formats.columns import as_samples
from bpbench.sources.recording import Channel, Piece, ReadOptions, Recording, RecordRef, Role
from bpbench.sources.subjects import NEONATAL_YEARS, mimic_subject, vitaldb_subject

_FS_HZ = 125.0
_SAMPLES = 1250
_NAMES = ("II", "PPG", "ABP")
_UNSCALED = ("ECG_Record", "PPG_Record", "ABP_Raw")
_SCALED = ("ECG_Raw", "PPG_Raw", "ABP_Raw")

_Window = tuple[list[Any], bool]
"""The three signals, and whether they carry on from the window before."""


def list_members(whole: RecordRef) -> list[RecordRef] | None:
    """None if the file is not PulseDB's."""
    if not (file := mat_files.open_hdf5(whole.path)):
        return None
    with file:
        if "Subj_Wins" in file:
            return [_subject_file(replace(whole, format="pulsedb"), file["Subj_Wins"])]
        if "Subset/Signals" in file and "Subset/Subject" in file:
            return list(_subset_runs(replace(whole, format="pulsedb"), file["Subset/Subject"]))
    return None


def _field(field: Any, index: int, samples: int = _SAMPLES) -> Any:
    # A subject with one window stores its values directly.
    if mat_files.is_references(field):
        field = field.file[field[np.unravel_index(index, field.shape)]]
    if field.size > samples:
        raise RecordError(f"a window holds {field.size} values, where PulseDB's hold {_SAMPLES}")
    return np.ravel(field[()])


def _subject_file(ref: RecordRef, windows: Any) -> RecordRef:
    stated = mat_files.text_of(_field(windows["SubjectID"], 0)) if "SubjectID" in windows else ""
    found = re.match(r"p(\d{6})", stated) or re.match(r"p(\d{6})", ref.path.stem)
    half = re.findall(r"mimic|vital", ref.path.absolute().parent.name.lower())
    # Only the VitalDB half gives heights.
    has_height = "Height" in windows and bool(_field(windows["Height"], 0)[0] > 0)
    is_vital = half == ["vital"] if len(half) == 1 else has_height
    age = _field(windows["Age"], 0)[0] if "Age" in windows else np.nan
    return replace(
        ref,
        subject=(vitaldb_subject if is_vital else mimic_subject)(found[1]) if found else None,
        neonatal=bool(0 <= age < NEONATAL_YEARS),
    )


def _subset_runs(ref: RecordRef, subjects: Any) -> Iterator[RecordRef]:
    """Find each run of one subject's windows by doubling steps; reading checks every window."""
    start = 0
    while start < subjects.size:
        name = mat_files.text_of(_field(subjects, start))
        last, step = start, 1
        while step:
            ahead = last + step
            same = ahead < subjects.size and mat_files.text_of(_field(subjects, ahead)) == name
            last, step = (ahead, min(step * 2, 64)) if same else (last, step // 2)
        if not (found := re.fullmatch(r"p(\d{6})_?([01])", name)):
            raise RecordError(f"{ref.path.name} names a subject {name[:20]!r}, unlike PulseDB's")
        yield replace(
            ref,
            record=f"{ref.record}/{start + 1}",
            member=f"{start}:{last + 1}",
            size_bytes=ref.size_bytes * (last + 1 - start) // subjects.size,
            subject=(vitaldb_subject if found[2] == "1" else mimic_subject)(found[1]),
        )
        start = last + 1


def open_recording(ref: RecordRef, options: ReadOptions, roles: Sequence[Role]) -> Recording:
    chosen = require_channels(_NAMES, options, roles)

    def pieces() -> Iterator[Piece]:
        end_s = -float(WINDOW_S)
        for signals, continues in _windows(ref.path, ref.member):
            if any(len(signal) != _SAMPLES for signal in signals):
                raise RecordError(f"{ref.path.name} has a window that is not {_SAMPLES} samples")
            # A gap of one scoring window keeps each of PulseDB's on the grid, and apart.
            start_s = end_s + (0 if continues else WINDOW_S)
            yield Piece(
                start_s,
                {r: Channel(_NAMES[i], _FS_HZ, as_samples(signals[i])) for r, i in chosen.items()},
            )
            end_s = start_s + _SAMPLES / _FS_HZ

    return Recording(pieces)


def _windows(path: Path, member: str) -> Iterator[_Window]:
    with reading(path):
        file = h5py.File(path, "r", locking=False)
    with file:
        windows = _of_subset(file, member) if member else _of_subject(file)
        while True:
            with reading(path):
                window = next(windows, None)
            if window is None:
                return
            yield window


def _of_subject(file: Any) -> Iterator[_Window]:
    windows = file["Subj_Wins"]
    unscaled = all(name in windows for name in (*_UNSCALED, "T", "CaseID"))
    fields = [windows[name] for name in (_UNSCALED if unscaled else _SCALED)]
    last_case, last_s = "", np.nan
    for index in range(fields[0].size if mat_files.is_references(fields[0]) else 1):
        continues = False
        if unscaled:
            case, times = _field(windows["CaseID"], index).tobytes(), _field(windows["T"], index)
            continues = case == last_case and abs((times[0] - last_s) * _FS_HZ - 1) < 0.5
            last_case, last_s = case, times[-1]
        yield [_field(field, index) for field in fields], continues


def _of_subset(file: Any, member: str) -> Iterator[_Window]:
    start, stop = map(int, member.split(":"))
    signals, subjects = file["Subset/Signals"], file["Subset/Subject"]
    if signals.shape != (_SAMPLES, 3, subjects.size):
        raise RecordError(f"its Signals are {signals.shape[::-1]}, not windows × 3 × {_SAMPLES}")
    if len({_field(subjects, index).tobytes() for index in range(start, stop)}) > 1:
        raise RecordError(
            "the subset mixes its subjects' windows", "Use the files with one subject each."
        )
    for first in range(start, stop, 256):
        for window in signals[:, :, first : min(first + 256, stop)].T:
            yield list(window), False
