"""Creates HDF5 files in which a failed write is an exception."""

import os
from pathlib import Path

import h5py
from h5py import h5f, h5p


def create_hdf5(path: Path, user_block_bytes: int) -> h5py.File:
    """Like `h5py.File(path, "w", locking=False)`, with no cache for arrays.

    HDF5 empties an array's cache when h5py drops the array, where an error cannot be raised. On a
    full disk that prints a traceback, loses the data, and then often crashes the process.
    """
    access, creation = h5p.create(h5p.FILE_ACCESS), h5p.create(h5p.FILE_CREATE)
    access.set_cache(0, 1, 0, 1.0)
    access.set_sieve_buf_size(0)
    access.set_file_locking(False, False)
    access.set_libver_bounds(h5f.LIBVER_EARLIEST, h5f.LIBVER_LATEST)
    creation.set_userblock(user_block_bytes)
    creation.set_obj_track_times(False)
    return h5py.File(h5f.create(os.fsencode(path), fcpl=creation, fapl=access))
