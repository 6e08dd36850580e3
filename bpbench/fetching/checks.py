"""Tells from a file's own content whether it is whole."""

import gzip
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bpbench.errors import RecordError
from bpbench.fetching.errors import BadContentError, FetchError
from bpbench.libraries import load_library
from bpbench.sources.formats.wfdb_header import FLAC_FORMATS, Header
from bpbench.sources.formats.wfdb_samples import OFFSETS, stored_frames

_BLOCK_FRAMES = 1 << 16
_BLOCK_BYTES = 1 << 20


def _flac_blocks(path: Path, bits: int, columns: int, rows: int) -> Iterator[NDArray[np.int32]]:
    soundfile = load_library("flac")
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

    if (header.frames_in(file, path.stat().st_size) or 0) < frames:
        raise BadContentError("shorter than its header says")
    step = max(_BLOCK_BYTES // (2 * sum(widths)), 1)
    totals = np.full(sum(widths), -frames * OFFSETS[storage_format], np.int64)
    for start in range(0, frames, step):
        try:
            stored = stored_frames(path, signals, start, min(start + step, frames))
        except RecordError as error:
            raise FetchError(error.cause, temporary=True) from None
        totals += stored.sum(axis=0, dtype=np.int64)
    return [int(total) % 65536 for total in np.add.reduceat(totals, np.cumsum([0, *widths[:-1]]))]


def check_signal_file(path: Path, header: Header, file: str, *, by_sums: bool) -> None:
    signals = header.signals_in(file)
    is_flac = signals[0].format in FLAC_FORMATS
    # A writer that computes no checksums puts 0 for each.
    by_sums = by_sums and any(signal.checksum for signal in signals)
    if header.frames is None or not (is_flac or (by_sums and signals[0].format in OFFSETS)):
        return
    for signal, checksum in zip(
        signals, signal_sums(path, header, file, header.frames), strict=True
    ):
        if by_sums and signal.checksum not in (None, checksum):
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
