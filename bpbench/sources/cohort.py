"""Takes a suite's subjects, and their excerpts, from the records that are on disk."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from bpbench.arrays import WINDOW_S, WINDOW_SAMPLES
from bpbench.console import progress
from bpbench.errors import RecordError, UsageError, first_few
from bpbench.sources.databases import Database
from bpbench.sources.excerpts import (
    LEAST_USEFUL_S,
    Excerpts,
    count_windows,
    is_neonatal,
    spread,
    usable_spans,
)
from bpbench.sources.formats.wfdb_header import Header, Segment, read_header
from bpbench.sources.formats.wfdb_record import lacks_segments
from bpbench.sources.identity import absent_records
from bpbench.sources.opening import open_record
from bpbench.sources.recording import (
    ROLES,
    Listing,
    ReadOptions,
    RecordRef,
    Skipped,
    Span,
    piece_end_s,
)
from bpbench.sources.selection import NOT_FOUND, names_of
from bpbench.sources.subjects import subject_rank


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


def _subject(ref: RecordRef) -> str:
    return ref.subject or ref.record


def _header(path: Path) -> Header | None:
    with suppress(RecordError, OSError):
        return read_header(path)
    return None


@dataclass
class _Taking:
    rule: Excerpts | None
    options: ReadOptions
    skipped: list[Skipped]
    records: list[RecordRef] = field(default_factory=list)
    subjects: set[str] = field(default_factory=set)
    with_holes: set[str] = field(default_factory=set)
    """Subjects of whom a segment is absent or damaged."""

    def _usable(self, ref: RecordRef) -> list[Span]:
        def read(segments: Sequence[Segment]) -> list[Header | None]:
            found = [_header(ref.path.parent / f"{segment.name}.hea") for segment in segments]
            self.with_holes.update([_subject(ref)] * (None in found))
            return found

        if ref.format == "wfdb" and (top := _header(ref.path)) and (top.segments or top.frames):
            return [] if is_neonatal(top) else usable_spans(top, read, self.options)
        try:
            if (duration_s := ref.usable_s) is None:
                recording = open_record(ref, self.options)
                ends_s = map(piece_end_s, recording.pieces())
                duration_s = recording.duration_s or max(ends_s, default=0)
        except RecordError as error:
            self.skipped.append(Skipped(ref.record, error.cause))
            return []
        return [(0, int((duration_s + 1e-6) // WINDOW_S))]

    def add_if_eligible(self, subject: str, refs: Sequence[RecordRef]) -> None:
        usable = list(map(self._usable, refs))
        if sum(map(count_windows, usable)) * WINDOW_S < LEAST_USEFUL_S:
            return
        self.subjects.add(subject)
        for ref, spans in zip(
            refs, spread(usable, self.rule) if self.rule else usable, strict=True
        ):
            if windows := count_windows(spans):
                self.records.append(self._cut(ref, spans, windows) if self.rule else ref)

    def _cut(self, ref: RecordRef, spans: Sequence[Span], windows: int) -> RecordRef:
        ref = replace(ref, spans=tuple(spans))
        if ref.format != "wfdb":
            return ref
        self.with_holes.update([_subject(ref)] * lacks_segments(ref, self.options))
        # As 8-bit signals, whatever else this copy holds.
        return replace(ref, size_bytes=windows * WINDOW_SAMPLES * len(ROLES))


def _take(listing: Listing, cohort: Cohort, options: ReadOptions) -> tuple[Listing, list[str]]:
    subjects, taking = defaultdict(list), _Taking(cohort.excerpts, options, list(listing.skipped))
    for ref in listing.records:
        subjects[_subject(ref)].append(ref)
    with progress("Choosing subjects", len(subjects)) as advance:
        for subject in sorted(subjects, key=subject_rank):
            if len(taking.subjects) != cohort.subjects:
                taking.add_if_eligible(subject, subjects[subject])
            advance(1)
    skipped = sorted(taking.skipped, key=lambda item: item.record)
    if not taking.subjects:
        raise UsageError(
            f"none of the copy's {len(subjects):,} subjects has ECG, PPG and ABP together for "
            f"{LEAST_USEFUL_S} s.",
            f"{skipped[0].record}: {skipped[0].reason}" if skipped else "Check --from.",
        )
    holes = sorted(taking.with_holes & taking.subjects)
    taken = Listing(tuple(sorted(taking.records, key=lambda ref: ref.record)), tuple(skipped))
    return taken, [f"segments of {len(holes):,} subjects ({first_few(holes, 3)})"] * bool(holes)


def _on_a_side(listing: Listing, sides: Sequence[str]) -> tuple[Listing, list[str]]:
    named = [(ref, names_of(ref.record, ref.subject)) for ref in listing.records]
    wanted, found = set(sides), {name for _, names in named for name in names}
    if wanted.isdisjoint(found):
        raise UsageError(
            f"the copy has none of the suite's {first_few(sides)}.",
            f"Its records are named like {first_few([ref.record for ref, _ in named], 2)}."
            if named
            else "Check --from.",
        )
    others = [ref.record for ref, names in named if wanted.isdisjoint(names)]
    reason = f"on no side of the suite's split, like {len(others) - 1:,} others"
    skipped = (*listing.skipped, *(Skipped(name, reason) for name in others[:1]))
    records = tuple(ref for ref, names in named if not wanted.isdisjoint(names))
    return Listing(records, skipped), [name for name in sides if name not in found]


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
    held = {"records": len(whole.records), "subjects": len(set(map(_subject, whole.records)))}
    for kind, count in cohort.whole_copy.items():
        if not short and held[kind] < count:
            doubt = ", so the suite's own may be among them" * bool(cohort.subjects)
            lacks.append(f"{count - held[kind]:,} of the source's {count:,} {kind}{doubt}")
    return lacks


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
    sides = [first_few(absent)] * bool(absent)
    return taken, [*sides, *_lacks(db, root, listing, taken, cohort), *holes]
