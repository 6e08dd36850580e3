"""One task of `curate`: a batch of records becomes a shard, and a receipt that says from what."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import astuple, dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from bpbench.curation.checks import REASONS
from bpbench.curation.receipts import CuratedRecord, Receipt, read_receipt, write_receipt
from bpbench.curation.recipe import Recipe
from bpbench.errors import RecordError, as_record_error
from bpbench.execution.memory import keep_freed_memory
from bpbench.sources.opening import open_record, part_digest, source_files
from bpbench.sources.recording import ROLES, Piece, ReadOptions, RecordRef, Skipped
from bpbench.storage.checksummed import DamagedFileError
from bpbench.storage.fingerprint import file_checksum, file_stamp, fingerprint

if TYPE_CHECKING:
    from bpbench.storage.dataset_shards import ShardWriter

_TABLES = ("text", "parquet", "mat", "hdf5", "numpy")
_TABLES_VERSION = 1
"""Raise it when only these formats are read differently. Unchanged data keeps its fingerprint."""
_BATCH_BYTES = 160 << 20
_FEWEST_BATCHES = 16
_MOST_SEGMENTS_WATCHED = 10_000


def _checksum(path: Path) -> str | None:
    try:
        return file_checksum(path)
    except OSError:
        return None


def _labelling(ref: RecordRef) -> list[object]:
    """Return what decides a record's labels, beside its files. PulseDB's rows say it all."""
    settings = [ref.segment_s, ref.unchecked] if ref.segment_s or ref.unchecked else []
    return [] if ref.rows else [*map(astuple, ref.readings), *settings]


@dataclass(frozen=True)
class CurationBatch:
    folder: Path
    records: tuple[RecordRef, ...]
    recipe: Recipe
    options: ReadOptions
    by_folder: bool = False
    """Watch a master and its folder for changes, in place of each of its segments."""

    @property
    def name(self) -> str:
        first, last = self.records[0].record, self.records[-1].record
        return first if first == last else f"{first} to {last}"

    @cached_property
    def key(self) -> str:
        """Everything that decides the shard, but for the bytes of the source."""
        records = [
            [r.record, r.format, r.member, r.neonatal, r.fs_hz, *r.spans, *r.rows, *_labelling(r)]
            for r in self.records
        ]
        roles = self.options.roles if self.options.roles != ROLES else ()
        options = [dict(self.options.signals), self.options.fs_hz, *roles]
        if any(ref.format in _TABLES for ref in self.records):
            options.append(_TABLES_VERSION)
        return fingerprint(self.recipe.curation_version, self.recipe.settings(), options, records)

    @property
    def receipt_path(self) -> Path:
        return self.folder / f"{self.key}.json"

    def receipt(self) -> Receipt | None:
        """The stored receipt, if it is intact and its shard is there."""
        try:
            receipt = read_receipt(self.receipt_path)
        except (FileNotFoundError, DamagedFileError):
            return None
        return receipt if (self.folder / receipt.file).exists() else None

    def stamp(self) -> str:
        watched = (
            [ref.path, ref.path.parent]
            if self.by_folder and ref.segments
            else source_files(ref, self.options)
            for ref in self.records
        )
        return fingerprint([list(map(file_stamp, paths)) for paths in watched])

    def is_done(self) -> bool:
        receipt = self.receipt()
        return receipt is not None and receipt.stamp == self.stamp()

    def run(self) -> None:
        """Files that were only touched, copied or moved are hashed again, but not curated again."""
        stamp, files = self.stamp(), [source_files(ref, self.options) for ref in self.records]
        checksum = cache(_checksum)
        digests = [
            fingerprint(
                [*(self._part_digest(ref) or map(checksum, paths)), *ref.spans, *_labelling(ref)]
            )
            for ref, paths in zip(self.records, files, strict=True)
        ]
        name = f"{self.key}-{fingerprint(digests)}.h5"
        receipt = self.receipt()
        if receipt is None or receipt.file != name:
            receipt = Receipt(name, self._write(self.folder / name, digests), stamp)
        write_receipt(self.receipt_path, replace(receipt, stamp=stamp))

    def _part_digest(self, ref: RecordRef) -> list[str]:
        with suppress(RecordError), as_record_error():
            return list(filter(None, [part_digest(ref, self.options)]))
        return ["unreadable"]

    def _write(self, path: Path, digests: list[str]) -> tuple[CuratedRecord | Skipped, ...]:
        from bpbench.storage.dataset_shards import write_dataset_shard

        keep_freed_memory()
        entries: list[CuratedRecord | Skipped] = []
        with write_dataset_shard(path, list(REASONS), self.options.roles) as shard:
            for ref, digest in zip(self.records, digests, strict=True):
                try:
                    entries.append(self._curate(ref, digest, shard))
                except RecordError as error:
                    reason = f"{error.cause.rstrip('.')}. {error.fix}".strip()
                    entries.append(Skipped(ref.record, reason))
        return tuple(entries)

    def _curate(self, ref: RecordRef, digest: str, shard: "ShardWriter") -> CuratedRecord:
        from bpbench.curation.record import curate_record

        with as_record_error():
            recording = open_record(ref, self.options)

        def pieces() -> Iterator[Piece]:
            with as_record_error():
                yield from recording.pieces()

        with shard.record(ref.record):
            guarded = replace(recording, pieces=pieces)
            return curate_record(ref, digest, guarded, self.recipe, shard)


def batch_bytes(total_bytes: float) -> float:
    """How much of a source of this size makes one batch."""
    return min(_BATCH_BYTES, total_bytes / _FEWEST_BATCHES)


def plan_batches(
    template: CurationBatch,
    records: Sequence[RecordRef],
    earlier: Iterable[str] = (),
    target_bytes: float | None = None,
) -> list[CurationBatch]:
    """Keep the batches of the `earlier` receipts that still stand, and group the rest by size.

    Nothing else counts, so every job and shard makes the same plan.
    """
    template = replace(
        template, by_folder=sum(ref.segments for ref in records) > _MOST_SEGMENTS_WATCHED
    )
    unplanned, batches = {ref.record: ref for ref in records}, []
    for name in earlier:
        with suppress(FileNotFoundError, DamagedFileError, KeyError):
            names = [entry.record for entry in read_receipt(template.folder / name).records]
            batch = replace(template, records=tuple(unplanned[record] for record in names))
            if batch.receipt_path.name == name:
                batches.append(batch)
                for record in names:
                    del unplanned[record]
    target = target_bytes or batch_bytes(sum(ref.size_bytes for ref in records))
    groups: list[list[RecordRef]] = []
    size = 0
    for ref in unplanned.values():
        if not groups or (size and size + ref.size_bytes / 2 > target):
            groups.append([])
            size = 0
        groups[-1].append(ref)
        size += ref.size_bytes
    return batches + [replace(template, records=tuple(group)) for group in groups]
