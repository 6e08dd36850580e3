"""Vital Recorder files: a gzip stream of packets, most of which belong to other tracks.

The vitaldb package walks every packet in Python, and loads a truncated file without complaint. So
the packets are read here, by that package's rules, and the tests compare the two.
"""

import gzip
import math
import struct
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from operator import itemgetter
from pathlib import Path
from typing import IO, Any

import numpy as np
from isal import igzip, isal_zlib
from numpy.typing import NDArray

from bpbench.arrays import Indices, Mask, Samples
from bpbench.errors import RecordError
from bpbench.signals.decode import find_vital_packets
from bpbench.sources import limits
from bpbench.sources.channels import find_signal, require_channels, role_of
from bpbench.sources.formats.columns import SignalColumn, as_samples, checked, scales_of
from bpbench.sources.formats.wfdb_header import is_web_page
from bpbench.sources.recording import (
    Channel,
    Piece,
    ReadOptions,
    Recording,
    RecordRef,
    Role,
    piece_length,
)
from bpbench.text.decoding import MAX_GZIP_RATIO, MAX_TEXT_CHARS

_TRACK, _DATA, _COMMAND, _DEVICE, _RAW = 0, 1, 6, 9, 10
_WAVE, _NUMBER = 1, 2
_TRACK_ORDER = 5
_DTYPES = dict(enumerate(map(np.dtype, ["<f4", "<f8", "i1", "u1", "<i2", "<u2", "<i4", "<u4"]), 1))
_PACKET, _DATA_HEADER, _COUNT = struct.Struct("<BI"), struct.Struct("<HdH"), struct.Struct("<I")
_MAX_UNPACKED_PACKET = 1_000_000
"""vitaldb stops reading, silently, at a longer one."""
_READ_BYTES = 1 << 20
_AGAIN = "Download or copy it again."


Packet = tuple[int, bytes]
"""Its type and its body."""
_HEADER = -1
"""Stands for the file's header, which comes as its first packet."""


@dataclass
class _Track:
    kind: int
    dtype: np.dtype[Any] | None
    unit: str
    fs_hz: float
    gain: float
    offset: float
    blocks: list[tuple[float, bytes]] = field(default_factory=list)
    """The Unix time and the stored samples of each packet."""


@dataclass
class _Contents:
    start_unix_s: float = 0.0
    tracks: dict[str, _Track] = field(default_factory=dict)
    declared: list[tuple[int, str]] = field(default_factory=list)
    """The id and the name of each track. A file may declare either of them twice."""


@dataclass(frozen=True)
class _Wave:
    name: str
    fs_hz: float
    gain: float
    offset: float
    blocks: list[NDArray[Any]]
    starts: Indices
    stops: Indices

    def samples(self, start: int, stop: int) -> Samples:
        values = np.full(stop - start, np.nan)
        for index in np.flatnonzero((self.starts < stop) & (self.stops > start)):
            at = self.starts[index]
            first, last = max(at, start), min(self.stops[index], stop)
            values[first - start : last - start] = self.blocks[index][first - at : last - at]
        kind = self.blocks[0].dtype
        if kind.kind == "f":
            values[values > 4e9] = np.nan
        else:
            # Packing fills gaps with the lowest signed value, or the highest unsigned one.
            values[values == (np.iinfo(kind).min or np.iinfo(kind).max)] = np.nan
        with np.errstate(all="ignore"):
            return as_samples(values * self.gain + self.offset)


def open_recording(ref: RecordRef, options: ReadOptions, roles: Sequence[Role]) -> Recording:
    # The first pass ends before any packet is parsed, so that a truncated file is named as such.
    outline = _parse(list(_packets(ref.path, [])), ref.path.name)
    names = [name for name, track in outline.tracks.items() if track.kind == _WAVE]
    require_channels(names, options, roles)
    named = {find_signal(names, name) for name in options.signals.values()}
    wanted = [name for i, name in enumerate(names) if i in named or role_of(name) in roles]
    endings = tuple(wanted) or ("",)
    ids = [track_id for track_id, name in outline.declared if name.endswith(endings)]
    file = _parse(_packets(ref.path, ids), ref.path.name, endings)
    # A track can be declared and never filled, as ABP is when the line is labelled ART.
    names = [name for name in names if name not in wanted or _holds_samples(file.tracks[name])]
    chosen = {role: names[i] for role, i in require_channels(names, options, roles).items()}
    columns = {role: SignalColumn(name, file.tracks[name].unit) for role, name in chosen.items()}
    scales = scales_of(columns)
    waves = {
        role: _lay_out(name, file.tracks[name], file.start_unix_s, scales[role])
        for role, name in chosen.items()
    }
    duration_s = float(max(wave.stops.max() / wave.fs_hz for wave in waves.values()))
    return Recording(
        lambda: checked(_pieces(waves, duration_s), columns),
        duration_s=duration_s,
        start_time=_start_time(file.start_unix_s),
    )


def _holds_samples(track: _Track) -> bool:
    return any(samples for _, samples in track.blocks)


def _lay_out(name: str, track: _Track, origin: float, scale: float) -> _Wave:
    """Place a track's packets in time, and join those that follow each other into one block."""
    assert track.dtype
    limits.check_rate(track.fs_hz, name)
    packets = sorted((each for each in track.blocks if each[0] >= origin), key=itemgetter(0))
    if not packets:
        raise RecordError(f"the samples of {name} have no valid times", _AGAIN)
    limits.check_duration(packets[-1][0] - origin)
    starts, runs, stop = list[int](), list[list[bytes]](), -2
    for time, samples in packets:
        start = round((time - origin) * track.fs_hz)
        # Times are rounded to the millisecond, which must not open a hole of one sample.
        if abs(start - stop) > 1:
            starts.append(stop := start)
            runs.append([])
        runs[-1].append(samples)
        stop += len(samples) // track.dtype.itemsize
    blocks = [np.frombuffer(b"".join(run), track.dtype) for run in runs]
    stops = np.add(starts, [len(block) for block in blocks])
    gain, offset = (1.0, 0.0) if track.dtype.kind == "f" else (track.gain, track.offset)
    return _Wave(name, track.fs_hz, gain * scale, offset * scale, blocks, np.array(starts), stops)


def _pieces(waves: dict[Role, _Wave], duration_s: float) -> Iterator[Piece]:
    fastest_hz = max(wave.fs_hz for wave in waves.values())
    step_s = piece_length(fastest_hz) // math.ceil(fastest_hz)
    for start_s in range(0, math.ceil(duration_s), step_s):
        stop_s = min(start_s + step_s, duration_s)
        spans = {r: (round(start_s * w.fs_hz), round(stop_s * w.fs_hz)) for r, w in waves.items()}
        if all(
            start < stop and ((waves[role].starts < stop) & (waves[role].stops > start)).any()
            for role, (start, stop) in spans.items()
        ):
            yield Piece(
                float(start_s),
                {r: Channel(w.name, w.fs_hz, w.samples(*spans[r])) for r, w in waves.items()},
            )


def _start_time(timestamp: float) -> str | None:
    try:
        start = datetime(1970, 1, 1) + timedelta(seconds=timestamp)
    except (OverflowError, ValueError):
        return None
    return start.isoformat(timespec="milliseconds")


class _Fields:
    """Reads a packet's fields in turn. One that is cut short raises `struct.error`."""

    def __init__(self, body: bytes) -> None:
        self._body, self._at = body, 0

    @property
    def bytes_left(self) -> int:
        return len(self._body) - self._at

    def number(self, code: str) -> Any:
        (value,) = struct.unpack_from(f"<{code}", self._body, self._at)
        self._at += struct.calcsize(f"<{code}")
        return value

    def text(self) -> str:
        length = self.number("I")
        self._at += length
        return self._body[self._at - length : self._at].decode(errors="ignore")

    def optional(self, codes: str) -> list[Any]:
        """Read the numbers that later versions of the format added. An absent one is 0."""
        return [self.number(code) if self.bytes_left > 0 else 0 for code in codes]


def _read_device(fields: _Fields) -> tuple[int, str]:
    device_id, model, name = fields.number("I"), fields.text(), fields.text()
    return device_id, name or model


def _read_track(fields: _Fields, devices: dict[int, str]) -> tuple[int, str, _Track] | None:
    track_id, kind, stored_as = map(fields.number, "HBB")
    if kind in (_WAVE, _NUMBER) and stored_as not in _DTYPES:
        return None
    name, unit = fields.text(), fields.text() if fields.bytes_left > 0 else ""
    _, _, _, fs_hz, gain, offset, _, device_id, *_ = fields.optional("ffIfddBIIdd")
    if device_id and device_id in devices:
        name = f"{devices[device_id]}/{name}"
    return track_id, name, _Track(kind, _DTYPES.get(stored_as), unit, fs_hz, gain, offset)


def _check_unused(kind: int, fields: _Fields) -> None:
    """Nothing is taken from these packets, but one that is cut short shows a damaged file."""
    if kind == _COMMAND and fields.number("B") == _TRACK_ORDER:
        fields.number(f"{2 * fields.number('H')}s")
    elif kind == _RAW:
        fields.number("d"), fields.text(), fields.optional("BI")


def _add_data(body: bytes, name: str, contents: _Contents) -> None:
    header_bytes, time, _ = _DATA_HEADER.unpack_from(body)
    if contents.start_unix_s == 0 or 0 < time < contents.start_unix_s:
        contents.start_unix_s = time
    track, start = contents.tracks[name], 2 + header_bytes + _COUNT.size
    if track.kind == _WAVE and track.dtype and start <= len(body):
        stop = start + _COUNT.unpack_from(body, start - _COUNT.size)[0] * track.dtype.itemsize
        if stop <= len(body):
            track.blocks.append((time, body[start:stop]))


def _parse(
    packets: Iterable[Packet], file_name: str, endings: tuple[str, ...] = ("",)
) -> _Contents:
    """Collect the tracks whose names have one of these endings, as vitaldb chooses them."""
    contents, devices, names = _Contents(), dict[int, str](), dict[bytes, str]()
    try:
        for kind, body in packets:
            if kind == _DATA:
                if (name := names.get(body[10:12])) is not None:
                    _add_data(body, name, contents)
            elif kind == _HEADER:
                _Fields(body).number("h")  # The time zone is the one field that it must have.
                contents.start_unix_s = _Fields(body[10:]).number("d") if len(body) >= 26 else 0
            elif kind == _DEVICE:
                devices.update([_read_device(_Fields(body))])
            elif kind != _TRACK:
                _check_unused(kind, _Fields(body))
            elif (read := _read_track(_Fields(body), devices)) and read[1].endswith(endings):
                track_id, name, track = read
                names[body[:2]], contents.tracks[name] = name, track
                contents.declared.append((track_id, name))
    except struct.error:
        raise RecordError(f"{file_name} is damaged: a packet is cut short", _AGAIN) from None
    for name, track in contents.tracks.items():
        # vitaldb misreads these, so no curation version has ever kept them.
        if track.dtype in (np.int32, np.uint32) and _holds_samples(track):
            raise RecordError(f"{name} has 32-bit integer samples, which cannot be read")
    return contents


def _packets(path: Path, track_ids: Sequence[int]) -> Iterator[Packet]:
    """Yield every packet but the data of other tracks. Raise if the file is not whole."""
    wanted = np.zeros(1 << 16, np.bool_)
    wanted[list(track_ids)] = True
    try:
        with path.open("rb") as stored:
            start = stored.read(64)
            if is_web_page(start):
                raise RecordError(f"{path.name} is an HTML page", "Download it again.")
            if not start.startswith(b"\x1f\x8b"):
                kind = "not a .vital file" if start else "empty"
                raise RecordError(f"{path.name} is {kind}", _AGAIN)
            stored.seek(0)
            with igzip.open(stored) as file:
                yield from _walk_packets(file, wanted, path.name, path.stat().st_size)
    except EOFError:
        raise RecordError(f"{path.name} is truncated", _AGAIN) from None
    except (isal_zlib.error, gzip.BadGzipFile) as error:  # type: ignore[misc]
        raise RecordError(f"{path.name} is damaged: {error}", _AGAIN) from None
    except OSError as error:
        raise RecordError(f"cannot read {path.name}: {error.strerror}") from None


def _walk_packets(file: IO[bytes], wanted: Mask, name: str, stored_bytes: int) -> Iterator[Packet]:
    start = file.read(10)
    if not start.startswith(b"VITA"):
        raise RecordError(f"{name} is not a .vital file", _AGAIN)
    header = file.read(int.from_bytes(start[8:], "little"))
    yield _HEADER, header
    longest = 1 << 32 if header[26:27] == b"\x01" else _MAX_UNPACKED_PACKET
    data, walked = bytearray(), 0
    while more := file.read(_READ_BYTES):
        data += more
        starts, stop = find_vital_packets(np.frombuffer(data, np.uint8), longest, wanted)
        # The walk ends at a packet that is not whole yet, or whose length is impossible.
        declared = walked + stop
        if stop + _PACKET.size <= len(data):
            _, length = _PACKET.unpack_from(data, stop)
            if not 0 < length <= longest:
                raise RecordError(f"{name} is damaged: it has a packet of {length} bytes", _AGAIN)
            declared += _PACKET.size + length
        limits.check_loaded_size(declared, name)
        if file.tell() > max(MAX_TEXT_CHARS, MAX_GZIP_RATIO * stored_bytes):
            raise RecordError(
                f"{name} unpacks to over the limit of {MAX_GZIP_RATIO} times its size"
            )
        whole, walked = bytes(data[:stop]), walked + stop
        del data[:stop]
        for at in starts.tolist():
            kind, length = _PACKET.unpack_from(whole, at)
            yield kind, whole[at + _PACKET.size : at + _PACKET.size + length]
    if data or not walked:
        raise EOFError
