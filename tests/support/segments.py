"""Segments for a dataset of tables, whose samples say which segment they are."""

import numpy as np

from bpbench.arrays import WINDOW_SAMPLES
from bpbench.storage.checksummed import write_hdf5
from bpbench.storage.hdf5 import write_columns
from bpbench.storage.segments import Segments

LENGTH = 8


def _cut(windows, samples, step):
    """(row of the centre's window, start) of every segment that lies in kept windows."""
    rows = {key: row for row, key in enumerate(windows.key.tolist())}
    found = []
    for key in rows:
        record, first = key >> 32 << 32, (key & 0xFFFFFFFF) * WINDOW_SAMPLES
        for start in range(first, first + WINDOW_SAMPLES, step):
            touched = range(start // WINDOW_SAMPLES, (start + samples - 1) // WINDOW_SAMPLES + 1)
            if all(record | index in rows for index in touched):
                found.append((rows[record | (start + samples // 2) // WINDOW_SAMPLES], start))
    return np.array(found, np.int64).reshape(-1, 2).T


def write_numbered_segments(dataset, samples=250, step=125):
    """A segment's samples are its record's number in one signal, and its start in the other."""
    folder, counts = dataset.workspace.segments / f"{samples}-{step}", []
    for shard, windows in enumerate(dataset.iter_windows()):
        rows, start = _cut(windows, samples, step)
        centres = windows.take(rows)
        table = {
            "key": centres.key,
            "start": start,
            "stop": start + samples,
            "y": centres.labels,
            "rr_s": np.ones((len(rows), 2), np.float32),
            "hr_bpm": centres.hr_bpm,
            "pat_s": centres.pat_s,
        }
        waves = {
            "x": np.ones((len(rows), LENGTH, 2), np.int16),
            "x_scale": np.column_stack([centres.key >> 32, start]).astype(np.float32),
        }
        with write_hdf5(folder / f"{shard}.h5", "segment-shard") as file:
            write_columns(file.create_group("segments"), table)
            write_columns(file, waves)
        counts.append(len(rows))
    files = tuple(f"{shard}.h5" for shard in range(len(counts)))
    return Segments(folder, "numbered", dataset.fingerprint, {}, (LENGTH, 2), files, tuple(counts))


def numbers(batches):
    """(record, start) of each segment."""
    return [tuple(row) for batch in batches for row in batch.inputs.x[:, 0].astype(int).tolist()]
