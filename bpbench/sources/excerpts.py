"""Excerpts spread over a subject's stay. docs/suites.md specifies the rule.

They follow from headers alone, so a server and a copy on disk give the same ones.
"""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from bpbench.arrays import WINDOW_S
from bpbench.sources.channels import choose_channels
from bpbench.sources.formats.wfdb_header import Header, Segment
from bpbench.sources.formats.wfdb_samples import OFFSETS
from bpbench.sources.limits import MIN_FS_HZ
from bpbench.sources.recording import Piece, ReadOptions, Span, piece_end_s

LEAST_USEFUL_S = 10
"""A subject or a segment with less is passed over. MIMIC has millions of shorter segments."""
MOST_MISSES = 12
"""A record is searched no further once this many of its segments have lacked a signal."""
_MARK = "excerpts by bpbench, in seconds:"
_NEONATAL = re.compile(r"location>?:\s*nicu\b", re.I)

ReadHeaders = Callable[[Sequence[Segment]], Sequence[Header | None]]
"""Gives None for a segment whose header is absent or damaged."""


@dataclass(frozen=True)
class Excerpts:
    count: int
    windows: int
    """In each."""
    one_record: bool = field(default=False, repr=False)
    """Take them all from one record, and read only as many segment headers as they need. It is
    left out of the `repr`, which names the downloads that earlier releases left unfinished."""

    @property
    def total_windows(self) -> int:
        return self.count * self.windows


@dataclass(frozen=True)
class Candidate:
    """One of a subject's records, from which excerpts may be taken."""

    length_s: float
    """Without its gaps."""
    usable: Callable[[], list[Span]]
    """Finds the windows that have all the signals. On a server, each call costs requests."""


def count_windows(spans: Iterable[Span]) -> int:
    return sum(stop - first for first, stop in spans)


def _of_one_record(records: Sequence[Candidate], enough: int) -> list[list[Span]]:
    """Keep the longest record that has `enough` usable windows, or else the one with the most."""
    usable: list[list[Span]] = [[] for _ in records]
    for at in sorted(range(len(records)), key=lambda at: -records[at].length_s):
        usable[at] = records[at].usable()
        if count_windows(usable[at]) >= enough:
            break
    best = max(usable, key=count_windows, default=None)
    return [spans if spans is best else [] for spans in usable]


def choose_spans(records: Sequence[Candidate], rule: Excerpts | None) -> list[list[Span]]:
    """Return the windows to take of each record, which are none if the subject is not eligible."""
    if rule and rule.one_record:
        usable = _of_one_record(records, rule.total_windows)
    else:
        usable = [record.usable() for record in records]
    if sum(map(count_windows, usable)) * WINDOW_S < LEAST_USEFUL_S:
        return [[] for _ in records]
    return spread(usable, rule) if rule else usable


def spread(usable: Sequence[Sequence[Span]], rule: Excerpts) -> list[list[Span]]:
    """Choose excerpts: the middle of each of `count` equal parts of a subject's usable time."""
    total = sum(map(count_windows, usable))
    if total <= rule.total_windows:
        return [list(spans) for spans in usable]
    unused = total - rule.total_windows
    starts = [
        k * rule.windows + unused * (2 * k + 1) // (2 * rule.count) for k in range(rule.count)
    ]
    chosen: list[list[Span]] = []
    before = 0
    for spans in usable:
        excerpts: list[Span] = []
        for first, stop in spans:
            for start in (first + start - before for start in starts):
                excerpts.append((max(start, first), min(start + rule.windows, stop)))
            before += stop - first
        chosen.append(_joined(excerpts))
    return chosen


def _joined(spans: Iterable[Span]) -> list[Span]:
    """Drop empty spans, and merge those that touch."""
    merged: list[Span] = []
    for first, stop in spans:
        if first < stop:
            merged.append((merged.pop()[0] if merged and merged[-1][1] == first else first, stop))
    return merged


def has_all_roles(header: Header, options: ReadOptions) -> bool:
    chosen = choose_channels(header.names, options)
    return header.fs_hz >= MIN_FS_HZ and chosen.keys() >= set(options.roles)


def is_neonatal(header: Header) -> bool:
    return any(map(_NEONATAL.search, header.comments))


def can_cut(header: Header) -> bool:
    """FLAC cannot be cut at a known byte, and a cut MAT file would contradict its own preamble."""
    return all(signal.format in OFFSETS and not signal.byte_offset for signal in header.signals)


def spans_comment(spans: Iterable[Span]) -> str:
    """For the header of a record of which only these were fetched."""
    return " ".join([_MARK, *(f"{first * WINDOW_S}-{stop * WINDOW_S}" for first, stop in spans)])


def _whole_windows(frames: Iterable[Span], fs_hz: float) -> list[Span]:
    window = WINDOW_S * fs_hz
    return _joined(
        (math.ceil(round(first / window, 6)), math.floor(round(stop / window, 6)))
        for first, stop in _joined(sorted(frames))
    )


def _usable_spans(
    top: Header, read: ReadHeaders, options: ReadOptions, rule: Excerpts | None
) -> list[Span]:
    """Find the whole windows of a WFDB record in which its headers promise all the signals."""

    def with_all_roles(segments: Sequence[tuple[int, Segment]]) -> list[Span]:
        headers = read([segment for _, segment in segments])
        return [
            (start, start + segment.frames)
            for (start, segment), header in zip(segments, headers, strict=True)
            if header and has_all_roles(header, options)
        ]

    if marked := [comment for comment in top.comments if comment.startswith(_MARK)]:
        times = re.findall(r"([0-9]{1,9})-([0-9]{1,9})", marked[-1])
        return _joined((int(first) // WINDOW_S, int(stop) // WINDOW_S) for first, stop in times)
    layout = read(top.segments[:1])[0] if top.layout else None
    if not top.segments or (layout and not has_all_roles(layout, options)):
        whole = [(0, top.frames or 0)] if has_all_roles(top, options) else []
        return _whole_windows(whole, top.fs_hz)
    long = [(at, s) for at, s in placed(top.segments) if s.frames >= LEAST_USEFUL_S * top.fs_hz]
    if not (rule and rule.one_record):
        return _whole_windows(with_all_roles(long), top.fs_hz)
    frames, spans = list[Span](), list[Span]()
    for tried, segment in enumerate(sorted(long, key=lambda each: -each[1].frames), 1):
        frames += with_all_roles([segment])
        spans = _whole_windows(frames, top.fs_hz)
        if count_windows(spans) >= rule.total_windows or tried - len(frames) == MOST_MISSES:
            break
    return spans


def wfdb_candidate(
    top: Header, read: ReadHeaders, options: ReadOptions, rule: Excerpts | None
) -> Candidate:
    frames = sum(s.frames for _, s in placed(top.segments)) if top.segments else top.frames or 0
    return Candidate(
        frames / top.fs_hz,
        lambda: [] if is_neonatal(top) else _usable_spans(top, read, options, rule),
    )


def placed(segments: Iterable[Segment]) -> Iterator[tuple[int, Segment]]:
    """The segments that hold samples, each with its first frame in the record."""
    start = 0
    for segment in segments:
        if segment.has_signal:
            yield start, segment
        start += segment.frames


def frames_within(spans: Sequence[Span], fs_hz: float, start: int, frames: int) -> list[Span]:
    """What `spans` take of a segment that begins at frame `start`, in its own frames."""
    ends = (
        (math.floor(first * WINDOW_S * fs_hz) - start, math.ceil(stop * WINDOW_S * fs_hz) - start)
        for first, stop in spans
    )
    inside = _joined((max(first, 0), min(stop, frames)) for first, stop in ends)
    # An even start keeps format 212's pairs together.
    return [(first - first % 2, stop) for first, stop in inside]


def within(pieces: Iterable[Piece], spans: Sequence[Span]) -> Iterator[Piece]:
    """For a format that can only be read from its start."""
    for piece in pieces:
        for first, stop in spans:
            # Whole seconds hold whole samples at all the usual rates.
            skipped_s = max(math.floor(first * WINDOW_S - piece.start_s), 0)
            end_s = min(stop * WINDOW_S, piece_end_s(piece)) - piece.start_s
            if max(first * WINDOW_S - piece.start_s, 0) < end_s:
                channels = {
                    role: replace(
                        c, samples=c.samples[round(skipped_s * c.fs_hz) : round(end_s * c.fs_hz)]
                    )
                    for role, c in piece.channels.items()
                }
                yield Piece(piece.start_s + skipped_s, channels)
