"""One shard of a dataset: the signals, windows and beats of some consecutive records."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import FS_HZ, MISSING_COUNT, WINDOW_SAMPLES, Indices, Samples
from bpbench.signals.likeness import BEAT_SAMPLES, BEFORE_R, TypicalBeats, typical_beat
from bpbench.storage.checksummed import read_hdf5, write_hdf5
from bpbench.storage.hdf5 import Appender, RowReader, read_columns

if TYPE_CHECKING:
    import h5py

Channel = Literal["ecg", "ppg", "abp"]
CHANNELS: tuple[Channel, ...] = ("ecg", "ppg", "abp")
"""A shard holds the PPG, and any of the other two."""
BEATS = ("r_peaks", "ppg_peaks", "abp_peaks", "abp_troughs")
MEASURES = ("hr_bpm", "pat_s", "irregularity", "abp_ringing", "abp_second_peak")
_SAMPLED_PLACES = 5
_SAMPLED_ROWS = 4

_LAYOUT: dict[str, tuple[Any, tuple[int, ...], int]] = {
    "windows/record": (np.int32, (), 2048),
    "windows/index": (np.int32, (), 2048),
    "windows/reason": (np.uint8, (), 2048),
    "windows/reading": (np.int64, (), 2048),
    "windows/labels": (np.float32, (3,), 1024),
    **{f"windows/{name}": (np.float32, (), 2048) for name in MEASURES},
    **{f"beats/{name}": (np.int64, (), 16384) for name in BEATS},
    "sketch/key": (np.uint64, (), 2048),
    "sketch/record": (np.int32, (), 2048),
    "sketch/sample": (np.int64, (), 2048),
}
"""Each array's type, the shape of one row, and the rows in a chunk."""


class ShardWriter:
    def __init__(self, file: "h5py.File", channels: Sequence[Channel]) -> None:
        self.channels = channels
        layout = _LAYOUT | {
            "signals": (np.int16, (len(channels), WINDOW_SAMPLES), 72 // len(channels)),
            "windows/scale": (np.float32, (len(channels),), 1024),
            "windows/offset": (np.float32, (len(channels),), 1024),
        }
        self._arrays = {
            name: Appender(file, name, np.empty((0, *tail), dtype), chunk_rows)
            for name, (dtype, tail, chunk_rows) in layout.items()
        }
        self.names: list[str] = []
        self.first_rows = [0]

    @property
    def rows(self) -> int:
        return self._arrays["signals"].rows

    def _append(self, group: str, **arrays: NDArray[Any]) -> None:
        for name, rows in arrays.items():
            self._arrays[f"{group}/{name}"].append(rows)

    def add_signals(self, counts: NDArray[np.int16], scale: Samples, offset: Samples) -> None:
        self._arrays["signals"].append(counts)
        self._append("windows", scale=scale, offset=offset)

    def add_windows(self, index: Indices, **columns: NDArray[Any]) -> None:
        self._append("windows", record=np.full(len(index), len(self.names)), index=index, **columns)

    def add_beats(self, name: str, positions: Indices) -> None:
        self._append("beats", **{name: positions})

    def add_sketch(self, key: NDArray[np.uint64], sample: Indices) -> None:
        self._append("sketch", key=key, record=np.full(len(key), len(self.names)), sample=sample)

    @contextmanager
    def record(self, name: str) -> Iterator[None]:
        """What the block adds belongs to this record. If it raises, that is taken back."""
        before = {key: array.rows for key, array in self._arrays.items()}
        try:
            yield
        except Exception:
            for key, array in self._arrays.items():
                array.truncate(before[key])
            raise
        self.names.append(name)
        self.first_rows.append(self.rows)

    def close(self) -> None:
        for array in self._arrays.values():
            array.close()


@contextmanager
def write_dataset_shard(
    path: Path, reasons: Sequence[str], channels: Sequence[Channel] = CHANNELS
) -> Iterator[ShardWriter]:
    with write_hdf5(path, "dataset-shard") as file:
        file.attrs.update(fs_hz=FS_HZ, channels=",".join(channels), reasons=",".join(reasons))
        writer = ShardWriter(file, channels)
        yield writer
        writer.close()
        names = [name.encode(errors="backslashreplace") for name in writer.names]
        file["records/name"] = np.array(names, "S")
        file["records/first_row"] = np.array(writer.first_rows, np.int64)
        file["records/beat"] = DatasetShard(file).typical_beats()


@dataclass(frozen=True)
class DatasetShard:
    """Rows are windows. A beat's position is its row × 625 plus its sample in that row.

    With a `part`, it is those of the file's records alone. Rows and records count from its start.
    """

    file: "h5py.File"
    part: range | None = None

    @cached_property
    def _records(self) -> slice:
        return (
            slice(self.part.start, self.part.stop)
            if self.part
            else slice(0, len(self._first_rows) - 1)
        )

    @cached_property
    def _first_rows(self) -> Indices:
        return self.file["records/first_row"][:]

    @cached_property
    def _rows(self) -> slice:
        return slice(
            int(self._first_rows[self._records.start]), int(self._first_rows[self._records.stop])
        )

    def _in_file(self, start: int, stop: int) -> slice:
        return slice(self._rows.start + start, min(self._rows.start + stop, self._rows.stop))

    @cached_property
    def channels(self) -> list[Channel]:
        return [each for each in CHANNELS if each in str(self.file.attrs["channels"])]

    @property
    def has_readings(self) -> bool:
        """The column is empty if the labels come from the pressure, and absent up to format 2."""
        return bool(len(self.file["windows"].get("reading", ())))

    @property
    def reasons(self) -> list[str]:
        return str(self.file.attrs["reasons"]).split(",")

    @property
    def rows(self) -> int:
        return int(self._rows.stop - self._rows.start)

    @property
    def sketch_size(self) -> int:
        """About how many keys `sketch` gives."""
        return -(-len(self.file["sketch/key"]) * self.rows // max(int(self._first_rows[-1]), 1))

    def windows(self, *columns: str) -> dict[str, Any]:
        table = {name: self.file["windows"][name][self._rows] for name in columns}
        if "record" in table:
            table["record"] -= self._records.start
        return table

    def reason_codes(self, start: int, stop: int) -> NDArray[np.uint8]:
        return self.file["windows/reason"][self._in_file(start, stop)]

    def beats(self, name: str) -> Indices:
        at = self.file[f"beats/{name}"][:] - self._rows.start * WINDOW_SAMPLES
        return at[slice(*at.searchsorted([0, self.rows * WINDOW_SAMPLES]))]

    def sketch(self) -> tuple[NDArray[np.uint64], NDArray[np.int32], Indices]:
        """Each key, with its record and its sample in that record."""
        table = read_columns(self.file["sketch"], ("key", "record", "sample"))
        rows = slice(*table["record"].searchsorted([self._records.start, self._records.stop]))
        return (
            table["key"][rows],
            table["record"][rows] - self._records.start,
            table["sample"][rows],
        )

    @cached_property
    def _sample_arrays(self) -> list[RowReader]:
        names = ("signals", "windows/scale", "windows/offset")
        return [RowReader(self.file[name]) for name in names]

    @cached_property
    def _grid(self) -> tuple[Indices, Indices]:
        first_rows = (
            self._first_rows[self._records.start : self._records.stop + 1] - self._rows.start
        )
        return first_rows, self.windows("index")["index"].astype(np.int64)

    def record_rows(self, record: int) -> tuple[int, Indices]:
        """A record's first row, and the index on the record's grid of each of its rows."""
        first_rows, index = self._grid
        return int(first_rows[record]), index[first_rows[record] : first_rows[record + 1]]

    def counts(self, start: int, stop: int) -> tuple[NDArray[np.int16], Samples, Samples]:
        """Rows as stored: (n, channels, 625) counts, and their (n, channels) scales and offsets."""
        counts, scale, offset = (array[self._in_file(start, stop)] for array in self._sample_arrays)
        return counts, scale, offset

    def signals(self, start: int, stop: int, channels: slice = slice(None)) -> Samples:
        """Rows as (n, channels, 625) in physical units."""
        counts, scale, offset = (each[:, channels] for each in self.counts(start, stop))
        values = counts * scale[:, :, None] + offset[:, :, None]
        values[counts == MISSING_COUNT] = np.nan
        return values

    def typical_beats(self) -> TypicalBeats:
        """Each record's ECG beat. A shard of format 1 does not store them, so they are measured."""
        if "records/beat" in self.file:
            return self.file["records/beat"][self._records]
        first_rows, r_peaks = self._grid[0], self.beats("r_peaks")
        inside = (r_peaks - BEFORE_R) % WINDOW_SAMPLES < WINDOW_SAMPLES - BEAT_SAMPLES
        # Beats that pulses confirm. Whether a window is kept would depend on its pressure.
        beats_each, pulses_each = (
            np.bincount(at // WINDOW_SAMPLES, minlength=self.rows)
            for at in (r_peaks, self.beats("ppg_peaks"))
        )
        confirmed = (pulses_each > 0) & (beats_each <= 2 * pulses_each + 1)
        r_peaks = r_peaks[inside & confirmed[r_peaks // WINDOW_SAMPLES]]
        by_record = np.split(r_peaks, r_peaks.searchsorted(first_rows * WINDOW_SAMPLES))[1:-1]
        beats = [typical_beat(self._some_beats(peaks)) for peaks in by_record]
        return np.array(beats, np.int16).reshape(-1, BEAT_SAMPLES)

    def _some_beats(self, r_peaks: Indices) -> Samples:
        """The ECG around those of these R peaks that lie at a few evenly spread places."""
        beats = [np.empty((0, BEAT_SAMPLES), np.float32)]
        for peaks in filter(len, np.array_split(r_peaks, _SAMPLED_PLACES)):
            first = peaks[0] // WINDOW_SAMPLES
            ecg = self.signals(first, first + _SAMPLED_ROWS, slice(1)).ravel()
            starts = peaks[peaks < first * WINDOW_SAMPLES + len(ecg)] - first * WINDOW_SAMPLES
            beats.append(ecg[starts[:, None] - BEFORE_R + np.arange(BEAT_SAMPLES)])
        return np.concatenate(beats)

    def stretch(self, record: int, first: int, count: int) -> Samples:
        """Samples `first` to `first + count` of a record for each of `CHANNELS`, or NaN."""
        first_row, index = self.record_rows(record)
        low, high = first // WINDOW_SAMPLES, -(-(first + count) // WINDOW_SAMPLES)
        start, stop = np.searchsorted(index, [low, high])
        windows = np.full((len(CHANNELS), high - low, WINDOW_SAMPLES), np.nan, np.float32)
        stored = self.signals(first_row + start, first_row + stop)
        for at, channel in enumerate(self.channels):
            windows[CHANNELS.index(channel), index[start:stop] - low] = stored[:, at]
        return windows.reshape(len(CHANNELS), -1)[:, first - low * WINDOW_SAMPLES :][:, :count]


@contextmanager
def open_dataset_shard(path: Path, part: range | None = None) -> Iterator[DatasetShard]:
    with read_hdf5(path, "dataset-shard") as file:
        yield DatasetShard(file, part)
