"""Parquet, one row a sample. Only the columns that are used are read, a batch at a time."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from bpbench.errors import RecordError
from bpbench.libraries import load_library
from bpbench.sources import limits
from bpbench.sources.channels import choose_channels
from bpbench.sources.formats.arrays.tree import Tree, reading, tree_recording
from bpbench.sources.formats.columns import BATCH_ROWS
from bpbench.sources.formats.matrix import WINDOWS_FIX
from bpbench.sources.formats.table_shapes import by_subject, rows_of, subject_column
from bpbench.sources.recording import ReadOptions, Recording, RecordRef, Role

_INDEX = "__index_level_0__"
"""What pandas calls an index with no name."""


class _Column:
    """Slices must follow one another, or start again from 0."""

    def __init__(self, path: Path, field: Any, rows: int) -> None:
        self._path, self._name = path, field.name
        self._buffer = np.empty(0)
        self._batches: Iterator[Any] = iter(())
        self.shape = (rows,)
        timed = str(field.type).startswith(("timestamp", "duration"))
        self.dtype = np.dtype("m8[ns]" if timed else float)

    def _read(self) -> Iterator[Any]:
        with _open(self._path) as file:
            for batch in file.iter_batches(BATCH_ROWS, columns=[self._name], use_threads=False):
                yield batch.column(0).to_numpy(zero_copy_only=False)

    def __getitem__(self, key: tuple[slice]) -> Any:
        start, stop, _ = key[0].indices(self.shape[0])
        if not start:
            self._batches = self._read()
            self._buffer = next(self._batches)
        while len(self._buffer) < stop - start:
            self._buffer = np.concatenate([self._buffer, next(self._batches)])
        values, self._buffer = np.split(self._buffer, [stop - start])
        return values


def _open(path: Path) -> Any:
    return load_library("parquet").ParquetFile(path, buffer_size=1 << 20, pre_buffer=False)


def _parse_metadata(metadata: Mapping[Any, Any] | None) -> Tree:
    """Decode text or JSON metadata. A JSON object, such as pandas' `attrs`, is flattened."""
    tree: Tree = {}
    for key, value in (metadata or {}).items():
        key, value = key.decode(errors="replace"), value.decode(errors="replace")
        with suppress(ValueError):
            value = json.loads(value)
        is_many = isinstance(value, dict) and key != "units"
        tree |= value if is_many else {key: value}
    return tree


def _whole(column: _Column) -> Any:
    limits.check_loaded_size(8 * column.shape[0], "a column")
    return column[(slice(0, column.shape[0]),)]


def list_members(whole: RecordRef) -> list[RecordRef]:
    """Split a file by any column of subjects."""
    with reading(whole.path), _open(whole.path) as file:
        schema, rows = file.schema_arrow, file.metadata.num_rows
        if (at := subject_column(schema.names)) is None or not rows:
            return [whole]
        return by_subject(whole, _whole(_Column(whole.path, schema.field(at), rows)))


def open_recording(ref: RecordRef, options: ReadOptions, roles: Sequence[Role]) -> Recording:
    path = ref.path
    with reading(path), _open(path) as file:
        schema, rows = file.schema_arrow, file.metadata.num_rows
        tree = _parse_metadata(file.metadata.metadata)
        tree.pop("ARROW:schema", None)
        # pandas stores an evenly spaced index as its bounds.
        for index in tree.get("index_columns", ()):
            if isinstance(index, dict) and index["name"]:
                limits.check_loaded_size(8 * rows, f"the index of {path.name}")
                tree[str(index["name"])] = index["start"] + index["step"] * np.arange(rows)
        names = choose_channels(schema.names, options).values()
        for number, field in enumerate(schema):
            if field.type.num_fields:
                if number in names:
                    raise RecordError(
                        f"{path.name} has a list in each row of `{field.name}`", WINDOWS_FIX
                    )
                continue
            name = field.name
            if name == _INDEX:
                name = "sample" if "int" in str(field.type) else "seconds"
            tree[name] = _parse_metadata(field.metadata) | {"values": _Column(path, field, rows)}
        if ref.member:
            subjects = tree[schema.names[subject_column(schema.names) or 0]]["values"]
            own = rows_of(ref, _whole(subjects))
            for key, value in tree.items():
                if isinstance(value, dict) and isinstance(value.get("values"), _Column):
                    value["values"] = _whole(value["values"])[own]
                elif isinstance(value, np.ndarray):
                    tree[key] = value[own]
    return tree_recording(path, tree, options, roles)
