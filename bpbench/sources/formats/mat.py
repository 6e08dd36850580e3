"""Finds the signals in a MATLAB file: named vectors, a struct, a matrix, or cells of matrices."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bpbench.errors import RecordError
from bpbench.sources import limits
from bpbench.sources.channels import choose_channels
from bpbench.sources.formats import mat_files, pulsedb
from bpbench.sources.formats.matrix import Vector, matrix_recording, unnamed_signals
from bpbench.sources.formats.timebase import time_column
from bpbench.sources.recording import ReadOptions, Recording, RecordRef, Role
from bpbench.sources.subjects import uci_subject
from bpbench.sources.units import is_unit

_RATE = re.compile(r"fs(_?hz)?|s_?(rate|freq)|sampl(e|ing)_?(rate|freq(uency)?)(_hz)?", re.I)
_LABELS = re.compile(r"labels?|(signal|sig|channel|chan|column)_?(names?|labels?)|names", re.I)
_VALUES = frozenset({"v", "y", "val", "values", "data", "signal", "samples"})
_KAGGLE_CELLS = 1000
_MIN_SAMPLES = 16


@dataclass(frozen=True)
class _Line:
    """One row or column of a matrix, read only when it is sliced."""

    path: Path
    matrix: Any
    index: int = 0

    def __len__(self) -> int:
        return max(self.matrix.shape)

    def __getitem__(self, part: slice) -> Any:
        shape = self.matrix.shape
        with mat_files.reading(self.path):
            if len(shape) == 1:
                return self.matrix[part]
            return self.matrix[(part, self.index) if shape[0] > shape[1] else (self.index, part)]


@dataclass(frozen=True)
class _Signal:
    name: str
    values: Vector
    fs_hz: float | None


def list_members(whole: RecordRef) -> list[RecordRef]:
    """Split a file that holds many records. They are numbered from 1, as in MATLAB."""
    with mat_files.reading(whole.path):
        if (refs := pulsedb.list_members(whole)) is not None:
            return refs
        collection = mat_files.collection_in(whole.path)
    if collection is None:
        return [whole]
    refs = []
    for number in range(1, collection.count + 1):
        subject = _uci_subject(whole.path, collection.variable, number)
        refs.append(
            replace(
                whole,
                record=f"{whole.record}/{number}",
                member=str(number),
                size_bytes=whole.size_bytes // collection.count,
                subject=subject or whole.subject,
                subject_guessed=subject is not None,
                numbered=subject is not None,
            )
        )
    return refs


def _uci_subject(path: Path, variable: str, number: int) -> str | None:
    if part := re.fullmatch(r"Part_([1-4])", variable):
        return uci_subject(int(part[1]), number)
    if variable == "p" and (part := re.fullmatch(r"part_([1-9]|1[0-2])", path.stem, re.I)):
        # Kaggle's twelve files are taken to be the four parts in order, each cut in three.
        whole_part, third = divmod(int(part[1]) - 1, 3)
        return uci_subject(whole_part + 1, third * _KAGGLE_CELLS + number)
    return None


def open_recording(ref: RecordRef, options: ReadOptions, roles: Sequence[Role]) -> Recording:
    name = ref.path.name
    with mat_files.reading(ref.path):
        variables = mat_files.load(ref.path, int(ref.member) - 1 if ref.member else None)
        signals = list(_signals(ref.path, variables, None, ""))
        matrices = list(_matrices(variables, None))
        if not choose_channels([signal.name for signal in signals], options) and matrices:
            times = [s for s in signals if time_column([s.name]) is not None]
            signals = _from_matrix(ref.path, matrices, options, bool(times)) + times
    if not signals:
        raise RecordError(
            f"{name} holds no signals: its variables are {', '.join(variables)[:200]}"
        )
    names = [signal.name for signal in signals]
    chosen = choose_channels(names, options)
    rates = {signals[chosen[role]].fs_hz for role in roles if role in chosen} - {None}
    if len(rates) > 1:
        raise RecordError(
            f"the signals in {name} have different sampling rates",
            "Resample them to one rate, or save them as WFDB or EDF.",
        )
    options = replace(options, fs_hz=rates.pop()) if rates else options
    return matrix_recording(name, names, [signal.values for signal in signals], options, roles)


def _shape(value: Any) -> tuple[int, int]:
    """How many signals, and how many samples in each."""
    shape = sorted(getattr(value, "shape", (0,)))
    return (1, 0) if len(shape) > 2 else tuple([1, 1, *shape][-2:])  # type: ignore[return-value]


def _rate(struct: dict[str, Any]) -> float | None:
    scalars = {k: float(np.ravel(v[()])[0]) for k, v in struct.items() if _shape(v) == (1, 1)}
    # BIOPAC's exports give the interval between samples.
    if scalars.get("isi") and struct.get("isi_units") == "ms":
        return 1000 / scalars["isi"]
    return next((value for key, value in scalars.items() if _RATE.fullmatch(key)), None)


def _signals(
    path: Path, struct: dict[str, Any], fs_hz: float | None, owner: str
) -> Iterator[_Signal]:
    fs_hz = _rate(struct) or fs_hz
    for key, value in struct.items():
        count, length = _shape(value)
        if isinstance(value, dict):
            yield from _signals(path, value, fs_hz, key)
        elif count == 1 and length >= _MIN_SAMPLES:
            # In `ppg.v`, the struct has the name.
            name = owner if owner and key.lower() in _VALUES else key
            stated = (struct.get(k) for k in (f"{key}_units", f"{key}_unit", "units", "unit"))
            units = next((u for u in stated if isinstance(u, str) and is_unit(u)), "")
            yield _Signal(f"{name} [{units}]" if units else name, _Line(path, value), fs_hz)


_Matrix = tuple[str, Any, dict[str, Any], float | None]


def _matrices(struct: dict[str, Any], fs_hz: float | None) -> Iterator[_Matrix]:
    fs_hz = _rate(struct) or fs_hz
    for key, value in struct.items():
        count, length = _shape(value)
        if isinstance(value, dict):
            yield from _matrices(value, fs_hz)
        elif 1 < count <= limits.MAX_SIGNALS and length >= _MIN_SAMPLES:
            yield key, value, struct, fs_hz


def _from_matrix(
    path: Path, matrices: list[_Matrix], options: ReadOptions, timed: bool
) -> list[_Signal]:
    if len(matrices) > 1:
        keys = ", ".join(key for key, *_ in matrices[:12])
        raise RecordError(
            f"{path.name} holds several matrices ({keys}), and no vector named as a signal",
            "Save one recording a file, as vectors named ecg, ppg and abp, with fs.",
        )
    key, matrix, struct, fs_hz = matrices[0]
    count = _shape(matrix)[0]
    lists = {
        name: value
        for name, value in struct.items()
        if isinstance(value, list) and len(value) == count
    }
    names = next((list(map(str, v)) for name, v in lists.items() if _LABELS.fullmatch(name)), None)
    if names is None:
        if key == "val" and matrix.dtype.kind == "i":
            raise RecordError(
                f"{path.name} holds converter counts, and {path.stem}.hea, which gives their "
                "names and gains, is missing",
                "Put the header beside it.",
            )
        numbers = [str(number + 1) for number in range(count)]
        if (fs_hz or timed) and not choose_channels(numbers, options):
            raise RecordError(
                f"{path.name} does not say what the {count} signals in `{key}` are",
                "Number them with --signals ecg=1,ppg=2,abp=3.",
            )
        names = unnamed_signals(path.name, count, options)
    units = lists.get("units", [None] * count)
    return [
        _Signal(f"{name} [{unit}]" if unit else name, _Line(path, matrix, index), fs_hz)
        for index, (name, unit) in enumerate(zip(names, units, strict=True))
    ]
