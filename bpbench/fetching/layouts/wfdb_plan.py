"""Chooses from their headers the WFDB segments that hold the inputs and the ABP together."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from bpbench.errors import RecordError
from bpbench.fetching.checks import check_signal_file, signal_sums
from bpbench.fetching.errors import BadContentError, FetchError, FetchFailure
from bpbench.fetching.plan import ANY_SIZE, DownloadPlan, File, Item
from bpbench.fetching.remote import UNSAFE, Remote, is_safe
from bpbench.fetching.request import FetchRequest
from bpbench.fetching.responses import Extent
from bpbench.sources.channels import lacking_error
from bpbench.sources.excerpts import can_cut, has_all_roles, is_neonatal
from bpbench.sources.formats.wfdb_header import Header, Segment, parse_header
from bpbench.sources.recording import Span

_HEADERS_AHEAD = 32
_PADDING_BYTES = 1 << 20


@dataclass(frozen=True)
class HeaderFile:
    path: str
    data: bytes
    header: Header

    @property
    def folder(self) -> str:
        return self.path[: self.path.rfind("/") + 1]

    @property
    def lines(self) -> list[str]:
        return [line.strip() for line in self.data.decode("latin-1").split("\n") if line.strip()]


def get_header(remote: Remote, record: str) -> HeaderFile | FetchError:
    def parse(data: bytes) -> HeaderFile:
        try:
            header = parse_header(data.decode("utf-8", "replace"))
        except RecordError as error:
            raise BadContentError(error.cause) from None
        for file in header.files:
            if not is_safe(file) or file.endswith(".hea"):
                raise BadContentError(f"its signal file '{file}' is {UNSAFE}")
        return HeaderFile(f"{record}.hea", data, header)

    try:
        return remote.text(f"{record}.hea", parse)
    except FetchError as error:
        return error


def cut_header(
    source: HeaderFile, root: Path, part: Span, name: str, files: Mapping[str, str]
) -> bytes:
    """Build the header for a part of a segment. `files` maps signal files to their local names."""
    header, lines, frames = source.header, source.lines, part[1] - part[0]
    sums = {
        file: iter(signal_sums(root / source.folder / local_name, header, file, frames))
        for file, local_name in files.items()
    }
    rows = [number for number, line in enumerate(lines) if line[0] != "#"]

    def set_field(row: int, field: int, value: object) -> None:
        lines[row] = re.sub(rf"^((?:\S+\s+){{{field}}})\S+", rf"\g<1>{value}", lines[row])

    set_field(rows[0], 0, name)
    set_field(rows[0], 3, frames)
    if part[0]:
        # Its time of day is no longer true.
        lines[rows[0]] = " ".join(lines[rows[0]].split()[:4])
    for row, signal in zip(rows[1:], header.signals, strict=False):
        set_field(row, 0, files.get(signal.file, signal.file))
        checksum = (next(sums[signal.file]) + 32768) % 65536 - 32768 if signal.file in sums else 0
        if signal.checksum is not None:
            set_field(row, 6, checksum)
    kept = f"{frames}, after {part[0]}," if part[0] else f"the first {frames}"
    lines.append(f"# shortened by bpbench: {kept} of {header.frames} frames")
    return "".join(f"{line}\n" for line in lines).encode("latin-1")


def signal_extent(whole_bytes: int) -> Extent:
    return Extent(2 * whole_bytes + _PADDING_BYTES, whole_bytes)


def _frames_to_hold(source: HeaderFile, root: Path, wanted_s: float) -> tuple[int, int]:
    """Return the frames that the request needs, and those to keep: no fewer than are on disk."""
    header, whole = source.header, source.header.frames or 0
    if not can_cut(header) or wanted_s * header.fs_hz >= whole:
        return whole, whole
    # An even count keeps format 212's pairs together.
    wanted = min(2 * math.ceil(round(wanted_s * header.fs_hz, 3) / 2), whole)
    copies = {file: root / source.folder / file for file in header.files}
    on_disk = min(
        header.frames_in(file, copy.stat().st_size) or 0 if copy.is_file() else 0
        for file, copy in copies.items()
    )
    return wanted, whole if on_disk >= whole else max(wanted, on_disk - on_disk % 2)


def segment_item(
    remote: Remote,
    record: str,
    source: HeaderFile,
    wanted_s: float = math.inf,
    above: Sequence[HeaderFile] = (),
) -> Item:
    header = source.header
    wanted, frames = _frames_to_hold(source, remote.root, wanted_s)
    cut = frames < (header.frames or 0)
    files, asked_bytes = [], 0
    for name in header.files:
        path, whole_bytes = source.folder + name, header.expected_bytes(name)
        check = partial(
            check_signal_file, header=header, file=name, by_sums=path not in remote.checksums
        )
        if whole_bytes is None:
            files.append(File(path, remote.size(path), ANY_SIZE, check))
            asked_bytes += files[-1].size_bytes
            wanted = wanted or header.frames_in(name, files[-1].size_bytes) or 0
            continue
        size_bytes = replace(header, frames=frames).expected_bytes(name) or 0
        asked_bytes += replace(header, frames=wanted).expected_bytes(name) or 0
        extent = replace(signal_extent(whole_bytes), end=size_bytes if cut else None)
        # The header's checksums cover the whole file, so they say nothing of its start.
        files.append(File(path, size_bytes, extent, (lambda copy: None) if cut else check))

    # The master goes first, so that no segment is ever taken for a record of its own.
    texts: dict[str, bytes | Callable[[], bytes]] = {file.path: file.data for file in above}
    same = {name: name for name in header.files}
    shortened = partial(cut_header, source, remote.root, (0, frames), header.name, same)
    texts[source.path] = shortened if cut else source.data
    return Item(record, wanted / header.fs_hz, asked_bytes, tuple(files), texts)


def get_headers(
    remote: Remote, folder: str, segments: Sequence[Segment]
) -> list[HeaderFile | FetchError]:
    context = copy_context()  # It says how an error message spells settings.

    def header_of(segment: Segment) -> HeaderFile | FetchError:
        return context.copy().run(get_header, remote, folder + segment.name)

    with ThreadPoolExecutor(remote.client.connections) as pool:
        return list(pool.map(header_of, segments))


def _segment_headers(
    remote: Remote, master: HeaderFile, left_s: Callable[[], float]
) -> Iterator[HeaderFile | FetchError]:
    """In time order, reading ahead only the headers that are sure to be needed."""
    segments = [s for s in dict.fromkeys(master.header.segments) if s.has_signal]
    start = 0
    while start < len(segments) and left_s() > 0:
        end, frames, wanted = start, 0, left_s() * master.header.fs_hz
        while end < min(len(segments), start + _HEADERS_AHEAD) and frames < wanted:
            frames += segments[end].frames
            end += 1
        yield from get_headers(remote, master.folder, segments[start:end])
        start = end


def _signal_headers(remote: Remote, master: HeaderFile) -> list[HeaderFile | FetchError]:
    """The headers that tell which signals a record has at all."""
    if master.header.layout:
        return [get_header(remote, master.folder + master.header.layout)]
    # With no layout, every segment should have the same signals. Three are asked, in case.
    segments = [segment for segment in master.header.segments if segment.has_signal]
    sample = dict.fromkeys(segments[:1] + segments[len(segments) // 2 :][:1] + segments[-1:])
    return get_headers(remote, master.folder, list(sample))


class _Planner:
    def __init__(self, remote: Remote, request: FetchRequest) -> None:
        self.remote, self.request = remote, request
        self.options, self.plan = request.options, DownloadPlan()
        self.left_s = request.max_s
        self.seen: set[str] = set()

    def add_record(self, record: str) -> None:
        top = get_header(self.remote, record)
        if isinstance(top, FetchError):
            self.plan.failures.append(top.failure(record))
            return
        self.seen.update(top.folder + segment.name for segment in top.header.segments)
        choosing = self.request.subjects is not None and self.request.names is None
        if choosing and is_neonatal(top.header):
            return
        before = len(self.plan.items), len(self.plan.failures)
        names = self._add_segments(record, top) if top.header.segments else top.header.names
        if not top.header.segments:
            self._add_item(record, top, [])
        if self.request.names and before == (len(self.plan.items), len(self.plan.failures)):
            self.plan.failures.append(
                FetchFailure(record, lacking_error(names, self.options, self.options.roles).cause)
            )

    def _add_segments(self, record: str, master: HeaderFile) -> list[str]:
        """Add a record's usable segments to the plan, and return the names of its signals."""
        declared, listed = master.header.declared_segments, len(master.header.segments)
        if declared != listed:
            reason = f"{master.path}: it declares {declared} segments and lists {listed}"
            self.plan.failures.append(FetchFailure(record, f"{reason}; those listed are used"))
            self.remote.forget(master.path)

        sampled = _signal_headers(self.remote, master)
        headers = [source for source in sampled if isinstance(source, HeaderFile)]
        names = list(dict.fromkeys(name for source in headers for name in source.header.names))
        usable = any(has_all_roles(source.header, self.options) for source in headers)
        if len(headers) == len(sampled) and not usable:
            return names
        if master.header.layout and isinstance(sampled[0], FetchError):
            self.plan.failures.append(sampled[0].failure(record))
        above = [*headers, master] if master.header.layout else [master]
        for source in _segment_headers(self.remote, master, lambda: self.left_s):
            if isinstance(source, FetchError):
                self.plan.failures.append(source.failure(record))
            else:
                self._add_item(record, source, above[::-1])
        return names

    def _add_item(self, record: str, source: HeaderFile, above: Sequence[HeaderFile]) -> None:
        usable = has_all_roles(source.header, self.options) and source.header.files
        if self.left_s <= 0 or not usable:
            return
        try:
            item = segment_item(self.remote, record, source, self.left_s, above)
        except FetchError as error:
            self.plan.failures.append(error.failure(record))
            return
        self.plan.items.append(item)
        self.left_s -= item.seconds
        if self.left_s * source.header.fs_hz < 0.5:
            self.left_s = 0


def plan_records(remote: Remote, request: FetchRequest, records: Sequence[str]) -> DownloadPlan:
    """Take one subject's records in order, until the hours asked for are reached."""
    planner = _Planner(remote, request)
    for record in records:
        if planner.left_s > 0 and record not in planner.seen:
            planner.add_record(record)
    return planner.plan
