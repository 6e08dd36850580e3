"""Joins the batches' receipts into a dataset: finds repeats, settles subjects, and names it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from bpbench.arrays import FS_HZ, Indices
from bpbench.curation.cap import capped
from bpbench.curation.people import RecordIdentity, group_records
from bpbench.curation.readings import count_readings
from bpbench.curation.receipts import CuratedRecord, Receipt
from bpbench.curation.repeats import Overlap, find_overlaps
from bpbench.signals.likeness import TypicalBeats
from bpbench.sources.databases import LOCAL
from bpbench.sources.recording import Listing, RecordRef, Skipped
from bpbench.storage.datasets import Dataset, RecordInfo, ShardInfo
from bpbench.storage.fingerprint import fingerprint
from bpbench.storage.windows import key_index, key_record


@dataclass(frozen=True)
class _Gathered:
    records: list[RecordInfo]
    entries: list[CuratedRecord]
    shards: list[ShardInfo]
    skipped: list[dict[str, str]]
    simulated: bool
    known: list[RecordIdentity]


def _identity(entry: CuratedRecord, ref: RecordRef, db: str) -> RecordIdentity:
    if patient := entry.subject if ref.subject_guessed else ref.subject or entry.subject:
        return RecordIdentity(ref.record, patient, is_patient_id=True, numbered=False)
    qualified = ref.record if db == LOCAL.name else f"{db}-{ref.record}"
    stand_in = qualified if ref.numbered else ref.subject or ref.record
    return RecordIdentity(ref.record, stand_in, is_patient_id=False, numbered=ref.numbered)


def _record_info(entry: CuratedRecord, ref: RecordRef, subject: str) -> RecordInfo:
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
        pat_s=entry.pat_s,
        age_years=ref.age_years,
        sex=ref.sex,
        bmi=ref.bmi,
        visit=ref.visit,
    )


def _collect(listing: Listing, receipts: Sequence[Receipt], db: str) -> _Gathered:
    refs = {ref.record: ref for ref in listing.records}
    patients = {ref.record: ref.subject for ref in listing.records if not ref.subject_guessed}
    skipped, places = list(listing.skipped), dict[str, tuple[CuratedRecord, str, int]]()
    for receipt in receipts:
        unread = [e for e in receipt.records if isinstance(e, Skipped) and e.record in refs]
        skipped += [replace(entry, subject=patients.get(entry.record)) for entry in unread]
        read = [entry for entry in receipt.records if isinstance(entry, CuratedRecord)]
        places |= {entry.record: (entry, receipt.file, at) for at, entry in enumerate(read)}
    entries, shards = list[CuratedRecord](), list[ShardInfo]()
    for entry, file, at in (places[name] for name in refs if name in places):
        last = shards[-1] if shards else None
        if last and (last.file, last.first_in_file + last.records) == (file, at):
            shards[-1] = replace(last, records=last.records + 1)
        else:
            shards.append(ShardInfo(file, len(entries), 1, at))
        entries.append(entry)
    known = [_identity(entry, refs[entry.record], db) for entry in entries]
    return _Gathered(
        [_record_info(e, refs[e.record], each.id) for e, each in zip(entries, known, strict=True)],
        entries,
        shards,
        [asdict(item) for item in sorted(skipped, key=lambda item: item.record)],
        any(entry.simulated for entry in entries),
        known,
    )


def _without_repeats(record: RecordInfo, repeated: list[Indices]) -> RecordInfo:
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


def _assign_subjects(
    gathered: _Gathered, overlaps: Sequence[Overlap], beats: TypicalBeats | None
) -> list[RecordInfo]:
    repeated = defaultdict(list)
    for overlap in overlaps:
        repeated[overlap.later].append(overlap.repeated)
    subjects, people = group_records(
        gathered.known, [(o.earlier, o.later) for o in overlaps], beats
    )
    return [
        replace(
            _without_repeats(record, repeated[i]) if i in repeated else record,
            subject=subjects[i],
            person=None if gathered.known[i].is_patient_id else people[i],
        )
        for i, record in enumerate(gathered.records)
    ]


def _exact_copies(entries: Sequence[CuratedRecord], blank: Dataset) -> list[Overlap]:
    """Find the short records, which have no sketch, that hold just what an earlier one holds."""
    firsts: dict[str, int] = {}
    overlaps = []
    for at, entry in enumerate(entries):
        if not (entry.samples_digest and entry.windows.get("kept")):
            continue
        if (first := firsts.setdefault(entry.samples_digest, at)) != at:
            shard = int(blank.shard_of(np.array([at]))[0])
            key = blank.shard_windows(shard).key
            overlaps.append(Overlap(first, at, 0.0, key_index(key[key_record(key) == at])))
    return overlaps


def gather(
    blank: Dataset, listing: Listing, receipts: Sequence[Receipt], max_windows: int | None = None
) -> Dataset:
    """Fill in a dataset that has only its name, recipe and source."""
    gathered = _collect(listing, receipts, blank.db)
    blank = replace(blank, shards=tuple(gathered.shards))
    sources = [(blank.shard(at), shard.first_record) for at, shard in enumerate(blank.shards)]
    searched = len(gathered.records) > 1 and not blank.as_published
    overlaps = find_overlaps(sources, len(gathered.records)) if searched else []
    pairs = {(overlap.earlier, overlap.later) for overlap in overlaps}
    overlaps += [
        o for o in _exact_copies(gathered.entries, blank) if (o.earlier, o.later) not in pairs
    ]
    guessed = not all(each.is_patient_id for each in gathered.known)
    beats = blank.typical_beats() if guessed and "ecg" in blank.signals and sources else None
    records = _assign_subjects(gathered, [] if blank.as_published else overlaps, beats)
    content = [
        [r.record, r.subject, r.digest, r.channels, r.duration_s, entry.kept_digest, r.repeats]
        # A record that was joined to no other counts as it did in format 1.
        + ([r.person] if r.person and r.subject != r.source_subject else [])
        + ([r.visit] if r.visit else [])
        for r, entry in zip(records, gathered.entries, strict=True)
    ]
    thresholds = {key: value for key, value in blank.recipe.items() if key != "name"}
    dataset = replace(
        blank,
        fingerprint=fingerprint("dataset", blank.algorithm_version, thresholds, content),
        simulated=gathered.simulated,
        subjects_guessed=any(record.person and record.windows_kept for record in records),
        records=tuple(records),
        batches=sorted(receipt.name for receipt in receipts),
        skipped=gathered.skipped,
        overlaps=[
            {
                "record_a": records[overlap.later].record,
                "record_b": records[overlap.earlier].record,
                "start_of_a_in_b_s": round(overlap.offset / FS_HZ, 3),
            }
            for overlap in overlaps
        ],
    )
    if max_windows and dataset.windows_kept:
        dataset = capped(dataset, max_windows)
    if listing.readings or any(ref.segment_s for ref in listing.records):
        dataset = replace(dataset, readings=count_readings(dataset, listing, gathered.entries))
    return dataset
