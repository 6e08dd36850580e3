"""Which segments belong to a part of a split."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Final

import numpy as np

from bpbench.arrays import WINDOW_SAMPLES, Indices, Mask
from bpbench.evaluation.assignment import Assignment, Part, Parts
from bpbench.evaluation.example_sources import Source
from bpbench.storage.datasets import Dataset
from bpbench.storage.segments import SegmentTable
from bpbench.storage.windows import key_record, window_keys

NO_PART: Final = -1


@dataclass(frozen=True)
class Selection:
    """Runs of consecutive rows, each within one record, in the dataset's order.

    Examples are numbered through the runs, so a number does not depend on how shards are packed.
    """

    shard: Indices
    first_row: Indices
    rows: Indices
    subject: Indices

    @cached_property
    def _edges(self) -> Indices:
        return np.concatenate([[0], np.cumsum(self.rows)]).astype(np.int64)

    def __len__(self) -> int:
        return int(self._edges[-1])

    def places(self, numbers: Indices) -> tuple[Indices, Indices]:
        """The shard and the row of each numbered example."""
        run = np.searchsorted(self._edges, numbers, side="right") - 1
        return self.shard[run], self.first_row[run] + numbers - self._edges[run]

    def take(self, runs: Mask) -> "Selection":
        return Selection(
            self.shard[runs], self.first_row[runs], self.rows[runs], self.subject[runs]
        )


def segment_parts(table: SegmentTable, key: Indices, parts: Parts, by_centre: bool) -> Parts:
    """Each segment's part, given those of its shard's windows; `NO_PART` if it reaches into two."""
    centre = parts[np.searchsorted(key, table.key)]
    if by_centre:
        return centre
    record = key_record(table.key)
    first = np.searchsorted(key, window_keys(record, table.start // WINDOW_SAMPLES))
    last = np.searchsorted(key, window_keys(record, (table.stop - 1) // WINDOW_SAMPLES))
    changes = np.cumsum(np.diff(parts, prepend=parts[:1]) != 0)
    return np.where(changes[first] == changes[last], centre, NO_PART).astype(np.int8)


def _window_keys(dataset: Dataset, records: Indices) -> Indices:
    """Of the dataset's shards that hold these records. Segments may be packed another way."""
    firsts = [shard.first_record for shard in dataset.shards]
    first, last = np.searchsorted(firsts, records[[0, -1]], side="right") - 1
    return np.concatenate([dataset.shard_windows(shard).key for shard in range(first, last + 1)])


def select(source: Source, assignment: Assignment, wanted: Sequence[Part]) -> list[Selection]:
    """One selection for each of the `wanted` parts, from one pass over the tables."""
    by_centre = assignment.settings.protocol == "random"
    runs = [[np.zeros((4, 0), np.int32)] for _ in wanted]
    for shard in range(source.shards):
        table = source.table(shard)
        if not len(table.key):
            continue
        key = _window_keys(assignment.dataset, key_record(table.key))
        parts = segment_parts(table, key, assignment.parts(key), by_centre)
        first = np.flatnonzero(np.diff(key_record(table.key) << 8 | parts + 1, prepend=-1))
        columns = [
            np.full(len(first), shard),
            first,
            np.diff(first, append=len(parts)),
            assignment.timeline.subject_of(table.key[first]),
        ]
        for found, part in zip(runs, wanted, strict=True):
            found.append(np.array(columns, np.int32)[:, parts[first] == part])
    return [Selection(*np.concatenate(found, axis=1)) for found in runs]
