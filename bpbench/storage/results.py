"""A results file: runs' predictions, settings and provenance, with no signals and no figures.

It is a ZIP of one JSON file and NPY arrays. It comes from strangers, so nothing in it is trusted:
each array must have its checksum, and the one type and shape that its name calls for.
`exchange/results_schema.py` validates the JSON file.
"""

import io
import zipfile
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Final, Literal

import numpy as np
import xxhash
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field

from bpbench.arrays import with_map
from bpbench.errors import UsageError
from bpbench.storage.checksummed import DamagedFileError, json_text, parse_json
from bpbench.storage.runs import SEXES, Predictions, RunInfo
from bpbench.storage.windows import key_index, key_record, window_keys

MOST_WINDOWS: Final = 20_000_000
"""In the test part of one split, over all its folds."""
MOST_RUNS: Final = 2_000
MOST_BYTES: Final = 8 << 30
_MOST_MANIFEST_BYTES: Final = 64 << 20
_MOST_RATIO: Final = 200
_ALWAYS_FINE_BYTES: Final = 256 << 20
_NPY_HEADER_BYTES: Final = 128
_MANIFEST: Final = "results.json"
_FIX: Final = "Ask for it again. `bpbench export --what results` writes one; it must not be edited."
_FEWER_RUNS: Final = (
    "Put fewer runs in one file: `bpbench export --what results --model NAME --output FILE.zip`."
)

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
_LARGEST: Final = {
    "reference": 1e4,
    "at_calibration": 1e4,
    "reading": 1e4,
    "predicted": 1e15,
    "margin": 1e15,
}
"""In mmHg. A model may be as wrong as it likes, as long as its squared errors stay finite."""
_LONGEST_S: Final = 1e12


class WindowTable(BaseModel):
    """The test windows of one fold of a split, which its runs share."""

    model_config = ConfigDict(extra="forbid")

    rows: int = Field(gt=0)
    subjects: list[str]
    records: list[str]
    """By the upper half of a window's `key`."""
    optional: list[Literal["at_calibration", "reading", "age_years", "sex"]]


def table_name(run: RunInfo) -> str:
    return f"{run.split}-{run.fold}"


def check_limits(what: str, runs: Sequence[RunInfo], tables: Mapping[str, WindowTable]) -> None:
    """Refuse more runs or test windows than a results file may hold."""
    windows = Counter[str]()
    for name, split in {table_name(run): run.split for run in runs}.items():
        windows[split] += tables[name].rows
    if len(runs) > MOST_RUNS:
        raise UsageError(
            f"{what} is too large: it declares {len(runs):,} runs, over the limit of "
            f"{MOST_RUNS:,}.",
            _FEWER_RUNS,
        )
    if (most := max(windows.values(), default=0)) > MOST_WINDOWS:
        raise UsageError(
            f"{what} is too large: it declares {most:,} test windows in one split, over the limit "
            f"of {MOST_WINDOWS:,}.",
            "Share the runs of a smaller dataset, or of a suite that sets `max_windows`.",
        )


def _array_bytes(name: str, values: NDArray[Any]) -> bytes:
    kind, data = np.dtype(_TYPES[name]), io.BytesIO()
    values = values[:, :2] if kind.shape else values
    np.save(data, np.ascontiguousarray(values, kind.base), allow_pickle=False)
    return data.getvalue()


def write_results(file: IO[bytes], runs: Iterable[tuple[RunInfo, Predictions, list[str]]]) -> None:
    """Write runs, each given with the record names of the dataset that it was tested on."""
    tables, written, checksums = dict[str, WindowTable](), [], {}
    with zipfile.ZipFile(file, "w") as archive:

        def add(folder: str, name: str, values: NDArray[Any]) -> None:
            member, data = f"{folder}/{name}.npy", _array_bytes(name, values)
            archive.writestr(zipfile.ZipInfo(member), data, zipfile.ZIP_DEFLATED)
            checksums[member] = xxhash.xxh3_128_hexdigest(data)

        for run, predictions, names in runs:
            columns = predictions.columns()
            if (table := table_name(run)) not in tables:
                tested, record = np.unique(key_record(predictions.key), return_inverse=True)
                columns["key"] = predictions.key + (record - tested[record] << 32)
                optional: list[Any] = [name for name in _OPTIONAL_COLUMNS if name in columns]
                tables[table] = WindowTable(
                    rows=len(record),
                    subjects=list(predictions.subjects),
                    records=[names[index] for index in tested],
                    optional=optional,
                )
                for name in (*_WINDOW_COLUMNS, *optional):
                    add(f"windows/{table}", name, columns[name])
            for name in filter(columns.__contains__, _RUN_COLUMNS):
                add(f"runs/{run.fingerprint}", name, columns[name])
            written.append(run)
        check_limits("the results file", written, tables)
        content = {
            "windows": {name: table.model_dump() for name, table in tables.items()},
            "runs": [run.content() for run in written],
            "arrays": checksums,
        }
        text = json_text("results", content)
        archive.writestr(zipfile.ZipInfo(_MANIFEST), text, zipfile.ZIP_DEFLATED)


def damaged_results(path: Path, cause: str) -> UsageError:
    return UsageError(f"{path} is not a complete results file: {cause.rstrip('.')}.", _FIX)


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


def _parse_array(data: bytes, member: str, rows: int) -> NDArray[Any]:
    name = Path(member).stem
    kind, expected = np.dtype(_TYPES[name]), io.BytesIO()
    header = {"descr": kind.base.str, "fortran_order": False, "shape": (rows, *kind.shape)}
    np.lib.format.write_array_header_1_0(expected, header)
    start = expected.tell()
    if data[:start] != expected.getvalue() or len(data) != start + rows * kind.itemsize:
        raise ValueError(f"{member} is not an array of {rows:,} rows of {kind}")
    values = np.frombuffer(data, kind, rows, start)
    if not kind.shape:
        return values != 0 if kind.kind == "b" else values
    if not (np.abs(values) < _LARGEST[name]).all() or (name == "margin" and (values < 0).any()):
        raise ValueError(f"{member} holds a value that is not a pressure")
    return with_map(values)


def _check_windows(name: str, table: WindowTable, columns: Mapping[str, NDArray[Any]]) -> None:
    def within(values: NDArray[Any], count: int) -> bool:
        return bool(((values >= 0) & (values < count)).all())

    key, absent = columns["key"], np.zeros(0)
    is_sound = {
        "subject": within(columns["subject"], len(table.subjects)),
        "key": within(key_record(key), len(table.records)) and (np.diff(key) > 0).all(),
        "time_s": (np.abs(columns["time_s"]) < _LONGEST_S).all(),
        "since_calibration_s": not np.isinf(columns["since_calibration_s"]).any(),
        "age_years": not np.isinf(columns.get("age_years", absent)).any(),
        "sex": within(columns.get("sex", absent), len(SEXES)),
        "subjects": len(set(table.subjects)) == len(table.subjects),
        "records": len(set(table.records)) == len(table.records),
    }
    for column, holds in is_sound.items():
        if not holds:
            raise ValueError(f"its table of windows {name} contradicts itself in `{column}`")


def _check_folds(split: str, folds: Sequence[tuple[WindowTable, NDArray[Any]]]) -> None:
    """Check that a split's folds, each given with its keys, can be pooled."""
    if len({frozenset(table.optional) for table, _ in folds}) > 1:
        raise ValueError(f"the folds of split {split} have different optional arrays")
    numbers, keys = dict[str, int](), []
    for table, key in folds:
        record = np.array([numbers.setdefault(name, len(numbers)) for name in table.records])
        keys.append(window_keys(record[key_record(key)], key_index(key)))
    if (np.diff(np.sort(np.concatenate(keys))) == 0).any():
        raise ValueError(f"split {split} tests the same window in two folds")


@dataclass(frozen=True)
class Results:
    """An open results file. Its arrays stay on disk until they are asked for."""

    path: Path
    runs: list[RunInfo]
    tables: dict[str, WindowTable]
    checksums: dict[str, str] | None
    """By array. A file of format 2 has none."""

    def records(self, run: RunInfo) -> list[str]:
        return self.tables[table_name(run)].records

    def predictions(self, run: RunInfo) -> Predictions:
        table = self.tables[table_name(run)]
        with _opened(self.path) as archive:
            members = [*self._window_members(run), *self._run_members(archive, run)]
            return Predictions(tuple(table.subjects), **self._read(archive, members, table.rows))

    def check_arrays(self) -> None:
        """Read every array once, and raise unless the file holds exactly what it declares."""
        folds = defaultdict(list)
        with _opened(self.path) as archive:
            self._check_members(archive)
            for name, run in {table_name(run): run for run in self.runs}.items():
                table = self.tables[name]
                columns = self._read(archive, self._window_members(run), table.rows)
                _check_windows(name, table, columns)
                folds[run.split].append((table, columns["key"]))
            for split, tables in folds.items():
                _check_folds(split, tables)
            for run in self.runs:
                rows = self.tables[table_name(run)].rows
                self._read(archive, self._run_members(archive, run), rows)

    def _window_members(self, run: RunInfo) -> list[str]:
        names = (*_WINDOW_COLUMNS, *self.tables[table_name(run)].optional)
        return [f"windows/{table_name(run)}/{name}.npy" for name in names]

    def _run_members(self, archive: zipfile.ZipFile, run: RunInfo) -> list[str]:
        *required, margin = (f"runs/{run.fingerprint}/{name}.npy" for name in _RUN_COLUMNS)
        has_intervals = margin in (self.checksums or archive.namelist())
        return [*required, margin] if has_intervals else required

    def _check_members(self, archive: zipfile.ZipFile) -> None:
        present = Counter(member.filename for member in archive.infolist() if not member.is_dir())
        declared = {_MANIFEST}
        for run in self.runs:
            declared.update(self._window_members(run), self._run_members(archive, run))
        if unknown := present - Counter(declared):
            raise ValueError(f"its part {min(unknown)!r} is not declared, or is there twice")
        if missing := declared.union(self.checksums or ()) - present.keys():
            raise KeyError(min(missing))

    def _read(self, archive: zipfile.ZipFile, members: list[str], rows: int) -> dict[str, Any]:
        columns, checksums = {}, self.checksums
        for member in members:
            name = Path(member).stem
            most_bytes = _NPY_HEADER_BYTES + rows * np.dtype(_TYPES[name]).itemsize
            data = _read_member(archive, member, most_bytes)
            if checksums is not None and checksums.get(member) != xxhash.xxh3_128_hexdigest(data):
                raise ValueError(f"the checksum of {member} does not match")
            columns[name] = _parse_array(data, member, rows)
        return columns


def read_manifest(path: Path) -> dict[str, Any]:
    """Return a file's `results.json`, after checking the file's size, version and checksum."""
    with _opened(path) as archive:
        size_bytes = sum(member.file_size for member in archive.infolist())
        limit = min(max(_MOST_RATIO * path.stat().st_size, _ALWAYS_FINE_BYTES), MOST_BYTES)
        if size_bytes > limit:
            raise UsageError(
                f"{path} is too large: it unpacks to {size_bytes:,} bytes, over the limit of "
                f"{limit:,}.",
                _FEWER_RUNS,
            )
        return parse_json(_read_member(archive, _MANIFEST, _MOST_MANIFEST_BYTES), path, "results")
