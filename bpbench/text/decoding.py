"""Bytes to text, whatever the encoding, line ending or compression, in bounded memory."""

import codecs
import gzip
import io
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

from bpbench.errors import UsageError

MAX_TEXT_CHARS = 64 << 20
"""For files that are read whole."""
MAX_LINE_CHARS = 16 << 20
MAX_GZIP_RATIO = 300
"""Applies past `MAX_TEXT_CHARS`. Signals and tables shrink 3 to 20 times."""
_BLOCK_BYTES = 1 << 20
_GZIP = b"\x1f\x8b"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or an Excel workbook",
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy file",
    b"PAR1\x15": "a Parquet file",
    b"%PDF-": "a PDF",
}
_WINDOWS_1252 = [bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)]


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    # Every byte keeps a letter of its own, so ids in another code page stay distinct.
    assert isinstance(error, UnicodeDecodeError)
    return _WINDOWS_1252[error.object[error.start]], error.start + 1


codecs.register_error("bpbench-legacy", _as_windows_1252)


def display_name(source: Path | str) -> str:
    return "standard input" if str(source) == "-" else str(source)


@contextmanager
def open_binary(source: Path | str) -> Iterator[io.BufferedIOBase]:
    """Open a file, or standard input for `-`."""
    if str(source) == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise UsageError("nothing is piped to standard input.", "Pipe it in, or name a file.")
        yield sys.stdin.buffer  # type: ignore[misc]
        return
    try:
        file = Path(source).expanduser().open("rb")
    except FileNotFoundError:
        raise UsageError(f"{source} does not exist.", "Check the path.") from None
    except IsADirectoryError:
        raise UsageError(f"{source} is a folder.", "Name a file.") from None
    except OSError as error:
        raise UsageError(f"cannot read {source}: {error.strerror}.") from None
    with file:
        yield file


def read_text(source: Path | str) -> str:
    """Read a whole file (`-`: standard input) as text whose lines end in `\\n`."""
    name = display_name(source)
    with open_binary(source) as file:
        return joined(text_blocks(file, name), name)


def joined(blocks: Iterator[str], name: str) -> str:
    taken, size = [], 0
    for block in blocks:
        taken.append(block)
        size += len(block)
        if size > MAX_TEXT_CHARS:
            raise UsageError(f"{name} is over the limit of {MAX_TEXT_CHARS >> 20} MB of text.")
    return "".join(taken)


def text_blocks(file: io.BufferedIOBase, name: str) -> Iterator[str]:
    """Yield whole lines, about a megabyte at a time, or sooner if a pipe holds no more."""
    rest = ""
    for text in _decoded(file, name):
        if "\0" in text:
            raise UsageError(f"{name} is not a text file: it holds binary data.")
        if end := text.rfind("\n") + 1:
            yield rest + text[:end]
            rest = text[end:]
        else:
            rest += text
        if len(rest) > MAX_LINE_CHARS:
            raise UsageError(
                f"{name} has a line longer than the limit of {MAX_LINE_CHARS >> 20} MB.",
                "Save it with one row on each line.",
            )
    if rest := rest.rstrip("\x1a"):
        yield rest


def _decoded(file: io.BufferedIOBase, name: str) -> Iterator[str]:
    try:
        data = _first_bytes(file)
        rest = iter(lambda: file.read1(_BLOCK_BYTES), b"")
        if data.startswith(_GZIP):
            rest = _unpacked(_Rejoined(data, file), name)
            data = next(rest, b"")
        for magic, kind in _NOT_TEXT.items():
            if data.startswith(magic):
                raise UsageError(f"{name} is {kind}, not text.", "Save it as plain text or CSV.")
        encoding = _encoding(data)
        errors = "bpbench-legacy" if encoding == "utf-8" else "replace"
        decoder = io.IncrementalNewlineDecoder(
            codecs.getincrementaldecoder(encoding)(errors), translate=True
        )
        for block in chain([data], rest):
            # Files joined with `cat` keep their byte-order marks.
            yield decoder.decode(block).replace("\ufeff", "")
        yield decoder.decode(b"", final=True)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise UsageError(
            f"{name} is a truncated or damaged gzip file.", "Download or copy it again."
        ) from None
    except OSError as error:
        raise UsageError(f"cannot read {name}: {error.strerror or error}.") from None


def _unpacked(packed: "_Rejoined", name: str) -> Iterator[bytes]:
    file = gzip.GzipFile(fileobj=packed, mode="rb")
    pending, size = [], 0
    while data := file.read(_BLOCK_BYTES):
        pending.append(data)
        size += len(data)
        # What may yet be refused is held back, as parsing it takes far longer than unpacking it.
        if size <= MAX_GZIP_RATIO * packed.count:
            yield from pending
            pending = []
        elif size > MAX_TEXT_CHARS:
            raise UsageError(
                f"{name} unpacks to over the limit of {MAX_GZIP_RATIO} times its size.",
                "If it is real data, decompress it first.",
            )
    yield from pending


def _first_bytes(file: io.BufferedIOBase) -> bytes:
    data = file.read1(_BLOCK_BYTES)
    while len(data) < 8 and (more := file.read1(_BLOCK_BYTES)):
        data += more
    return data


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0:400:2], start[1:400:2]
    if not even.count(0) and odd.count(0) > len(odd) / 2:
        return "utf-16-le"
    if not odd.count(0) and even.count(0) > len(even) / 2 and odd:
        return "utf-16-be"
    return "utf-8"


class _Rejoined(io.RawIOBase):
    """A pipe with the bytes that were already taken from it put back in front."""

    def __init__(self, start: bytes, file: io.BufferedIOBase) -> None:
        self._start = io.BytesIO(start)
        self._file = file
        self.count = 0

    def read(self, size: int = -1) -> bytes:
        data = self._start.read(size) or self._file.read1(size)
        self.count += len(data)
        return data
