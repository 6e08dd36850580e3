"""Tables in HDF5: one chunked, checksummed dataset per column."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import h5py

_CHUNK_ROWS = 1 << 15


def write_columns(group: "h5py.Group", columns: Mapping[str, NDArray[Any]]) -> None:
    for name, column in columns.items():
        tail = column.shape[1:]
        group.create_dataset(
            name,
            data=column,
            chunks=(int(np.clip(len(column), 1, _CHUNK_ROWS)), *tail),
            maxshape=(None, *tail),
            fletcher32=True,
        )


def read_columns(group: "h5py.Group", names: Iterable[str]) -> dict[str, Any]:
    return {name: group[name][:] for name in names}
