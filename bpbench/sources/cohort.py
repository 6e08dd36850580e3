"""Takes an experiment's subjects, and their excerpts, from the records that are on disk."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from bpbench.arrays import WINDOW_S, WINDOW_SAMPLES
from bpbench.console import progress
from bpbench.errors import RecordError, UsageError, first_few
from bpbench.sources.channels import roles_in_words
from bpbench.sources.databases import Database
from bpbench.sources.excerpts import (
    LEAST_USEFUL_S,
    Candidate,
    Excerpts,
    choose_spans,
    count_windows,
    has_all_roles,
    placed,
    wfdb_candidate,
)
from bpbench.sources.formats.wfdb_header import Header, Segment, read_header
from bpbench.sources.formats.wfdb_record import lacks_segments
from bpbench.sources.identity import absent_records
from bpbench.sources.opening import open_record
from bpbench.sources.recording import (
    Listing,
    ReadOptions,
    RecordRef,
    Skipped,
    Span,
    piece_end_s,
)
from bpbench.sources.selection import NOT_FOUND, names_of
from bpbench.sources.subjects import subject_rank
from bpbench.spelling import respell_reason, setting


@dataclass(frozen=True)
class Cohort:
    subjects: int | None = None
    """How many to take; None for every one."""
    excerpts: Excerpts | None = None
    max_windows: int | None = None
    """The most that a subject keeps."""
    sides: Sequence[str] = ()
    """If given, only the records that these name are taken, as `selection.names_of` spells them."""
    as_published: bool = False
    whole_copy: dict[str, int] = field(default_factory=dict)
    """How many `subjects` or `records` a copy has that lacks nothing."""
    records: dict[str, float | None] | None = None
    """If given, only these are kept of what the other fields take. A number limits a record to
    its first seconds of signal."""


def stored_cohort(content: dict[str, Any]) -> Cohort:
    """Rebuild a cohort from a dataset's manifest."""
    excerpts = Excerpts(**content["excerpts"]) if "excerpts" in content else None
    return replace(Cohort(**content), excerpts=excerpts, sides=tuple(content.get("sides", ())))


def _subject(ref: RecordRef) -> str:
    return ref.subject or ref.record


def _header(path: Path) -> Header | None:
    with suppress(RecordError, OSError):
        return read_header(path)
    return None


def _segment_header(ref: RecordRef, segment: Segment) -> Header | None:
    return _header(ref.path.parent / f"{segment.name}.hea")


@dataclass
class _CohortBuilder:
    rule: Excerpts | None
    options: ReadOptions
    skipped: list[Skipped]
    records: list[RecordRef] = field(default_factory=list)
    subjects: set[str] = field(default_factory=set)
    with_holes: set[str] = field(default_factory=set)
    """Subjects of whom a segment is absent or damaged."""

    def _candidate(self, ref: RecordRef) -> Candidate:
        def read(segments: Sequence[Segment]) -> list[Header | None]:
            headers = [_segment_header(ref, segment) for segment in segments]
            if None in headers:
                self.with_holes.add(_subject(ref))
            return headers

        if ref.format == "wfdb" and (top := _header(ref.path)) and (top.segments or top.frames):
            return wfdb_candidate(top, read, self.options, self.rule)
        try:
            if (duration_s := ref.usable_s) is None:
                recording = open_record(ref, self.options)
                ends_s = map(piece_end_s, recording.pieces())
                duration_s = recording.duration_s or max(ends_s, default=0)
        except RecordError as error:
            self.skipped.append(Skipped(ref.record, error.cause))
            duration_s = 0
        windows = int((duration_s + 1e-6) // WINDOW_S)
        return Candidate(windows * WINDOW_S, lambda: [(0, windows)])

    def add_if_eligible(self, subject: str, refs: Sequence[RecordRef]) -> None:
        chosen = choose_spans(list(map(self._candidate, refs)), self.rule)
        for ref, spans in zip(refs, chosen, strict=True):
            if windows := count_windows(spans):
                self.subjects.add(subject)
                self.records.append(self._cut(ref, spans, windows) if self.rule else ref)

    def _cut(self, ref: RecordRef, spans: Sequence[Span], windows: int) -> RecordRef:
        ref = replace(ref, spans=tuple(spans))
        if ref.format != "wfdb":
            return ref
        if lacks_segments(ref, self.options):
            self.with_holes.add(_subject(ref))
        # As 8-bit signals, whatever else this copy holds.
        return replace(ref, size_bytes=windows * WINDOW_SAMPLES * len(self.options.roles))


def _take(listing: Listing, cohort: Cohort, options: ReadOptions) -> tuple[Listing, list[str]]:
    subjects, builder = (
        defaultdict(list),
        _CohortBuilder(cohort.excerpts, options, list(listing.skipped)),
    )
    for ref in listing.records:
        subjects[_subject(ref)].append(ref)
    with progress("Choosing subjects", len(subjects)) as advance:
        for subject in sorted(subjects, key=subject_rank):
            if len(builder.subjects) != cohort.subjects:
                builder.add_if_eligible(subject, subjects[subject])
            advance(1)
    skipped = sorted(builder.skipped, key=lambda item: item.record)
    if not builder.subjects:
        raise UsageError(
            f"none of the local copy's {len(subjects):,} subjects has "
            f"{roles_in_words(options.roles)} together for {LEAST_USEFUL_S} s.",
            f"{skipped[0].record}: {respell_reason(skipped[0].reason)}"
            if skipped
            else f"Check {setting('source')}.",
        )
    holes = sorted(builder.with_holes & builder.subjects)
    records = tuple(sorted(builder.records, key=lambda ref: ref.record))
    taken = replace(listing, records=records, skipped=tuple(skipped))
    return taken, [f"segments of {len(holes):,} subjects ({first_few(holes, 3)})"] if holes else []


def _on_a_side(listing: Listing, sides: Sequence[str]) -> tuple[Listing, list[str]]:
    named = [(ref, names_of(ref.record, ref.subject)) for ref in listing.records]
    wanted, present = set(sides), {name for _, names in named for name in names}
    if wanted.isdisjoint(present):
        raise UsageError(
            f"the local copy has none of the suite's {first_few(sides)}.",
            f"Its records are named like {first_few([ref.record for ref, _ in named], 2)}."
            if named
            else f"Check {setting('source')}.",
        )
    others = [ref.record for ref, names in named if wanted.isdisjoint(names)]
    reason = f"on no side of the suite's split, like {len(others) - 1:,} others"
    skipped = (*listing.skipped, *(Skipped(name, reason) for name in others[:1]))
    records = tuple(ref for ref, names in named if not wanted.isdisjoint(names))
    absent = [name for name in sides if name not in present]
    return replace(listing, records=records, skipped=skipped), absent


def subjects_short(taken: Listing, cohort: Cohort) -> list[str]:
    short = (cohort.subjects or 0) - len(set(map(_subject, taken.records)))
    return [f"{short:,} of the suite's {cohort.subjects:,} subjects"] if short > 0 else []


def _lacks(db: Database, root: Path, whole: Listing, taken: Listing, cohort: Cohort) -> list[str]:
    subjects, short = set(map(_subject, taken.records)), subjects_short(taken, cohort)
    lacks = list(short)
    if named := [item.record for item in whole.skipped if item.reason == NOT_FOUND]:
        lacks.append(f"{len(named):,} of the names that the suite lists ({first_few(named, 3)})")
    absent = [] if named else [item.record for item in absent_records(db, root, whole.records)]
    if cohort.subjects and not short and db.subject_of:
        last = max(map(subject_rank, subjects))
        owners = (db.subject_of(f"{name}/") or db.subject_of(name) or "" for name in absent)
        absent = [n for n, owner in zip(absent, owners, strict=True) if subject_rank(owner) < last]
    if absent:
        lacks.append(f"{len(absent):,} of the entries in its own RECORDS ({first_few(absent, 3)})")
    present = {"records": len(whole.records), "subjects": len(set(map(_subject, whole.records)))}
    for kind, count in cohort.whole_copy.items():
        if not short and present[kind] < count:
            caveat = ", so the suite's own may be among them" if cohort.subjects else ""
            lacks.append(f"{count - present[kind]:,} of the source's {count:,} {kind}{caveat}")
    return lacks


def _first_seconds(ref: RecordRef, seconds: float | None, options: ReadOptions) -> RecordRef:
    """Cut a WFDB record that holds more than this much of all the signals. Others stay whole."""
    if seconds is None or ref.format != "wfdb" or not (top := _header(ref.path)):
        return ref
    parts = [(start, _segment_header(ref, each)) for start, each in placed(top.segments)]
    left, end = round(seconds * top.fs_hz), 0
    for start, header in parts or [(0, top)]:
        if header and has_all_roles(header, options):
            frames = header.frames or 0
            end = start + min(frames, left) if left else end
            # A file that cannot be cut is fetched whole, and `seconds` then counts all of it.
            if frames > left:
                return replace(ref, spans=((0, int(end / top.fs_hz // WINDOW_S)),))
            left -= frames
    return ref


def only_records(
    listing: Listing, records: dict[str, float | None], options: ReadOptions
) -> Listing:
    """Apply `Cohort.records`."""
    listed = (ref for ref in listing.records if ref.record in records)
    kept = tuple(_first_seconds(ref, records[ref.record], options) for ref in listed)
    return replace(listing, records=kept)


def take_cohort(
    db: Database, root: Path, listing: Listing, cohort: Cohort, options: ReadOptions
) -> tuple[Listing, list[str]]:
    """Return the suite's records, and in words what the copy lacks of them."""
    absent, holes = list[str](), list[str]()
    if cohort.sides:
        listing, absent = _on_a_side(listing, cohort.sides)
    taken = listing
    if cohort.subjects or cohort.excerpts:
        taken, holes = _take(listing, cohort, options)
    sides = [first_few(absent)] if absent else []
    return taken, [*sides, *_lacks(db, root, listing, taken, cohort), *holes]
