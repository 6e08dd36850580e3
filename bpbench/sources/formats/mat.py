"""MATLAB files: one recording, or one in each element of a cell or struct array."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bpbench.errors import first_few
from bpbench.sources.channels import choose_channels, role_of
from bpbench.sources.formats import mat_files, pulsedb
from bpbench.sources.formats.arrays.tree import (
    Tree,
    reading,
    records_in,
    signal_names,
    tree_recording,
)
from bpbench.sources.recording import ReadOptions, Recording, RecordRef, Role
from bpbench.sources.subjects import uci_subject

_KAGGLE_CELLS = 1000


def list_members(whole: RecordRef) -> list[RecordRef]:
    """Split a file that holds many records. They are numbered from 1, as in MATLAB."""
    with reading(whole.path):
        if (refs := pulsedb.list_members(whole)) is not None:
            return refs
        counts = _collections(whole.path)
    refs = []
    for variable, count in counts.items():
        prefix = f"{variable}/" if len(counts) > 1 else ""
        for number in range(1, count + 1):
            subject = _uci_subject(whole.path, variable, number)
            refs.append(
                replace(
                    whole,
                    record=f"{whole.record}/{prefix}{number}",
                    member=f"{variable}/{number}",
                    size_bytes=whole.size_bytes // sum(counts.values()),
                    subject=subject or whole.subject,
                    subject_guessed=subject is not None,
                    numbered=subject is not None,
                )
            )
    return refs or [whole]


def _collections(path: Path) -> dict[str, int]:
    """The cell and struct arrays whose elements are records, and not names or events."""
    counts = mat_files.element_counts(path)
    arrays = {name: count for name, count in counts.items() if count}
    if len(counts) == 1 or not arrays:
        return arrays

    def likelihood(tree: Tree) -> int:
        names = signal_names(tree)
        return 2 if choose_channels([*names]) else len(names) > 2 or "" in names

    def element(variable: str, index: int) -> Tree:
        return {variable: mat_files.load(path, variable, index)[variable]}

    others = likelihood(mat_files.load(path))
    return {
        name: count
        for name, count in arrays.items()
        if not role_of(name)
        if any(likelihood(element(name, index)) > others for index in range(min(count, 8)))
    }


def _uci_subject(path: Path, variable: str, number: int) -> str | None:
    if part := re.fullmatch(r"Part_([1-4])", variable):
        return uci_subject(int(part[1]), number)
    if variable == "p" and (part := re.fullmatch(r"part_([1-9]|1[0-2])", path.stem, re.I)):
        # Kaggle's twelve files are taken to be the four parts in order, each cut in three.
        whole_part, third = divmod(int(part[1]) - 1, 3)
        return uci_subject(whole_part + 1, third * _KAGGLE_CELLS + number)
    return None


def open_recording(ref: RecordRef, options: ReadOptions, roles: Sequence[Role]) -> Recording:
    variable, _, number = ref.member.rpartition("/")
    with reading(ref.path):
        tree = mat_files.load(ref.path, variable, int(number or 1) - 1)
        structs = list(records_in(tree))
    recording = tree_recording(ref.path, tree, options, roles)
    if len(structs) > 1:
        recording.losses.append(
            f"of the structs {first_few(structs)}, only the first signal of each name is read: "
            "save recordings as a struct array, or in a file each"
        )
    return recording
