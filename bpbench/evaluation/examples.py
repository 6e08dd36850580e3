"""One part of a split, streamed from the shards in bounded memory.

An epoch deals short blocks of consecutive examples, at random, into pools that fit the bound, and
shuffles each pool. Blocks keep the reads cheap; a pool holds hundreds, so a batch mixes subjects.
A part that fits in one pool is read once.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Final

import numpy as np

from bpbench.arrays import WINDOW_SAMPLES, Indices, Mask, Samples
from bpbench.evaluation.example_sources import Columns, MisreadSource, Source, join_columns
from bpbench.evaluation.pairing import with_calibrations
from bpbench.models.protocol import MEASUREMENTS, Batch, Calibration, Inputs
from bpbench.splitting.assignment import Assignment, Part, Parts
from bpbench.storage.datasets import Dataset
from bpbench.storage.segments import SegmentTable
from bpbench.storage.windows import key_record, window_keys

NO_PART: Final = -1
POOL_BYTES: Final = 64 << 20
BLOCK_EXAMPLES: Final = 64


@dataclass(frozen=True)
class Selection:
    """Runs of consecutive rows, each within one record, in the dataset's order.

    Examples are numbered through the runs, so a number does not depend on how shards are packed.
    """

    shard: Indices
    first_row: Indices
    rows: Indices
    group: Indices
    """The person; or for a test subject under `calibrated`, the calibration."""

    @cached_property
    def _edges(self) -> Indices:
        return np.concatenate([[0], np.cumsum(self.rows)]).astype(np.int64)

    def __len__(self) -> int:
        return int(self._edges[-1])

    def places(self, numbers: Indices) -> tuple[Indices, Indices, Indices]:
        """The shard, the row and the group of each numbered example."""
        run = np.searchsorted(self._edges, numbers, side="right") - 1
        return self.shard[run], self.first_row[run] + numbers - self._edges[run], self.group[run]

    def take(self, runs: Mask) -> "Selection":
        return Selection(self.shard[runs], self.first_row[runs], self.rows[runs], self.group[runs])


def segment_parts(
    table: SegmentTable, key: Indices, parts: Parts, by_centre: bool, unlabelled: Sequence[Part]
) -> Parts:
    """Each segment's part, given those of its shard's windows; `NO_PART` if it reaches into two.

    One whose labels no model sees may reach anywhere but into training and validation.
    """
    centre = parts[np.searchsorted(key, table.key)]
    if by_centre:
        return centre
    record = key_record(table.key)
    first = np.searchsorted(key, window_keys(record, table.start // WINDOW_SAMPLES))
    last = np.searchsorted(key, window_keys(record, (table.stop - 1) // WINDOW_SAMPLES))

    def within(kinds: Parts | Mask) -> Mask:
        changes = np.cumsum(np.append(False, kinds[1:] != kinds[:-1]))
        return np.asarray(changes[first] == changes[last])

    trained = np.isin(parts, [Part.TRAIN, Part.VALIDATION])
    whole = np.where(np.isin(centre, unlabelled), within(trained), within(parts))
    return np.where(whole, centre, NO_PART).astype(np.int8)


def _window_keys(dataset: Dataset, records: Indices) -> Indices:
    """Of the dataset's shards that hold these records. Segments may be packed another way."""
    first, last = dataset.shard_of(records[[0, -1]])
    return np.concatenate([dataset.shard_windows(shard).key for shard in range(first, last + 1)])


def select(
    source: Source, assignment: Assignment, wanted: Sequence[Part], unlabelled: Sequence[Part]
) -> list[Selection]:
    """One selection for each of the `wanted` parts, from one pass over the tables."""
    by_centre = assignment.settings.protocol == "random"
    runs = [[np.zeros((4, 0), np.int32)] for _ in wanted]
    for shard in range(source.shards):
        table = source.table(shard)
        if not len(table.key):
            continue
        key = _window_keys(assignment.dataset, key_record(table.key))
        parts = segment_parts(table, key, assignment.parts(key), by_centre, unlabelled)
        parts[~assignment.usable_segments(table, key)] = NO_PART
        group = assignment.timeline.person_of(table.key)
        tested = np.isin(parts, [Part.CALIBRATION, Part.TEST])
        if assignment.settings.calibration and tested.any():
            group[tested] = assignment.calibration_of(table.key[tested])
        marks = np.array([key_record(table.key), parts, group])
        first = np.flatnonzero(np.diff(marks, prepend=-1).any(axis=0))
        rows = np.diff(first, append=len(parts))
        columns = [np.full(len(first), shard), first, rows, group[first]]
        for part_runs, part in zip(runs, wanted, strict=True):
            part_runs.append(np.array(columns, np.int32)[:, parts[first] == part])
    return [Selection(*np.concatenate(part_runs, axis=1)) for part_runs in runs]


def _take(columns: Columns, rows: Indices) -> Columns:
    return {name: column.take(rows, axis=0) for name, column in columns.items()}


def _batch(columns: Columns) -> Batch:
    def inputs(prefix: str, calibration: Calibration | None = None) -> Inputs:
        names = (name for name in ("x", *MEASUREMENTS) if prefix + name in columns)
        return Inputs(calibration=calibration, **{name: columns[prefix + name] for name in names})

    then = None
    if "since_s" in columns:
        then = Calibration(columns["calibration_bp"], columns["since_s"], inputs("calibration_"))
    return Batch(inputs("", then), columns["y"], columns.get("abp"), columns["group"])


class ShardExamples:
    """Implements `models.protocol.Examples`."""

    def __init__(self, source: Source, selection: Selection, pool_bytes: int = POOL_BYTES) -> None:
        self._source = source
        self._selection = selection
        self._pool_bytes = pool_bytes
        self._pool_rows = max(BLOCK_EXAMPLES, pool_bytes // source.row_bytes)
        self._kept: tuple[Indices, Columns] | None = None
        self._moments: tuple[Samples, Samples] | None = None

    def __len__(self) -> int:
        return len(self._selection)

    def of_group(self, group: int) -> "ShardExamples":
        runs = self._selection.take(self._selection.group == group)
        return ShardExamples(self._source, runs, self._pool_bytes)

    def groups(self) -> Indices:
        return np.unique(self._selection.group)

    def between(self, first: int, stop: int) -> "ShardExamples":
        shard, row, group = self._selection.places(np.arange(first, min(stop, len(self))))
        return ShardExamples(self._source, Selection(shard, row, np.ones_like(row), group))

    def labels(self) -> Iterator[Samples]:
        """Shard by shard, with no signal read."""
        for shard in np.unique(self._selection.shard):
            runs = self._selection.take(self._selection.shard == shard)
            yield self._source.table(int(shard)).y[runs.places(np.arange(len(runs)))[1]]

    def label_moments(self) -> tuple[Samples, Samples]:
        if self._moments is None:
            sums = np.zeros((2, 3))
            for labels in (each.astype(np.float64) for each in self.labels()):
                sums += labels.sum(axis=0), np.square(labels).sum(axis=0)
            mean, square = sums / len(self)
            sd = np.sqrt(np.maximum(square - mean**2, 0))
            self._moments = mean.astype(np.float32), sd.astype(np.float32)
        return self._moments[0].copy(), self._moments[1].copy()

    def shuffled(self, size: int, seed: int, skip: int = 0) -> Iterator[Batch]:
        if not len(self):
            return
        pieces: list[Columns] = []
        lacking = size
        for numbers, order in self._pools(seed, skip):
            while len(order):
                rows, order = order[:lacking], order[lacking:]
                # Asking anew lets `_load` free one pool before it reads the next.
                pieces.append(_take(self._load(numbers), rows))
                lacking -= len(rows)
                if not lacking:
                    yield _batch(join_columns(pieces))
                    pieces, lacking = [], size

    def sweep(self, size: int, limit: int | None = None) -> Iterator[Batch]:
        return (batch for _, batch in self.keyed(size, limit))

    def keyed(self, size: int, limit: int | None = None) -> Iterator[tuple[Indices, Batch]]:
        """As `sweep`, with the key of each example's scoring window."""
        count = len(self) if limit is None else min(limit, len(self))
        step = count if count <= self._pool_rows else max(1, self._pool_rows // size) * size
        for first in range(0, count, max(step, 1)):
            places = np.arange(first, min(first + step, count))
            numbers = (2 * places + 1) * len(self) // (2 * count)
            for start in range(0, len(numbers), size):
                rows = np.arange(start, min(start + size, len(numbers)))
                columns = _take(self._load(numbers), rows)
                yield columns["key"], _batch(columns)

    def _pools(self, seed: int, skip: int) -> Iterator[tuple[Indices, Indices]]:
        """Endless pools: the ascending numbers of their examples, and the order to use them in."""
        blocks = -(-len(self) // BLOCK_EXAMPLES)
        pools = -(-blocks // (self._pool_rows // BLOCK_EXAMPLES))
        first_epoch, skip = divmod(skip, len(self))
        for epoch in itertools.count(first_epoch):
            dealt = np.random.default_rng([seed, epoch]).permutation(blocks)
            for pool, chosen in enumerate(np.array_split(dealt, pools)):
                numbers = np.add.outer(np.sort(chosen) * BLOCK_EXAMPLES, range(BLOCK_EXAMPLES))
                numbers = numbers[numbers < len(self)]
                if skip < len(numbers):
                    rng = np.random.default_rng([seed, epoch, pool + 1])
                    yield numbers, rng.permutation(len(numbers))[skip:]
                skip = max(0, skip - len(numbers))

    def _load(self, numbers: Indices) -> Columns:
        """Read the examples with these ascending numbers, unless they were the last read."""
        if self._kept and (self._kept[0] is numbers or np.array_equal(self._kept[0], numbers)):
            self._kept = numbers, self._kept[1]
            return self._kept[1]
        self._kept = None
        shards, rows, groups = self._selection.places(numbers)
        firsts = np.flatnonzero(np.diff(shards, prepend=-1))
        pool: Columns = {"group": groups}
        filled = 0
        for shard, wanted in zip(shards[firsts], np.split(rows, firsts[1:]), strict=True):
            for piece in self._source.read(int(shard), wanted):
                for name, column in piece.items():
                    if name not in pool:
                        pool[name] = np.empty((len(numbers), *column.shape[1:]), column.dtype)
                    pool[name][filled : filled + len(column)] = column
                filled += len(piece["key"])
        self._kept = numbers, pool
        return pool


def part_examples(
    source: Source,
    assignment: Assignment,
    parts: Sequence[Part],
    unlabelled: Sequence[Part] = (Part.TEST,),
    paired: int = 0,
) -> list[ShardExamples]:
    """The labels of the calibration part hold the cuff's error. No model sees the `unlabelled`.

    If `paired`, each example comes with a calibration, and that many of its segments.
    """
    plan = assignment.settings.calibration
    misread = MisreadSource(source, assignment) if plan and plan.cuff_error else source

    def examples(part: Part, selection: Selection) -> ShardExamples:
        part_source = misread if part == Part.CALIBRATION else source
        if not paired:
            return ShardExamples(part_source, selection)
        pairs = with_calibrations(part_source, assignment, part, paired)
        return ShardExamples(pairs, selection.take(pairs.can_pair(selection.group)))

    return list(map(examples, parts, select(source, assignment, parts, unlabelled)))
