"""What a recording may declare. All are far above real use; docs/databases.md lists them."""

import math

from bpbench.errors import RecordError, UsageError
from bpbench.spelling import setting
from bpbench.text.decoding import MAX_GZIP_RATIO, MAX_TEXT_CHARS

MAX_HEADER_BYTES = 16 << 20
MAX_SIGNALS = 1024
MAX_SAMPLES_PER_FRAME = 4096
MAX_MEMBERS = 100_000
"""Records in one file, and files in one archive."""
MAX_DAYS = 400
MIN_FS_HZ = 20.0
MAX_FS_HZ = 100_000.0
MAX_LOADED_BYTES = 2 << 30
"""For formats that cannot be read in parts: the size once decompressed."""
MAX_ARCHIVE_BYTES = 256 << 30


def check_rate(fs_hz: float, name: str) -> None:
    if fs_hz < MIN_FS_HZ:
        raise RecordError(
            f"{name} has {fs_hz:.4g} samples a second: numerics, not a waveform",
            f"A waveform needs at least {MIN_FS_HZ:g} Hz.",
        )
    if not fs_hz <= MAX_FS_HZ:
        raise RecordError(f"{name} has a rate of {fs_hz:g} Hz; the limit is {MAX_FS_HZ:g} Hz")


def check_duration(duration_s: float) -> None:
    if not math.isfinite(duration_s) or duration_s > MAX_DAYS * 86400:
        raise RecordError(
            f"the record declares a length of {duration_s / 86400:.4g} days; "
            f"the limit is {MAX_DAYS} days"
        )


def check_loaded_size(size_bytes: int, what: str) -> None:
    if size_bytes > MAX_LOADED_BYTES:
        raise RecordError(
            f"{what} is larger than the limit of {MAX_LOADED_BYTES >> 30} GB once decompressed",
            "Split it, or save it as WFDB or CSV, which are read in parts.",
        )


def check_ratio(size_bytes: int, packed_bytes: int, name: str) -> None:
    if size_bytes > max(MAX_TEXT_CHARS, MAX_GZIP_RATIO * packed_bytes):
        raise RecordError(
            f"{name} unpacks to over the limit of {MAX_GZIP_RATIO} times its size",
            "If you trust it, unpack it yourself.",
        )


def given_rate(fs_hz: float | None) -> float | None:
    if fs_hz is not None and not MIN_FS_HZ <= fs_hz <= MAX_FS_HZ:
        given = setting("fs", fs_hz)
        raise UsageError(
            f"{given} is not a possible sampling rate for a waveform.",
            "Give it in Hz, such as 125.",
        )
    return fs_hz
