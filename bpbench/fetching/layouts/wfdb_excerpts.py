"""Plans the bytes of a subject's excerpts, and the headers that make them a WFDB record again.

A record keeps its name, its start and its length. What is not fetched becomes a gap.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from bpbench.fetching.errors import FetchError
from bpbench.fetching.layouts.wfdb_plan import (
    HeaderFile,
    cut_header,
    get_header,
    get_headers,
    segment_item,
    signal_extent,
)
from bpbench.fetching.plan import DownloadPlan, File, Item
from bpbench.fetching.remote import Remote
from bpbench.sources.excerpts import (
    Excerpts,
    can_cut,
    choose_spans,
    frames_within,
    placed,
    spans_comment,
    wfdb_candidate,
)
from bpbench.sources.formats.wfdb_header import GAP, Header, Segment
from bpbench.sources.recording import ReadOptions, Span


def _cut_item(remote: Remote, record: str, source: HeaderFile, name: str, part: Span) -> Item:
    header, files = source.header, []
    names = {file: f"{name}_{n}.dat" if n else f"{name}.dat" for n, file in enumerate(header.files)}
    for file, cut_name in names.items():
        start, end = (replace(header, frames=at).expected_bytes(file) or 0 for at in part)
        extent = replace(signal_extent(header.expected_bytes(file) or 0), start=start, end=end)
        # No checksum covers a part of a file.
        files.append(
            File(
                source.folder + cut_name, end - start, extent, lambda _: None, source.folder + file
            )
        )
    text = partial(cut_header, source, remote.root, part, name, names)
    size_bytes, seconds = sum(f.size_bytes for f in files), (part[1] - part[0]) / header.fs_hz
    return Item(record, seconds, size_bytes, tuple(files), {f"{source.folder}{name}.hea": text})


def _master(top: HeaderFile, fetched: Sequence[tuple[int, Segment]]) -> list[str]:
    header, end = top.header, 0
    segments = [header.segments[0]] if header.layout else []
    length = sum(segment.frames for segment in header.segments) or header.frames or 0
    for start, segment in [*fetched, (length, Segment(GAP, 0))]:
        segments += [each for each in (Segment(GAP, start - end), segment) if each.frames > 0]
        end = start + segment.frames
    first = next(line for line in top.lines if line[0] != "#")
    return [
        re.sub(r"^\S+", lambda _: f"{header.name}/{len(segments)}", first),
        *(f"{segment.name} {segment.frames}" for segment in segments),
        *(line for line in top.lines if line[0] == "#"),
    ]


def _items(
    remote: Remote, top: HeaderFile, headers: dict[str, HeaderFile], spans: Sequence[Span]
) -> Iterator[Item]:
    record, header = top.path.removesuffix(".hea"), top.header
    only_segment = Segment(record.rpartition("/")[2], header.frames or 0)
    fetched, items = list[tuple[int, Segment]](), []
    for start, segment in placed(header.segments or [only_segment]):
        for part in frames_within(spans, header.fs_hz, start, segment.frames):
            source = headers[segment.name] if header.segments else top
            if can_cut(source.header) and source.header.frames and part != (0, segment.frames):
                name = f"{segment.name}_{part[0]:09d}"
                fetched.append((start + part[0], Segment(name, part[1] - part[0])))
                items.append(_cut_item(remote, record, source, name, part))
            elif (start, segment) not in fetched:
                fetched.append((start, segment))
                items.append(segment_item(remote, record, source))
    lines = (
        top.lines
        if fetched == [(0, only_segment)] and not header.segments
        else _master(top, fetched)
    )
    text = "".join(f"{line}\n" for line in [*lines, f"# {spans_comment(spans)}"])
    parent_headers = {top.path: text.encode("latin-1")}
    if layout := headers.get(header.layout or ""):
        parent_headers[layout.path] = layout.data
    # The master goes first, so that no segment is ever taken for a record of its own.
    return (
        replace(item, texts={**parent_headers, **item.texts, **parent_headers}) for item in items
    )


def plan_excerpts(
    remote: Remote, rule: Excerpts, records: Sequence[str], options: ReadOptions
) -> DownloadPlan:
    plan, seen = DownloadPlan(), set[str]()
    masters: list[tuple[HeaderFile, dict[str, HeaderFile]]] = []

    def read(
        top: HeaderFile, headers: dict[str, HeaderFile], segments: Sequence[Segment]
    ) -> list[Header | None]:
        for segment, result in zip(
            segments, get_headers(remote, top.folder, segments), strict=True
        ):
            if isinstance(result, FetchError):
                plan.failures.append(result.failure(top.path.removesuffix(".hea")))
            else:
                headers[segment.name] = result
        return [headers[s.name].header if s.name in headers else None for s in segments]

    for record in (record for record in records if record not in seen):
        if isinstance(top := get_header(remote, record), FetchError):
            plan.failures.append(top.failure(record))
            continue
        seen.update(top.folder + segment.name for segment in top.header.segments)
        masters.append((top, {}))
    candidates = [
        wfdb_candidate(top.header, partial(read, top, headers), options, rule)
        for top, headers in masters
    ]
    chosen = choose_spans(candidates, rule)
    # With a header hidden by the network, the excerpts would lie elsewhere.
    if any(failure.temporary for failure in plan.failures):
        return plan
    for (top, headers), spans in zip(masters, chosen, strict=True):
        try:
            plan.items += _items(remote, top, headers, spans)
        except FetchError as error:
            plan.failures.append(error.failure(top.path.removesuffix(".hea")))
    return plan
