"""PulseDB: 10 s windows in MATLAB 7.3 files, one file a subject or many subjects in a subset."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xxhash

from bpbench.arrays import WINDOW_S, Samples
from bpbench.errors import RecordError
from bpbench.sources.channels import require_channels
from bpbench.sources.formats import mat_files
from bpbench.sources.formats.arrays.tree import reading
from bpbench.sources.formats.columns import as_samples
from bpbench.sources.recording import Channel, Piece, ReadOptions, Recording, RecordRef, Role
from bpbench.sources.subjects import NEONATAL_YEARS, mimic_subject, sex_of, vitaldb_subject

_FS_HZ = 125.0
_SAMPLES = 1250
_NAMES = ("II", "PPG", "ABP")
_UNSCALED = ("ECG_Record", "PPG_Record", "ABP_Raw")
_SCALED = ("ECG_Raw", "PPG_Raw", "ABP_Raw")
_PUBLISHED = ("ECG_F", "PPG_F", "ABP_Raw")
SEGMENT_S = 10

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
            return list(_subset_runs(replace(whole, format="pulsedb"), file["Subset"]))
    return None


def _field(field: Any, index: int, samples: int = _SAMPLES) -> Any:
    # A subject with one window stores its values directly.
    if mat_files.is_references(field):
        field = field.file[field[np.unravel_index(index, field.shape)]]
    if field.size > samples:
        raise RecordError(f"a window holds {field.size} values, where PulseDB's hold {_SAMPLES}")
    return np.ravel(field[()])


def all_of(field: Any) -> Iterator[Any]:
    """Every window's value. A subset has a million, so h5py's slower wrappers are left out."""
    if not mat_files.is_references(field):
        yield _field(field, 0)
        return
    file = field.file.id
    for reference in np.ravel(field[()]):
        stored = h5py.h5r.dereference(reference, file)
        if stored.get_space().get_simple_extent_npoints() > _SAMPLES:
            raise RecordError(f"{field.name} is not a list of names or numbers")
        values = np.empty(stored.shape, np.int64)
        stored.read(h5py.h5s.ALL, h5py.h5s.ALL, values)
        yield values.ravel()


def _one(field: Any, index: int) -> Any:
    """Of a field with one number or letter a window, which a subset stores as a plain array."""
    if mat_files.is_references(field):
        return _field(field, index)[0]
    return field[np.unravel_index(index, field.shape)]


def with_traits(ref: RecordRef, windows: Any, index: int) -> RecordRef:
    age = float(_one(windows["Age"], index)) if "Age" in windows else np.nan
    bmi = float(_one(windows["BMI"], index)) if "BMI" in windows else np.nan
    letter = _one(windows["Gender"], index) if "Gender" in windows else 0
    return replace(
        ref,
        neonatal=0 <= age < NEONATAL_YEARS,
        age_years=age if 0 <= age < 1000 else None,
        sex=sex_of(chr(int(letter))) if 0 < letter < 128 else None,
        bmi=bmi if 0 < bmi < 1000 else None,
    )


def subject_named(name: str, path: Path) -> str:
    """Turn a name such as `p072634_0` into a subject id. It ends in 0 (MIMIC) or 1 (VitalDB)."""
    if not (match := re.fullmatch(r"p(\d{6})_?([01])", name)):
        raise RecordError(f"{path.name} names a subject {name[:20]!r}, unlike PulseDB's")
    return (vitaldb_subject if match[2] == "1" else mimic_subject)(match[1])


def _subject_file(ref: RecordRef, windows: Any) -> RecordRef:
    stated = mat_files.text_of(_field(windows["SubjectID"], 0)) if "SubjectID" in windows else ""
    match = re.match(r"p(\d{6})", stated) or re.match(r"p(\d{6})", ref.path.stem)
    half = re.findall(r"mimic|vital", ref.path.absolute().parent.name.lower())
    # Only the VitalDB half gives heights.
    has_height = "Height" in windows and bool(_field(windows["Height"], 0)[0] > 0)
    is_vital = half == ["vital"] if len(half) == 1 else has_height
    subject = (vitaldb_subject if is_vital else mimic_subject)(match[1]) if match else None
    return with_traits(replace(ref, subject=subject), windows, 0)


def _subset_runs(ref: RecordRef, subset: Any) -> Iterator[RecordRef]:
    """Find each run of one subject's windows by doubling steps; reading checks every window."""
    start, subjects = 0, subset["Subject"]
    while start < subjects.size:
        name = mat_files.text_of(_field(subjects, start))
        last, step = start, 1
        while step:
            ahead = last + step
            same = ahead < subjects.size and mat_files.text_of(_field(subjects, ahead)) == name
            last, step = (ahead, min(step * 2, 64)) if same else (last, step // 2)
        yield replace(
            with_traits(ref, subset, start),
            record=f"{ref.record}/{start + 1}",
            member=f"{start}:{last + 1}",
            size_bytes=ref.size_bytes * (last + 1 - start) // subjects.size,
            subject=subject_named(name, ref.path),
        )
        start = last + 1


def open_recording(ref: RecordRef, options: ReadOptions, roles: Sequence[Role]) -> Recording:
    chosen = require_channels(_NAMES, options, roles)

    def pieces() -> Iterator[Piece]:
        end_s = -float(WINDOW_S)
        for signals, continues in _windows(ref):
            if any(len(signal) != _SAMPLES for signal in signals):
                raise RecordError(f"{ref.path.name} has a window that is not {_SAMPLES} samples")
            # A gap of one scoring window keeps each of PulseDB's on the grid, and apart.
            start_s = end_s + (0 if continues else WINDOW_S)
            yield Piece(
                start_s,
                {r: Channel(_NAMES[i], _FS_HZ, as_samples(signals[i])) for r, i in chosen.items()},
            )
            end_s = start_s + _SAMPLES / _FS_HZ

    if not ref.rows:
        return Recording(pieces)
    length = SEGMENT_S // WINDOW_S
    starts = range(0, len(ref.rows) * (length + 1), length + 1)
    return Recording(pieces, spans=tuple((s, s + length) for s in starts), labels=_labels(ref))


def _labels(ref: RecordRef) -> Samples:
    with reading(ref.path), h5py.File(ref.path, "r", locking=False) as file:
        prefix = "Subset/" if "Subset" in file else "Subj_Wins/Seg"
        fields = [file[prefix + name] for name in ("SBP", "DBP")]
        if not 0 <= min(ref.rows) <= max(ref.rows) < fields[0].size:
            raise RecordError(
                f"{ref.path.name} has {fields[0].size} segments, and its list names others",
                "Use the lists and the files of one version of PulseDB.",
            )
        return np.array([[_one(field, row) for field in fields] for row in ref.rows], np.float32)


def published_digest(ref: RecordRef) -> str:
    """The same from a subset file as from the subject's own."""
    digest = xxhash.xxh3_128(_labels(ref).tobytes())
    for signals, _ in _windows(ref):
        digest.update(np.concatenate(signals).astype("<f4").tobytes())
    return digest.hexdigest()


def _windows(ref: RecordRef) -> Iterator[_Window]:
    path, member = ref.path, ref.member
    with reading(path):
        file = h5py.File(path, "r", locking=False)
    with file:
        if ref.rows:
            windows = _published(file, ref.rows)
        else:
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
    subjects = file["Subset/Subject"]
    if len({_field(subjects, index).tobytes() for index in range(start, stop)}) > 1:
        raise RecordError(
            "the subset mixes its subjects' windows", "Use the files with one subject each."
        )
    yield from ((list(window), False) for window in _subset_rows(file, range(start, stop)))


def _subset_rows(file: Any, rows: Sequence[int]) -> Iterator[Any]:
    signals = file["Subset/Signals"]
    if signals.shape != (_SAMPLES, 3, file["Subset/Subject"].size):
        raise RecordError(f"its Signals are {signals.shape[::-1]}, not windows × 3 × {_SAMPLES}")
    for run in np.split(np.asarray(rows), np.flatnonzero(np.diff(rows) != 1) + 1):
        for first in range(run[0], run[-1] + 1, 256):
            yield from signals[:, :, first : min(first + 256, run[-1] + 1)].T


def _published(file: Any, rows: Sequence[int]) -> Iterator[_Window]:
    """Yield these segments as published. None may be dropped, so a missing sample becomes 0."""
    if "Subset" in file:
        windows = _subset_rows(file, rows)
    else:
        fields = [file["Subj_Wins"][name] for name in _PUBLISHED]
        windows = ([_field(field, row) for field in fields] for row in rows)
    for signals in windows:
        yield [np.nan_to_num(signal, posinf=0, neginf=0) for signal in signals], False
