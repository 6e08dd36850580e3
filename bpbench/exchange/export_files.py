"""Writes a table that arrives in pieces. Only a MAT file needs all of it in memory."""

import csv
import gzip
import io
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any, Final, cast

import numpy as np

from bpbench.errors import UsageError
from bpbench.evaluation.example_sources import Columns, join_columns
from bpbench.libraries import load_library
from bpbench.text.escape import csv_text

_WAVEFORM_DECIMALS: Final = 6
_SHEET_ROWS, _SHEET_COLUMNS = 1_048_576, 16_384
_NOT_WRITTEN: Final = (
    *("tsv", "xls", "xlsm", "ods", "json", "jsonl", "h5", "hdf5", "npy", "pkl", "feather", "rds"),
    *("zip", "bz2", "xz", "zst", "html", "md", "tex", "pdf", "png"),
)


def _length(piece: Columns) -> int:
    return len(next(iter(piece.values()), ()))


def _header(piece: Columns) -> list[str]:
    return [
        name if column.ndim == 1 else f"{name}_{index}"
        for name, column in piece.items()
        for index in range(1 if column.ndim == 1 else column.shape[1])
    ]


def _cells(column: np.ndarray) -> list[list[Any]]:
    """Each row's cells. A missing number is an empty one."""
    if column.dtype.kind == "U":
        return [[csv_text(text)] for text in column.tolist()]
    if column.ndim == 1:
        # The shortest text that gives the same float32 back.
        cells = column.astype(str).astype(object)[:, None]
    else:
        cells = column.astype(np.float64).round(_WAVEFORM_DECIMALS).astype(object)
    cells[np.isnan(column).reshape(cells.shape)] = ""
    return list(cells.tolist())


def write_csv(pieces: Iterable[Columns], file: IO[bytes]) -> int:
    """Return the number of rows, as each writer does."""
    rows = 0
    for number, piece in enumerate(pieces):
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        if number == 0:
            writer.writerow(_header(piece))
        for groups in zip(*map(_cells, piece.values()), strict=True):
            writer.writerow([cell for group in groups for cell in group])
            rows += 1
        file.write(text.getvalue().encode(errors="surrogateescape"))
    return rows


def as_rows(pieces: Iterable[Columns]) -> list[dict[str, Any]]:
    """The whole table as plain values, each number in its fewest digits."""
    rows = []
    for piece in pieces:
        columns = [
            column.astype(str).astype(float) if column.dtype.kind == "f" else column
            for column in piece.values()
        ]
        rows += [dict(zip(piece, row, strict=True)) for row in zip(*columns, strict=True)]
    return rows


def _write_member(member: IO[bytes], spool: IO[bytes], pieces: list[np.ndarray], rows: int) -> None:
    dtype = np.result_type(*{piece.dtype for piece in pieces})
    header = {
        "descr": np.lib.format.dtype_to_descr(dtype),
        "fortran_order": False,
        "shape": (rows, *pieces[0].shape[1:]),
    }
    np.lib.format.write_array_header_1_0(member, header)
    spool.seek(0)
    for _ in pieces:
        member.write(np.load(spool).astype(dtype).tobytes())


def write_npz(pieces: Iterable[Columns], file: IO[bytes], scratch: Path | None) -> int:
    """An array's header needs its length, so pieces wait on disk."""
    rows = 0
    empties: dict[str, list[np.ndarray]] = defaultdict(list)
    with ExitStack() as stack:
        spools: dict[str, IO[bytes]] = defaultdict(
            lambda: stack.enter_context(TemporaryFile(dir=scratch))
        )
        for piece in pieces:
            rows += _length(piece)
            for name, column in piece.items():
                np.save(spools[name], column)
                empties[name].append(column[:0].copy())
        with zipfile.ZipFile(file, "w") as archive:
            for name, spool in spools.items():
                with spool, archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    _write_member(member, spool, empties[name], rows)
    return rows


def _flat(piece: Columns) -> Columns:
    """A column of two dimensions becomes NAME_0, NAME_1 and so on."""
    columns = (
        each
        for column in piece.values()
        for each in column.reshape(len(column), *column.shape[1:] or (1,)).T
    )
    return dict(zip(_header(piece), columns, strict=True))


def write_gzip(pieces: Iterable[Columns], file: IO[bytes]) -> int:
    with gzip.GzipFile("", "wb", compresslevel=6, fileobj=file, mtime=0) as packed:
        return write_csv(pieces, cast(IO[bytes], packed))


def write_parquet(pieces: Iterable[Columns], file: IO[bytes]) -> int:
    parquet, rows = load_library("parquet"), 0
    import pyarrow as pa

    with ExitStack() as stack:
        for number, piece in enumerate(pieces):
            table = pa.table(
                {name: np.ascontiguousarray(each) for name, each in _flat(piece).items()}
            )
            if number == 0:
                writer = stack.enter_context(parquet.ParquetWriter(file, table.schema))
            writer.write_table(table)
            rows += len(table)
    return rows


def write_xlsx(pieces: Iterable[Columns], file: IO[bytes]) -> int:
    """Text is stored as text, so a name such as `=1+1` or `007` stays what it is."""
    from xlsxwriter import Workbook

    rows, literal = 0, {"strings_to_formulas": False, "strings_to_urls": False}
    with Workbook(file, {"constant_memory": True, "use_zip64": True, **literal}) as book:
        sheet = book.add_worksheet()
        for number, flat in enumerate(map(_flat, pieces)):
            if rows + _length(flat) >= _SHEET_ROWS or len(flat) > _SHEET_COLUMNS:
                raise UsageError(
                    f"an Excel sheet holds at most {_SHEET_ROWS:,} rows of {_SHEET_COLUMNS:,} "
                    "columns, and this table is larger.",
                    "Write a .parquet or a .csv.gz file.",
                )
            if number == 0:
                sheet.write_row(0, 0, list(flat))
            for row in as_rows([flat]):
                rows += 1
                for column, value in enumerate(row.values()):
                    if isinstance(value, str):
                        sheet.write_string(rows, column, value)
                    elif np.isfinite(value):
                        sheet.write_number(rows, column, value)
    return rows


def write_mat(pieces: Iterable[Columns], file: IO[bytes]) -> int:
    """Write a MAT file, built in memory: a variable for each column, with text in cell arrays."""
    from scipy.io import savemat

    buffered, size_bytes = [], 0
    for piece in pieces:
        buffered.append(piece)
        if (size_bytes := size_bytes + sum(each.nbytes for each in piece.values())) >= 1 << 31:
            raise UsageError(
                "a MAT file of version 5 holds at most 2 GB, and this table is larger.",
                "Write a .parquet file.",
            )
    table = join_columns(buffered) if buffered else {}
    cells = {name: each.astype(object) for name, each in table.items() if each.dtype.kind == "U"}
    packed = io.BytesIO()
    savemat(packed, table | cells, do_compression=True, oned_as="column")
    file.write(packed.getbuffer())
    return _length(table)


WRITERS: Final[dict[str, Callable[[Iterable[Columns], IO[bytes]], int]]] = {
    "csv": write_csv,
    "csv.gz": write_gzip,
    "parquet": write_parquet,
    "xlsx": write_xlsx,
    "mat": write_mat,
}
"""All but NPZ, which needs a folder for its scratch files."""


def choose_table_format(named: str | None, path: Path | None) -> str:
    """Return the named format, or else the one that the file's extension implies, or else CSV."""
    ending, known = path.suffix[1:].lower() if path else "", [*WRITERS, "npz"]
    implied = "csv.gz" if ending == "gz" else ending
    if implied in _NOT_WRITTEN or (implied in known and named not in (None, implied)):
        what = f"--format {named}" if implied in known else "any table that bpbench writes"
        raise UsageError(
            f"a file that ends in .{ending} cannot hold {what}.",
            f"End its name in .{named or ', .'.join(known)}.",
        )
    return named or (implied if implied in known else "csv")
