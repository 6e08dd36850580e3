"""Vital Recorder files, through the vitaldb package.

That package loads a truncated file without complaint, leaves gap markers in as values and
resamples without a filter, so the file is checked here and its stored blocks are laid out here.
"""

import gzip
import io
import math
import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import Indices, Samples
from bpbench.errors import RecordError
from bpbench.libraries import load_library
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

_WAVE = 1
_PACKET = struct.Struct("<xI")
_MAX_UNPACKED_PACKET = 1_000_000
"""vitaldb stops reading, silently, at a longer one."""
_AGAIN = "Download or copy it again."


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
    library = load_library("vital")
    _check_whole(ref.path)
    tracks = _load(library, ref.path, header_only=True).trks
    names = [name for name, track in tracks.items() if track.type == _WAVE]
    require_channels(names, options, roles)
    named = {find_signal(names, name) for name in options.signals.values()}
    wanted = [name for i, name in enumerate(names) if i in named or role_of(name) in roles]
    file = _load(library, ref.path, track_names=wanted)
    # A track can be declared and never filled, as ABP is when the line is labelled ART.
    names = [name for name in names if name not in wanted or _holds_samples(file.trks.get(name))]
    chosen = {role: names[i] for role, i in require_channels(names, options, roles).items()}
    columns = {role: SignalColumn(name, file.trks[name].unit) for role, name in chosen.items()}
    scales = scales_of(columns)
    waves = {
        role: _lay_out(name, file.trks[name], file.dtstart, scales[role])
        for role, name in chosen.items()
    }
    duration_s = float(max(wave.stops.max() / wave.fs_hz for wave in waves.values()))
    return Recording(
        lambda: checked(_pieces(waves, duration_s), columns),
        duration_s=duration_s,
        start_time=_start_time(file.dtstart),
    )


def _holds_samples(track: Any) -> bool:
    return track is not None and track.type == _WAVE and any(len(r["val"]) for r in track.recs)


def _load(library: Any, path: Path, **options: Any) -> Any:
    # vitaldb prints its errors and carries on.
    with redirect_stdout(io.StringIO()) as printed:
        try:
            file = library.VitalFile(str(path.absolute()), **options)
        except Exception as error:
            raise RecordError(f"{path.name} is damaged: {error}", _AGAIN) from None
    if problem := printed.getvalue().strip():
        raise RecordError(f"{path.name} is damaged: {problem[:200]}", _AGAIN)
    return file


def _lay_out(name: str, track: Any, origin: float, scale: float) -> _Wave:
    limits.check_rate(track.srate, name)
    blocks = sorted((r for r in track.recs if r["dt"] >= origin), key=lambda block: block["dt"])
    if not blocks:
        raise RecordError(f"the samples of {name} have no valid times", _AGAIN)
    limits.check_duration(blocks[-1]["dt"] - origin)
    starts, stops = [], [-2]
    for block in blocks:
        start = round((block["dt"] - origin) * track.srate)
        # Times are rounded to the millisecond, which must not open a hole of one sample.
        starts.append(stops[-1] if abs(start - stops[-1]) <= 1 else start)
        stops.append(starts[-1] + len(block["val"]))
    values = [block["val"] for block in blocks]
    gain, offset = (1.0, 0.0) if values[0].dtype.kind == "f" else (track.gain, track.offset)
    return _Wave(
        name, track.srate, gain * scale, offset * scale, values, *np.array([starts, stops[1:]])
    )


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


def _check_whole(path: Path) -> None:
    try:
        with path.open("rb") as stored:
            start = stored.read(64)
            if is_web_page(start):
                raise RecordError(f"{path.name} is an HTML page", "Download it again.")
            if not start.startswith(b"\x1f\x8b"):
                kind = "not a .vital file" if start else "empty"
                raise RecordError(f"{path.name} is {kind}", _AGAIN)
            stored.seek(0)
            _walk_packets(gzip.GzipFile(fileobj=stored), path.name, path.stat().st_size)
    except EOFError:
        raise RecordError(f"{path.name} is truncated", _AGAIN) from None
    except (zlib.error, gzip.BadGzipFile) as error:
        raise RecordError(f"{path.name} is damaged: {error}", _AGAIN) from None
    except OSError as error:
        raise RecordError(f"cannot read {path.name}: {error.strerror}") from None


def _walk_packets(file: gzip.GzipFile, name: str, stored_bytes: int) -> None:
    start = file.read(10)
    if not start.startswith(b"VITA"):
        raise RecordError(f"{name} is not a .vital file", _AGAIN)
    header = file.read(int.from_bytes(start[8:], "little"))
    packed = header[26:27] == b"\x01"
    data, at, declared = b"", 0, 0
    while more := file.read(1 << 20):
        data, at = data[at:] + more, max(at - len(data), 0)
        while at + _PACKET.size <= len(data):
            (length,) = _PACKET.unpack_from(data, at)
            at += _PACKET.size + length
            declared += _PACKET.size + length
            if not length or (length > _MAX_UNPACKED_PACKET and not packed):
                raise RecordError(f"{name} is damaged: it has a packet of {length} bytes", _AGAIN)
        limits.check_loaded_size(declared, name)
        if file.tell() > max(MAX_TEXT_CHARS, MAX_GZIP_RATIO * stored_bytes):
            raise RecordError(
                f"{name} unpacks to over the limit of {MAX_GZIP_RATIO} times its size"
            )
    if at != len(data) or not declared:
        raise EOFError
