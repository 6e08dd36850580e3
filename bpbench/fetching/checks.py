"""Tells from a file's own content whether it is whole."""

import gzip
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bpbench.fetching.errors import BadContentError
from bpbench.sources.formats.wfdb_header import FLAC_FORMATS, Header

SUMMED_FORMATS = frozenset({16, 80, 212})
_BLOCK_FRAMES = 1 << 16
_BLOCK_BYTES = 1 << 20


def _decode(data: bytes, storage_format: int) -> NDArray[np.int16]:
    if storage_format == 16:
        return np.frombuffer(data, "<i2", len(data) // 2)
    if storage_format == 80:
        return np.frombuffer(data, np.uint8).astype(np.int16) - 128
    padded = np.frombuffer(data + bytes(-len(data) % 3), np.uint8)
    low, shared, high = padded.reshape(-1, 3).astype(np.int16).T
    pairs = np.stack([low | (shared & 15) << 8, high | (shared >> 4) << 8], axis=1)
    return (pairs.ravel()[: len(data) * 2 // 3] ^ 2048) - 2048


def _flac_blocks(path: Path, bits: int, columns: int, rows: int) -> Iterator[NDArray[np.int32]]:
    import soundfile

    try:
        with soundfile.SoundFile(path) as file:
            if file.channels != columns or file.format != "FLAC":
                raise BadContentError("not the FLAC file that its header describes")
            while rows and len(block := file.read(min(rows, _BLOCK_FRAMES), "int32", True)):
                rows -= len(block)
                yield block >> (32 - bits)
    except soundfile.SoundFileError:
        raise BadContentError("not a whole FLAC file") from None
    if rows:
        raise BadContentError("shorter than its header says")


def signal_sums(path: Path, header: Header, file: str, frames: int) -> list[int]:
    """WFDB's checksum of each signal in `file` over its first `frames`."""
    signals = header.signals_in(file)
    storage_format, widths = signals[0].format, [signal.samples_per_frame for signal in signals]
    if storage_format in FLAC_FORMATS:
        totals = np.zeros(len(signals), np.int64)
        for block in _flac_blocks(path, storage_format - 500, len(signals), frames * widths[0]):
            totals += block.sum(axis=0, dtype=np.int64)
        return [int(total) % 65536 for total in totals]

    width, bits = sum(widths), {16: 16, 80: 8, 212: 12}[storage_format]
    # An even count keeps format 212's pairs together.
    step = 2 * max(_BLOCK_BYTES // (4 * width), 1)
    totals = np.zeros(width, np.int64)
    with path.open("rb") as source:
        source.seek(signals[0].byte_offset)
        for start in range(0, frames, step):
            count = min(step, frames - start) * width
            samples = _decode(source.read(-(-count * bits // 8)), storage_format)
            if len(samples) < count:
                raise BadContentError("shorter than its header says")
            totals += samples[:count].reshape(-1, width).sum(axis=0, dtype=np.int64)
    return [int(total) % 65536 for total in np.add.reduceat(totals, np.cumsum([0, *widths[:-1]]))]


def check_signal_file(path: Path, header: Header, file: str, *, by_sums: bool) -> None:
    signals = header.signals_in(file)
    is_flac = signals[0].format in FLAC_FORMATS
    # A writer that computes no checksums puts 0 for each.
    by_sums = by_sums and any(signal.checksum for signal in signals)
    if header.frames is None or not (is_flac or (by_sums and signals[0].format in SUMMED_FORMATS)):
        return
    for signal, found in zip(signals, signal_sums(path, header, file, header.frames), strict=True):
        if by_sums and signal.checksum not in (None, found):
            raise BadContentError(f"the checksum of {signal.name} differs from its header's")


def check_vital(path: Path) -> None:
    """Reading a gzip stream to its end checks its length and its CRC."""
    try:
        with gzip.open(path) as file:
            if file.read(4) != b"VITA":
                raise BadContentError("not a .vital file")
            while file.read(_BLOCK_BYTES):
                pass
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise BadContentError("not a whole .vital file: it is truncated or damaged") from None
