"""MIMIC-BP: for each patient and signal one NPY file, whose rows are separate segments of 30 s."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Final

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from bpbench.arrays import FS_HZ, WINDOW_S
from bpbench.console import log
from bpbench.errors import RecordError
from bpbench.sources.channels import LABELS, missing_signal
from bpbench.sources.formats.arrays.tree import reading
from bpbench.sources.formats.columns import as_samples
from bpbench.sources.recording import ROLES, Channel, Piece, ReadOptions, Recording, RecordRef, Role
from bpbench.text.decoding import read_text

SEGMENT_S: Final = 30
LISTS: Final = ("train_subjects.txt", "val_subjects.txt", "test_subjects.txt")
_READ: Final = (*ROLES, "labels")


def _kind(path: Path) -> str:
    return path.stem.rpartition("_")[2]


def has_file(ref: RecordRef, kind: str) -> bool:
    return kind in map(_kind, (ref.path, *ref.beside))


def patients(files: Sequence[RecordRef], lists: Sequence[Path | None]) -> list[RecordRef]:
    """Join each patient's files into one record, named like `train/p000188` by the three lists."""
    side = {
        subject: path.name.partition("_")[0] + "/"
        for path in filter(None, lists)
        for subject in re.findall(r"p\d{6}", read_text(path))
    }
    by_subject = defaultdict(list)
    for ref in sorted(files, key=lambda ref: ref.path.name):
        if ref.subject and _kind(ref.path) in _READ:
            by_subject[ref.subject].append(ref)
    if absent := [name for name, path in zip(LISTS, lists, strict=True) if not path]:
        log(f"warning: the published split needs {', '.join(absent)} in the database's top folder.")
    is_labelled = any(_kind(ref.path) == "labels" for ref in files)
    if not is_labelled:
        log("warning: this copy of MIMIC-BP has none of its files of labels.")
    return [
        replace(
            first,
            record=side.get(subject, "") + subject,
            format="mimic-bp",
            size_bytes=sum(ref.size_bytes for ref in (first, *others)),
            beside=tuple(ref.path for ref in others),
            segment_s=SEGMENT_S if is_labelled else 0,
        )
        for subject, (first, *others) in by_subject.items()
    ]


def _array(ref: RecordRef, kind: str, width: int) -> NDArray[Any]:
    paths = {_kind(path): path for path in (ref.path, *ref.beside)}
    if kind not in paths:
        fix = "For the PPG alone, give --inputs ppg." if kind == "ecg" else ""
        raise missing_signal(f"its file {ref.subject}_{kind}.npy is missing", fix, "ppg" in paths)
    with reading(paths[kind]):
        array: NDArray[Any] = npy.open_memmap(paths[kind], "r")
    if array.ndim != 2 or array.shape[1] != width or array.dtype.kind not in "fiu":
        raise RecordError(
            f"{paths[kind].name} holds {array.dtype} of the shape {array.shape}, where MIMIC-BP "
            f"has one row of {width} numbers for each segment"
        )
    return array


def open_recording(ref: RecordRef, options: ReadOptions, roles: Sequence[Role]) -> Recording:
    signals = {role: _array(ref, role, SEGMENT_S * FS_HZ) for role in roles}
    labels = np.array(_array(ref, "labels", 2), np.float32) if ref.segment_s else None
    counts = {len(each) for each in (*signals.values(), labels) if each is not None}
    if len(counts) > 1:
        raise RecordError(f"its files hold different numbers of segments: {sorted(counts)}")
    # A gap of one scoring window keeps the segments apart, since they are not continuous.
    length = SEGMENT_S // WINDOW_S
    starts = range(0, counts.pop() * (length + 1), length + 1)

    def pieces() -> Iterator[Piece]:
        for row, start in enumerate(starts):
            samples = {role: as_samples(signal[row]) for role, signal in signals.items()}
            if ref.unchecked:
                # No segment may be dropped, so a missing sample becomes 0.
                samples = {r: np.nan_to_num(s, posinf=0, neginf=0) for r, s in samples.items()}
            channels = {role: Channel(LABELS[role], FS_HZ, each) for role, each in samples.items()}
            yield Piece(start * WINDOW_S, channels)

    return Recording(pieces, spans=tuple((s, s + length) for s in starts), labels=labels)
