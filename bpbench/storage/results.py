"""A results file: runs' predictions, settings and provenance, with no signals and no figures.

It is a ZIP of one JSON file and NPY arrays. It comes from strangers, so nothing in it is trusted:
each array must have the one type and shape that its name calls for.
"""

import io
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any, Final

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel

from bpbench.arrays import with_map
from bpbench.errors import UsageError
from bpbench.storage.checksummed import DamagedFileError, json_text, parse_json
from bpbench.storage.runs import SEXES, Predictions, RunInfo
from bpbench.storage.windows import key_record

MOST_WINDOWS: Final = 20_000_000
MOST_BYTES: Final = 8 << 30
_MOST_MANIFEST_BYTES: Final = 64 << 20
_MOST_RATIO: Final = 200
_ALWAYS_FINE_BYTES: Final = 256 << 20
_NPY_HEADER_BYTES: Final = 128
_MANIFEST: Final = "results.json"
_FIX: Final = "Ask for it again. `bpbench export --what results` writes one; it must not be edited."

_WINDOW_COLUMNS: Final = {
    "subject": "<i4",
    "key": "<i8",
    "time_s": "<f8",
    "since_calibration_s": "<f4",
    "irregular": "|b1",
    "reference": "<2f4",
}
_OPTIONAL_COLUMNS: Final = {
    "at_calibration": "<2f4",
    "reading": "<2f4",
    "age_years": "<f4",
    "sex": "|i1",
}
_RUN_COLUMNS: Final = {"predicted": "<2f4", "answered": "|b1", "margin": "<2f4"}
_TYPES: Final = _WINDOW_COLUMNS | _OPTIONAL_COLUMNS | _RUN_COLUMNS


class _Table(BaseModel):
    """The test windows of one fold of a split, which its runs share."""

    rows: int
    subjects: list[str]
    records: list[str]
    """By the upper half of a window's `key`."""
    optional: list[str]


class _Manifest(BaseModel):
    windows: dict[str, _Table]
    runs: list[RunInfo]


def _table_name(run: RunInfo) -> str:
    return f"{run.split}-{run.fold}"


def _write_array(archive: zipfile.ZipFile, path: str, values: NDArray[Any]) -> None:
    kind, data = np.dtype(_TYPES[path.rpartition("/")[2]]), io.BytesIO()
    values = values[:, :2] if kind.shape else values
    np.save(data, np.ascontiguousarray(values, kind.base), allow_pickle=False)
    archive.writestr(zipfile.ZipInfo(f"{path}.npy"), data.getvalue(), zipfile.ZIP_DEFLATED)


def write_results(file: IO[bytes], runs: Iterable[tuple[RunInfo, Predictions, list[str]]]) -> None:
    """Given each run with the record names of the dataset that it was tested on."""
    tables, described = dict[str, _Table](), []
    with zipfile.ZipFile(file, "w") as archive:
        for run, predictions, names in runs:
            columns = predictions.columns()
            if (table := _table_name(run)) not in tables:
                tested, record = np.unique(key_record(predictions.key), return_inverse=True)
                columns["key"] = predictions.key + (record - tested[record] << 32)
                tables[table] = _Table(
                    rows=len(record),
                    subjects=list(predictions.subjects),
                    records=[names[index] for index in tested],
                    optional=[name for name in _OPTIONAL_COLUMNS if name in columns],
                )
                for name in (*_WINDOW_COLUMNS, *tables[table].optional):
                    _write_array(archive, f"windows/{table}/{name}", columns[name])
            for name in filter(columns.__contains__, _RUN_COLUMNS):
                _write_array(archive, f"runs/{run.fingerprint}/{name}", columns[name])
            described.append(run.content())
        content = {"windows": {n: t.model_dump() for n, t in tables.items()}, "runs": described}
        text = json_text("results", content)
        archive.writestr(zipfile.ZipInfo(_MANIFEST), text, zipfile.ZIP_DEFLATED)


def damaged_results(path: Path, cause: str) -> UsageError:
    return UsageError(f"{path} is not a whole results file: {cause.rstrip('.')}.", _FIX)


@contextmanager
def _opened(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise UsageError(f"cannot read the results file {path}: {error.strerror}.") from None
    except DamagedFileError as error:
        raise damaged_results(path, error.cause.partition("is damaged: ")[2]) from None
    except KeyError as error:
        raise damaged_results(path, f"a part is missing ({error.args[0]})") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError) as error:
        raise damaged_results(path, " ".join(str(error).split())[:200] or "it ends early") from None


def _read_member(archive: zipfile.ZipFile, name: str, most_bytes: int) -> bytes:
    member = archive.getinfo(name)
    if member.file_size > most_bytes:
        raise ValueError(f"{name} is too large: {member.file_size:,} bytes, over {most_bytes:,}")
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is compressed in an unknown way")
    with archive.open(member) as source:
        # With a limit, so that a false size cannot fill the memory.
        return source.read(member.file_size + 1)


def _read_array(archive: zipfile.ZipFile, path: str, rows: int) -> NDArray[Any]:
    kind = np.dtype(_TYPES[path.rpartition("/")[2]])
    data = io.BytesIO(
        _read_member(archive, f"{path}.npy", _NPY_HEADER_BYTES + rows * kind.itemsize)
    )
    expected = io.BytesIO()
    header = {"descr": kind.base.str, "fortran_order": False, "shape": (rows, *kind.shape)}
    np.lib.format.write_array_header_1_0(expected, header)
    if data.read(expected.tell()) != expected.getvalue():
        raise ValueError(f"{path} is not an array of {rows:,} rows of {kind}")
    values = np.frombuffer(data.read(), kind, rows)
    if kind.shape and not (np.abs(values) < 1e15).all():
        raise ValueError(f"{path} holds a value that is no pressure")
    return with_map(values) if kind.shape else values != 0 if kind.kind == "b" else values


def _check_windows(windows: Predictions, table: _Table) -> None:
    def within(values: NDArray[Any] | None, count: int) -> bool:
        return values is None or bool(((values >= 0) & (values < count)).all())

    sound = (
        within(windows.subject, len(table.subjects))
        and within(key_record(windows.key), len(table.records))
        and within(windows.sex, len(SEXES))
        and (np.diff(windows.key) > 0).all()
        and np.isfinite(windows.time_s).all()
        and all(len(set(names)) == len(names) for names in (table.subjects, table.records))
    )
    if not sound:
        raise ValueError("its table of windows contradicts itself")


@dataclass(frozen=True)
class Results:
    path: Path
    runs: list[RunInfo]
    _tables: dict[str, _Table]

    def records(self, run: RunInfo) -> list[str]:
        return self._tables[_table_name(run)].records

    def predictions(self, run: RunInfo) -> Predictions:
        table = self._tables[_table_name(run)]
        paths = [f"windows/{_table_name(run)}/{n}" for n in (*_WINDOW_COLUMNS, *table.optional)]
        paths += [f"runs/{run.fingerprint}/{name}" for name in _RUN_COLUMNS]
        with _opened(self.path) as archive:
            if f"{paths[-1]}.npy" not in archive.namelist():
                del paths[-1]  # most models give no interval
            columns = {p.rpartition("/")[2]: _read_array(archive, p, table.rows) for p in paths}
            predictions = Predictions(tuple(table.subjects), **columns)
            _check_windows(predictions, table)
        return predictions


def read_results(path: Path, origin: str) -> Results:
    """Read what a file says of its runs. Their arrays are read, and checked, when asked for."""
    with _opened(path) as archive:
        size_bytes = sum(member.file_size for member in archive.infolist())
        limit = min(max(_MOST_RATIO * path.stat().st_size, _ALWAYS_FINE_BYTES), MOST_BYTES)
        if size_bytes > limit:
            raise UsageError(
                f"{path} is too large: it unpacks to {size_bytes:,} bytes, over the limit of "
                f"{limit:,}.",
                "Ask for fewer runs in one file: `bpbench export --what results --model NAME`.",
            )
        content = parse_json(
            _read_member(archive, _MANIFEST, _MOST_MANIFEST_BYTES), path, "results"
        )
        manifest = _Manifest.model_validate(content)
        for run in manifest.runs:
            table = manifest.windows[_table_name(run)]
            if not (0 < table.rows <= MOST_WINDOWS and {*table.optional} <= {*_OPTIONAL_COLUMNS}):
                raise ValueError(f"it declares {table.rows:,} windows, or unknown columns")
        if not manifest.runs:
            raise ValueError("it holds no run")
    return Results(path, [replace(run, origin=origin) for run in manifest.runs], manifest.windows)
