"""Lists PulseDB's official subsets, from the subset files or from the lists of their segments.

Both routes give one record for each subset and subject, such as `Train_Subset/p072634_0`.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import h5py

from bpbench.errors import RecordError, UsageError
from bpbench.sources.formats import mat_files, pulsedb
from bpbench.sources.formats.arrays.tree import reading
from bpbench.sources.listing import walk
from bpbench.sources.recording import Listing, RecordRef, Skipped
from bpbench.spelling import setting

_FILE = re.compile(r"(VitalDB_)?(\w+?)_(Subset|Info)\.mat")
_SUBJECT_FILE = re.compile(r"p\d{6}\.mat")
_SEGMENT_BYTES = 3 * 1250


def _ref(subset: str, name: str, path: Path, rows: list[int]) -> RecordRef:
    size_bytes = len(rows) * _SEGMENT_BYTES
    subject = pulsedb.subject_named(name, path)
    ref = RecordRef(f"{subset}/{name}", path, "pulsedb", size_bytes, subject, rows=tuple(rows))
    return replace(ref, segment_s=pulsedb.SEGMENT_S)


def _rows_by_name(names: h5py.Dataset) -> dict[str, list[int]]:
    rows = defaultdict(list)
    for row, codes in enumerate(pulsedb.all_of(names)):
        rows[mat_files.text_of(codes)].append(row)
    return rows


def _of_subset(subset: str, path: Path) -> Iterator[RecordRef]:
    with reading(path), h5py.File(path, "r", locking=False) as file:
        for name, rows in _rows_by_name(file["Subset/Subject"]).items():
            yield pulsedb.with_traits(_ref(subset, name, path, rows), file["Subset"], rows[0])


def _of_list(subset: str, path: Path, files: dict[str, Path]) -> Iterator[RecordRef | Skipped]:
    with reading(path), h5py.File(path, "r", locking=False) as file:
        # Its one variable is not named as the file is.
        listed = file[mat_files.variables_in(file)[0]]
        numbers = [int(number[0]) - 1 for number in pulsedb.all_of(listed["Subj_SegIDX"])]
        by_name = _rows_by_name(listed["Subj_Name"])
    for name, rows in by_name.items():
        ref = _ref(subset, name, path, [numbers[row] for row in rows])
        try:
            if not (subject_file := files.get(ref.subject or "")):
                raise RecordError(f"{path.name} lists it, but its file {name[:7]}.mat is not here")
            with reading(subject_file), h5py.File(subject_file, "r", locking=False) as file:
                ref = pulsedb.with_traits(
                    replace(ref, path=subject_file), file["Subj_Wins"], ref.rows[0]
                )
        except RecordError as error:
            yield Skipped(ref.record, error.cause)
        else:
            yield ref


def _subject_files(paths: list[Path], skipped: list[Skipped]) -> dict[str, Path]:
    files = {}
    for path in (path for path in paths if _SUBJECT_FILE.fullmatch(path.name)):
        try:
            with reading(path):
                refs = pulsedb.list_members(RecordRef(path.stem, path, "mat", 0)) or ()
            files.update({ref.subject or "": path for ref in refs})
        except RecordError as error:
            skipped.append(Skipped(path.stem, error.cause))
    return files


def list_subsets(root: Path, wanted: set[str]) -> Listing:
    """Of each subset: the whole before its VitalDB half, and its own file before its list."""
    paths = [folder.path / name for folder in walk(root) for name in sorted(folder.files)]
    sources = defaultdict(list)
    for path in paths:
        if (match := _FILE.fullmatch(path.name)) and f"{match[2]}_Subset" in wanted:
            sources[f"{match[2]}_Subset"].append((bool(match[1]), match[3] == "Info", path))
    if not sources:
        raise UsageError(
            f"{root} holds none of PulseDB's {', '.join(sorted(wanted))}.",
            f"Give {setting('source')} the folder with Subset_Files, or the one with Info_Files, "
            "PulseDB_MIMIC and PulseDB_Vital.",
        )
    chosen = {subset: min(candidates)[1:] for subset, candidates in sources.items()}
    skipped: list[Skipped] = []
    files = _subject_files(paths, skipped) if any(is_list for is_list, _ in chosen.values()) else {}
    items = [
        item
        for subset, (is_list, path) in chosen.items()
        for item in (_of_list(subset, path, files) if is_list else _of_subset(subset, path))
    ]
    items = sorted([*items, *skipped], key=lambda item: item.record)
    return Listing(
        tuple(item for item in items if isinstance(item, RecordRef)),
        tuple(item for item in items if isinstance(item, Skipped)),
    )
