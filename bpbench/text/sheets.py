"""Excel, Parquet, NPZ and MAT tables as tab-separated text, so that one parser reads them all."""

import csv
import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np

from bpbench.errors import UsageError
from bpbench.libraries import load_library
from bpbench.text.decoding import display_name, open_binary, text_blocks

MAX_UNPACKED_BYTES = 1 << 30
MAX_SHEET_CELLS = 20_000_000
"""From A1 to the last row and column that hold a value. Calamine allocates them all."""
MAX_PARQUET_CELLS = 200_000_000
_BLOCK_ROWS = 1 << 14
_CHUNK_BYTES = 1 << 22
_WORKBOOK, _PARQUET = b"PK\x03\x04", b"PAR1"
_NPZ, _MAT = b".npy", b"MATLAB 5.0"
_SAVE_AS_CSV = "Save it as CSV, which is read in parts."
_FILLED_CELL = re.compile(rb"""[<:]c\s(?:[^>]*?\s)?r=["']([A-Z]+)([0-9]+)[^>]*+(?<!/)>""")
_CELL_START = re.compile(rb"<(?:\w+:)?c[\s/>]")
_ROW_END = re.compile(rb"</(?:\w+:)?row>")
_ROW_NUMBER = re.compile(rb"""row\s(?:[^>]*?\s)?r=["']([0-9]+)""")


@contextmanager
def open_text(
    source: Path | str, sheet: int | None = None, name: str = ""
) -> Iterator[Iterator[str]]:
    """Give whole lines of text, of a Parquet table or of a sheet, by default the first."""
    name = name or display_name(source)
    with open_binary(source) as file:
        magic = _magic(source)
        if magic in (_NPZ, _MAT):
            yield _array_blocks(file, name, magic)
        elif magic == _WORKBOOK:
            yield _sheet_blocks(Path(source).expanduser(), name, sheet)
        elif magic == _PARQUET:
            yield _parquet_blocks(file, name)
        else:
            yield text_blocks(file, name)


def sheet_numbers(source: Path | str) -> list[int]:
    """The visible sheets, counted from 1, if this is a workbook with more than one."""
    if _magic(source) != _WORKBOOK:
        return []
    path = Path(source).expanduser()
    with _as_damage(path.name, "workbook"):
        with zipfile.ZipFile(path) as archive:
            if sum(name.startswith("xl/worksheets/sheet") for name in archive.namelist()) == 1:
                return []
        with _workbook(path, path.name) as book:
            return _visible(book)


def _magic(source: Path | str) -> bytes:
    """A pipe has none, since neither format can be read without seeking."""
    path = Path(source).expanduser()
    with suppress(OSError):
        if str(source) != "-" and path.is_file():
            with path.open("rb") as file:
                start = file.read(128)
            if start.startswith(_WORKBOOK) and re.match(rb"(?s).{30}[^/]*?\.npy", start):
                return _NPZ
            return _MAT if start.startswith(_MAT) else start[:4]
    return b""


@contextmanager
def _as_damage(name: str, kind: str) -> Iterator[None]:
    try:
        yield
    except (UsageError, MemoryError):
        raise
    except BaseException as error:
        # A panic in calamine's Rust is no Exception.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        cause = " ".join(str(error).split())[:100].rstrip(".")
        raise UsageError(
            f"{name} is damaged, or is not a valid {kind}: {cause}.",
            "Copy or save it again.",
        ) from None


def _as_text(rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
        map(_cell_text, r) for r in rows
    )
    return text.getvalue()


def _cell_text(cell: Any) -> str:
    """A sheet holds every number as a float, but the id 58 is not `58.0`."""
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    return " ".join(str(cell).splitlines())


def _visible(book: Any) -> list[int]:
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    return [
        number
        for number, sheet in enumerate(book.sheets_metadata, 1)
        if (sheet.typ, sheet.visible) == (SheetTypeEnum.WorkSheet, SheetVisibleEnum.Visible)
    ]


def _sheet_blocks(path: Path, name: str, number: int | None) -> Iterator[str]:
    with _as_damage(name, "workbook"):
        with _workbook(path, name) as book:
            sheets = (
                book.get_sheet_by_index(n - 1) for n in ([number] if number else _visible(book))
            )
            sheet = next((sheet for sheet in sheets if sheet.height), None)
        rows = sheet.iter_rows() if sheet else iter(())
        while block := _as_text(islice(rows, _BLOCK_ROWS)):
            yield block


def _workbook(path: Path, name: str) -> Any:
    from python_calamine import CalamineWorkbook

    status = path.stat()
    if cause := _over_limit(path.absolute(), status.st_size, status.st_mtime_ns):
        raise UsageError(f"{name} {cause}.", f"Delete any stray cells. {_SAVE_AS_CSV}")
    with path.open("rb") as file:
        return CalamineWorkbook.from_filelike(file)


@lru_cache(maxsize=8)
def _over_limit(path: Path, *version: int) -> str:
    """Remembered, because a workbook is opened several times for each of its sheets."""
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise ValueError("it is a zip archive of something else")
        if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
            return f"unpacks to over the limit of {MAX_UNPACKED_BYTES >> 30} GB"
        for part in archive.infolist():
            with archive.open(part) as file:
                height, width = _extent(file)
            if height * width > MAX_SHEET_CELLS:
                return (
                    f"has a sheet that reaches row {height:,} and column {width:,}, "
                    f"over the limit of {MAX_SHEET_CELLS:,} cells"
                )
    return ""


def _extent(file: IO[bytes]) -> tuple[int, int]:
    """Count rows and columns from the cells, since the size that a sheet declares may be wrong."""
    height = width = 0
    rest = b""
    while chunk := file.read(_CHUNK_BYTES):
        xml, _, rest = (rest[-_CHUNK_BYTES:] + chunk).rpartition(b"row>")
        if cells := _FILLED_CELL.findall(xml):
            height = max(height, *map(int, {row for _, row in cells}))
            width = max(width, *map(_column_number, {letters for letters, _ in cells}))
        elif b"c>" in xml:
            # Some writers leave it to the order of the cells to say where they are.
            rows = _ROW_END.split(xml)
            height = max(height + len(rows), *map(int, _ROW_NUMBER.findall(xml)), 0)
            width = max(width, *(len(_CELL_START.findall(row)) for row in rows))
    return height, width


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(letters[:-5:-1]))


def _parquet_blocks(file: io.BufferedIOBase, name: str) -> Iterator[str]:
    parquet = load_library("parquet")
    import pyarrow as pa
    import pyarrow.csv

    with _as_damage(name, "Parquet file"):
        table = parquet.ParquetFile(file)
        stated, schema = table.metadata, table.schema_arrow
        size = sum(stated.row_group(n).total_byte_size for n in range(stated.num_row_groups))
        if size > MAX_UNPACKED_BYTES or stated.num_rows * stated.num_columns > MAX_PARQUET_CELLS:
            raise UsageError(
                f"{name} is over the limit of {MAX_PARQUET_CELLS:,} values, "
                f"or {MAX_UNPACKED_BYTES >> 30} GB unpacked.",
                "Leave out the columns that are not needed.",
            )
        names = [field.name for field in schema if not pa.types.is_nested(field.type)]
        # Of an index that rises evenly, such as subjects 1 to 40, pandas stores only the ends.
        indexes = (schema.pandas_metadata or {}).get("index_columns", [])
        ranges = [index for index in indexes if isinstance(index, dict) and index["name"]]
        yield _as_text([[*names, *(index["name"] for index in ranges)]])
        options, done = pyarrow.csv.WriteOptions(include_header=False, delimiter="\t"), 0
        for batch in table.iter_batches(_BLOCK_ROWS, columns=names, use_threads=False):
            columns = [
                pa.array([None if span is None else span.total_seconds() for span in c.to_pylist()])
                if pa.types.is_duration(c.type)
                else c
                for c in map(batch.column, names)
            ]
            for index in ranges:
                whole = range(index["start"], index["stop"], index["step"])
                columns.append(pa.array(whole[done : done + len(batch)]))
            done += len(batch)
            text = io.BytesIO()
            pyarrow.csv.write_csv(pa.table(columns, [""] * len(columns)), text, options)
            yield text.getvalue().decode()


def _array_blocks(file: Any, name: str, magic: bytes) -> Iterator[str]:
    """Yield an NPZ or MAT file's longest one-dimensional arrays as columns of text."""
    with _as_damage(name, "NPZ file" if magic == _NPZ else "MAT file"):
        if magic == _NPZ:
            arrays = np.load(file)
            size_bytes = sum(member.file_size for member in arrays.zip.infolist())
        else:
            from scipy.io import loadmat, whosmat

            size_bytes = sum(8 * int(np.prod(shape)) for _, shape, _ in whosmat(file))
        if size_bytes > MAX_UNPACKED_BYTES:
            raise UsageError(f"{name} unpacks to over {MAX_UNPACKED_BYTES >> 30} GB.", _SAVE_AS_CSV)
        arrays = arrays if magic == _NPZ else loadmat(file, squeeze_me=True)
        vectors = {key: np.atleast_1d(np.squeeze(arrays[key])) for key in arrays if key[:2] != "__"}
        vectors = {key: array for key, array in vectors.items() if array.ndim == 1}
        rows = max(map(len, vectors.values()), default=0)
        columns = {key: array for key, array in vectors.items() if len(array) == rows}
        yield _as_text([list(columns)])
        for first in range(0, rows, _BLOCK_ROWS):
            cells = (array[first : first + _BLOCK_ROWS].astype(str) for array in columns.values())
            yield _as_text(zip(*cells, strict=True))
