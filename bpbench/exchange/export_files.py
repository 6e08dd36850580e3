"""Writes a table that arrives in pieces as CSV or NPZ, without ever holding all of it."""

import csv
import io
import zipfile
from collections import defaultdict
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any, Final

import numpy as np

from bpbench.evaluation.example_sources import Columns
from bpbench.text.escape import csv_text

_WAVEFORM_DECIMALS: Final = 6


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
    """Return the number of rows. A column of two dimensions becomes NAME_0, NAME_1 and so on."""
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
    """Return the number of rows. An array's header needs its length, so pieces wait on disk."""
    rows = 0
    empties: dict[str, list[np.ndarray]] = defaultdict(list)
    with ExitStack() as stack:
        spools: dict[str, IO[bytes]] = defaultdict(
            lambda: stack.enter_context(TemporaryFile(dir=scratch))
        )
        for piece in pieces:
            rows += len(piece["window_id"])
            for name, column in piece.items():
                np.save(spools[name], column)
                empties[name].append(column[:0].copy())
        with zipfile.ZipFile(file, "w") as archive:
            for name, spool in spools.items():
                with spool, archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    _write_member(member, spool, empties[name], rows)
    return rows
