"""Excerpts spread over a subject's stay. docs/suites.md specifies the rule.

They follow from headers alone, so a server and a copy on disk give the same ones.
"""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from bpbench.arrays import WINDOW_S
from bpbench.sources.channels import choose_channels
from bpbench.sources.formats.wfdb_header import Header, Segment
from bpbench.sources.formats.wfdb_samples import OFFSETS
from bpbench.sources.limits import MIN_FS_HZ
from bpbench.sources.recording import Piece, ReadOptions, Span, piece_end_s

LEAST_USEFUL_S = 10
"""A subject or a segment with less is passed over. MIMIC has millions of shorter segments."""
_MARK = "excerpts by bpbench, in seconds:"
_NEONATAL = re.compile(r"location>?:\s*nicu\b", re.I)

ReadHeaders = Callable[[Sequence[Segment]], Sequence[Header | None]]
"""Gives None for a segment whose header is absent or damaged."""


@dataclass(frozen=True)
class Excerpts:
    count: int
    windows: int
    """In each."""


def count_windows(spans: Iterable[Span]) -> int:
    return sum(stop - first for first, stop in spans)


def spread(usable: Sequence[Sequence[Span]], rule: Excerpts) -> list[list[Span]]:
    """Choose excerpts: the middle of each of `count` equal parts of a subject's usable time."""
    total = sum(map(count_windows, usable))
    if total <= rule.count * rule.windows:
        return [list(spans) for spans in usable]
    unused = total - rule.count * rule.windows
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


def usable_spans(top: Header, read: ReadHeaders, options: ReadOptions) -> list[Span]:
    """The whole windows of a WFDB record in which its headers promise all the signals."""
    if marked := [comment for comment in top.comments if comment.startswith(_MARK)]:
        times = re.findall(r"([0-9]{1,9})-([0-9]{1,9})", marked[-1])
        return _joined((int(first) // WINDOW_S, int(stop) // WINDOW_S) for first, stop in times)
    frames = [(0, top.frames or 0)] if has_all_roles(top, options) else []
    layout = read(top.segments[:1])[0] if top.layout else None
    if top.segments and (layout is None or has_all_roles(layout, options)):
        least = LEAST_USEFUL_S * top.fs_hz
        long = [(start, s) for start, s in placed(top.segments) if s.frames >= least]
        frames = [
            (start, start + segment.frames)
            for (start, segment), header in zip(long, read([s for _, s in long]), strict=True)
            if header and has_all_roles(header, options)
        ]
    window = WINDOW_S * top.fs_hz
    return _joined(
        (math.ceil(round(first / window, 6)), math.floor(round(stop / window, 6)))
        for first, stop in _joined(frames)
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
