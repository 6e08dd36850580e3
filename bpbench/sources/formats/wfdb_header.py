"""Parses WFDB headers, single- and multi-segment, without importing wfdb.

It accepts what PhysioNet really serves and wfdb refuses: paths in names, a master that
miscounts its segments, any line ending.
"""

import math
import re
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from bpbench.errors import RecordError
from bpbench.sources import limits

GAP = "~"
FLAC_FORMATS = frozenset({508, 516, 524})
_BYTES_PER_SAMPLES = {
    **dict.fromkeys((8, 80), (1, 1)),
    **dict.fromkeys((16, 61, 160), (2, 1)),
    **dict.fromkeys((310, 311), (4, 3)),
    24: (3, 1),
    32: (4, 1),
    212: (3, 2),
}
_SMALL_BYTES = 2048
_DEFAULT_FS_HZ = 250.0
_DEFAULT_GAIN = 200.0
_COUNT = r"([0-9]{1,18})"
_FORMAT = re.compile(rf"{_COUNT}(?:x{_COUNT})?(?::{_COUNT})?(?:\+{_COUNT})?")
_GAIN = re.compile(r"([-+0-9.eE]+)(?:\(([-+]?[0-9]{1,18})\))?(?:/(.*))?")
_PLAIN_SEGMENT = re.compile(rf"^([\w~-]+) {_COUNT}$", re.M)
_INTEGER = re.compile(r"[-+]?[0-9]{1,18}")
_WEB_PAGE = re.compile(rb"(\xef\xbb\xbf)?\s*<(!doctype\s|html|head|body|\?xml\s|!--\s)", re.I)


class Signal(NamedTuple):
    """A tuple, as `Segment` is, because a database has millions and tuples are quick to make."""

    file: str
    """The signal file's name, with any folders removed; `~` in a layout."""
    format: int
    samples_per_frame: int
    skew_frames: int
    byte_offset: int
    gain: float
    calibrated: bool
    baseline: int
    units: str
    """Empty if the header gives none."""
    checksum: int | None
    """The sum of the stored samples, modulo 65536."""
    name: str
    top: int | None = None
    """The converter's highest value, if the header gives its resolution."""


class Segment(NamedTuple):
    name: str
    frames: int

    @property
    def has_signal(self) -> bool:
        """False for a gap and for the layout."""
        return self.name != GAP and self.frames > 0


@dataclass(frozen=True)
class Header:
    name: str
    signal_count: int
    fs_hz: float
    """Frames a second."""
    frames: int | None
    """None if the header leaves the length to the signal file."""
    start_time: str | None
    """ISO 8601, if the header has a date."""
    signals: tuple[Signal, ...]
    """Empty in a master."""
    segments: tuple[Segment, ...]
    """As listed, with the layout and the gaps. Empty in a single-segment header."""
    declared_segments: int
    comments: tuple[str, ...]
    start_clock: str = ""
    """The time of day, if it gives one."""

    @property
    def names(self) -> list[str]:
        return [signal.name for signal in self.signals]

    @property
    def files(self) -> list[str]:
        return list(dict.fromkeys(s.file for s in self.signals if s.file != GAP))

    @property
    def layout(self) -> str | None:
        """The name of a master's layout header."""
        first = self.segments[0] if self.segments else None
        return first.name if first and first.frames == 0 and first.name != GAP else None

    def signals_in(self, file: str) -> list[Signal]:
        return [signal for signal in self.signals if signal.file == file]

    def expected_bytes(self, file: str) -> int | None:
        """The least size of a whole signal file; None if it is compressed or of unstated length."""
        signals = self.signals_in(file)
        if self.frames is None or signals[0].format not in _BYTES_PER_SAMPLES:
            return None
        size, per_samples = _BYTES_PER_SAMPLES[signals[0].format]
        samples = self.frames * sum(signal.samples_per_frame for signal in signals)
        return signals[0].byte_offset - (-samples * size // per_samples)

    def frames_in(self, file: str, size_bytes: int) -> int | None:
        """How many whole frames a signal file of this size holds; None if it is compressed."""
        signals = self.signals_in(file)
        if signals[0].format not in _BYTES_PER_SAMPLES:
            return None
        size, per_samples = _BYTES_PER_SAMPLES[signals[0].format]
        samples = max(size_bytes - signals[0].byte_offset, 0) * per_samples // size
        return samples // sum(signal.samples_per_frame for signal in signals)


def is_web_page(start: bytes) -> bool:
    """Tell whether a file's first bytes are a server's error page saved in its place."""
    return _WEB_PAGE.match(start) is not None


def read_header(path: Path) -> Header:
    """Parse a header file. Raises OSError if it cannot be opened."""
    with path.open("rb", buffering=0) as file:
        data = file.read(_SMALL_BYTES)
        small = len(data) < _SMALL_BYTES
        if not small:
            data += file.read(limits.MAX_HEADER_BYTES)
    try:
        return _parse_small(data) if small else parse_header(_decode(data))
    except RecordError as error:
        raise RecordError(f"{path.name}: {error.cause}", error.fix) from None


@lru_cache(maxsize=2048)
def _parse_small(data: bytes) -> Header:
    """A segment's header is read twice: to name the files to hash, then to read them."""
    return parse_header(_decode(data))


def parse_header(text: str) -> Header:
    if len(text) > limits.MAX_HEADER_BYTES:
        raise RecordError(f"the header is over the limit of {limits.MAX_HEADER_BYTES >> 20} MB")
    lines = [line for line in map(str.strip, text.lstrip("\ufeff").splitlines()) if line]
    comments = tuple(line.lstrip("#").strip() for line in lines if line[0] == "#")
    lines = [line for line in lines if line[0] != "#" and line != "\x1a"]
    if not lines:
        raise RecordError("the header is empty", "Download or copy it again.")
    if lines[0][0] == "<":
        raise RecordError("the header is an HTML page, not a WFDB header", "Download it again.")

    name, count, rate, length, time, date = [*lines[0].split(), "", "", "", "", ""][:6]
    name, _, last = name.rpartition("/")
    is_master = bool(name) and _is_count(last)
    fs_hz = _number(rate.partition("/")[0]) if rate else _DEFAULT_FS_HZ
    if not _is_count(count) or not fs_hz > 0 or (length and not _is_count(length)):
        raise RecordError(f"not a WFDB header: its first line is {lines[0][:60]!r}")
    signal_count = int(count)
    if signal_count > limits.MAX_SIGNALS:
        raise RecordError(f"the header declares {count} signals; the limit is {limits.MAX_SIGNALS}")

    body = lines[1:] if is_master else lines[1 : signal_count + 1]
    if len(body) < (1 if is_master else signal_count):
        declared = f"{last} segments" if is_master else f"{count} signals"
        raise RecordError(
            f"the header is truncated: it declares {declared} and lists {len(body)}",
            "Download or copy it again.",
        )
    segments = _parse_segments(body) if is_master else ()
    frames = int(length or 0) or None
    limits.check_duration(max(frames or 0, sum(s.frames for s in segments)) / fs_hz)
    return Header(
        name=_last_part(name if is_master else last),
        signal_count=signal_count,
        fs_hz=fs_hz,
        frames=frames,
        start_time=_start_time(time, date) if date else None,
        signals=() if is_master else tuple(map(_parse_signal, body)),
        segments=segments,
        declared_segments=int(last) if is_master else 0,
        comments=comments,
        start_clock=time if time.count(":") > 1 else f"0:{time}" if ":" in time else "",
    )


def _parse_segments(lines: list[str]) -> tuple[Segment, ...]:
    plain = _PLAIN_SEGMENT.findall("\n".join(lines))
    if len(plain) == len(lines):
        return tuple([Segment(name, int(frames)) for name, frames in plain])
    return tuple(map(_parse_segment, lines))


def _parse_segment(line: str) -> Segment:
    fields = line.split()
    if len(fields) < 2 or not _is_count(fields[1]):
        raise RecordError(f"not a segment's name and length: {line[:60]!r}")
    return Segment(_last_part(fields[0]), int(fields[1]))


def _parse_signal(line: str) -> Signal:
    fields = line.split()
    storage = _FORMAT.fullmatch(fields[1]) if len(fields) > 1 else None
    scale = _GAIN.fullmatch(fields[2] if len(fields) > 2 else "0")
    gain = _number(scale[1]) if scale else math.nan
    if not storage or not scale or not (gain == 0 or 1e-20 < abs(gain) < 1e20):
        raise RecordError(f"not a WFDB signal line: {line[:80]!r}")
    samples_per_frame = int(storage[2] or 1) or 1
    if samples_per_frame > limits.MAX_SAMPLES_PER_FRAME:
        raise RecordError(
            f"the header declares {samples_per_frame} samples a frame; "
            f"the limit is {limits.MAX_SAMPLES_PER_FRAME}"
        )
    # Resolution, zero, first value, checksum and block size; the name follows the last one given.
    numbers: list[int] = []
    for field in fields[3:8]:
        if not _INTEGER.fullmatch(field):
            break
        numbers.append(int(field))
    zero = numbers[1] if len(numbers) > 1 else 0
    return Signal(
        file=_last_part(fields[0]),
        format=int(storage[1]),
        samples_per_frame=samples_per_frame,
        skew_frames=int(storage[3] or 0),
        byte_offset=int(storage[4] or 0),
        gain=gain or _DEFAULT_GAIN,
        calibrated=gain != 0,
        baseline=int(scale[2]) if scale[2] else zero,
        units=scale[3] or "",
        checksum=numbers[3] % 65536 if len(numbers) > 3 else None,
        name=" ".join(fields[3 + len(numbers) :]).rstrip(", "),
        top=zero + (1 << numbers[0] - 1) - 1 if numbers and 6 < numbers[0] <= 32 else None,
    )


def _start_time(time: str, date: str) -> str | None:
    try:
        day, month, year = map(int, date.split("/"))
        seconds = sum(float(part) * 60**i for i, part in enumerate(reversed(time.split(":"))))
        start = datetime(year, month, day) + timedelta(seconds=seconds)
    except (ValueError, OverflowError):
        return None
    return start.isoformat(timespec="milliseconds")


def _decode(data: bytes) -> str:
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return data.decode("utf-16", "replace")
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def _last_part(name: str) -> str:
    """PhysioBank ATM exports keep the server's folders in every name."""
    if "\0" in name:
        raise RecordError("not a WFDB header: it holds binary data")
    return name.replace("\\", "/").rpartition("/")[2]


def _is_count(text: str) -> bool:
    return text.isascii() and text.isdigit() and len(text) <= 18


def _number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        return math.nan
    return value if math.isfinite(value) else math.nan
