"""Joins the batches' receipts into a dataset: finds repeats, settles subjects, and names it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from bpbench.arrays import FS_HZ, Indices
from bpbench.curation.receipts import CuratedRecord, Receipt
from bpbench.curation.repeats import Overlap, find_overlaps
from bpbench.sources.recording import Listing, Skipped
from bpbench.storage.datasets import Dataset, RecordInfo, ShardInfo
from bpbench.storage.fingerprint import fingerprint


@dataclass(frozen=True)
class _Gathered:
    records: list[RecordInfo]
    kept_digests: list[str]
    shards: list[ShardInfo]
    skipped: list[dict[str, str]]
    simulated: bool
    subjects_guessed: bool


def _record_info(entry: CuratedRecord, subject: str) -> RecordInfo:
    dropped = dict(entry.windows)
    return RecordInfo(
        record=entry.record,
        subject=subject,
        source_subject=subject,
        digest=entry.digest,
        channels=entry.channels,
        start_time=entry.start_time,
        duration_s=entry.duration_s,
        windows_kept=dropped.pop("kept", 0),
        dropped=dropped,
        repeats=[],
        losses=entry.losses,
    )


def _collect(listing: Listing, receipts: Sequence[Receipt]) -> _Gathered:
    refs = {ref.record: ref for ref in listing.records}
    skipped = list(listing.skipped)
    entries: list[CuratedRecord] = []
    shards = []
    for receipt in receipts:
        skipped += [entry for entry in receipt.records if isinstance(entry, Skipped)]
        if read := [entry for entry in receipt.records if isinstance(entry, CuratedRecord)]:
            shards.append(ShardInfo(receipt.file, len(entries), len(read)))
            entries += read
    return _Gathered(
        [_record_info(e, refs[e.record].subject or e.subject or e.record) for e in entries],
        [entry.kept_digest for entry in entries],
        shards,
        [asdict(item) for item in sorted(skipped, key=lambda item: item.record)],
        any(entry.simulated for entry in entries),
        any(refs[entry.record].subject_guessed for entry in entries),
    )


def _joined_subjects(records: Sequence[RecordInfo], overlaps: Sequence[Overlap]) -> list[str]:
    """Subjects linked by shared samples all take the first of their ids."""
    leader: dict[str, str] = {}

    def find(subject: str) -> str:
        while subject in leader:
            subject = leader[subject]
        return subject

    for overlap in overlaps:
        first, last = sorted(find(records[i].subject) for i in (overlap.earlier, overlap.later))
        if first != last:
            leader[last] = first
    return [find(record.subject) for record in records]


def _without(record: RecordInfo, repeated: list[Indices]) -> RecordInfo:
    index = np.unique(np.concatenate(repeated))
    if not len(index):
        return record
    runs = np.split(index, np.flatnonzero(np.diff(index) > 1) + 1)
    return replace(
        record,
        windows_kept=record.windows_kept - len(index),
        dropped={**record.dropped, "repeat": len(index)},
        repeats=[[int(run[0]), int(run[-1]) + 1] for run in runs],
    )


def _settle(records: list[RecordInfo], overlaps: Sequence[Overlap]) -> list[RecordInfo]:
    repeated = defaultdict(list)
    for overlap in overlaps:
        repeated[overlap.later].append(overlap.repeated)
    subjects = _joined_subjects(records, overlaps)
    return [
        replace(_without(record, repeated[i]) if i in repeated else record, subject=subjects[i])
        for i, record in enumerate(records)
    ]


def gather(blank: Dataset, listing: Listing, receipts: Sequence[Receipt]) -> Dataset:
    """Fill in a dataset that has only its name, recipe and source."""
    found = _collect(listing, receipts)
    sources = [(blank.workspace.dataset_shards / s.file, s.first_record) for s in found.shards]
    overlaps = find_overlaps(sources, len(found.records)) if len(found.records) > 1 else []
    records = _settle(found.records, overlaps)
    content = [
        [r.record, r.subject, r.digest, r.channels, r.duration_s, kept, r.repeats]
        for r, kept in zip(records, found.kept_digests, strict=True)
    ]
    thresholds = {key: value for key, value in blank.recipe.items() if key != "name"}
    return replace(
        blank,
        fingerprint=fingerprint("dataset", blank.algorithm_version, thresholds, content),
        simulated=found.simulated,
        subjects_guessed=found.subjects_guessed,
        records=tuple(records),
        shards=tuple(found.shards),
        skipped=found.skipped,
        overlaps=[
            {
                "record_a": records[overlap.later].record,
                "record_b": records[overlap.earlier].record,
                "start_of_a_in_b_s": round(overlap.offset / FS_HZ, 3),
            }
            for overlap in overlaps
        ],
    )
