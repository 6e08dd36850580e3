"""Times reading WFDB beside the wfdb package, and listing a tree in MIMIC-III's layout.

python benchmarks/reading.py [--hours 100] [--records 68000]
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import wfdb

from bpbench.sources.listing import list_records
from bpbench.sources.opening import open_record, record_at
from bpbench.sources.recording import ReadOptions

BYTES_PER_SAMPLE = {80: 1, 16: 2, 212: 1.5}
SIGNALS = (("II", "mV"), ("V", "mV"), ("PLETH", "NU"), ("ABP", "mmHg"))
CHOSEN = [0, 2, 3]
SEGMENTS_PER_MASTER = 40


def best_s(work: Callable[[], object], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def write_segments(folder: Path, stored_as: int, count: int, frames: int) -> list[Path]:
    size = int(frames * len(SIGNALS) * BYTES_PER_SAMPLE[stored_as])
    data = np.random.default_rng(0).integers(1, 128, size, np.uint8).tobytes()
    segments = [folder / f"r_{number:04d}" for number in range(1, count + 1)]
    for segment in segments:
        segment.with_suffix(".dat").write_bytes(data)
        lines = [f"{segment.name}.dat {stored_as} 1.25/{u} 8 0 0 0 0 {n}" for n, u in SIGNALS]
        text = "\n".join([f"{segment.name} {len(SIGNALS)} 125 {frames}", *lines, ""])
        segment.with_suffix(".hea").write_text(text)
    listed = "".join(f"{segment.name} {frames}\n" for segment in segments)
    (folder / "r.hea").write_text(f"r/{count} {len(SIGNALS)} 125 {count * frames}\n{listed}")
    return segments


def read_ours(master: Path) -> None:
    for _ in open_record(record_at(master), ReadOptions()).pieces():
        pass


def read_with_wfdb(segments: list[Path]) -> None:
    for segment in segments:
        wfdb.rdrecord(str(segment), channels=CHOSEN, return_res=32)


def time_reading(hours: float) -> None:
    print("format  segments  bpbench ns/sample  wfdb ns/sample  ratio")
    for stored_as, minutes in ((80, 60), (16, 60), (212, 60), (80, 2)):
        count, frames = max(1, round(hours * 60 / minutes)), minutes * 60 * 125
        with tempfile.TemporaryDirectory() as folder:
            segments = write_segments(Path(folder), stored_as, count, frames)
            ours = best_s(partial(read_ours, Path(folder) / "r"))
            theirs = best_s(partial(read_with_wfdb, segments), repeats=2)
        ns = 1e9 / (count * frames * len(CHOSEN))
        print(
            f"{stored_as:6}  {minutes:4} min  {ours * ns:17.2f}  {theirs * ns:14.2f}  "
            f"{theirs / ours:4.1f}x"
        )


def time_listing(records: int) -> None:
    """Masters only, as after a fetch of their headers: each lists 40 segments."""
    with tempfile.TemporaryDirectory() as top:
        for number in range(3000000, 3000000 + records):
            folder = Path(top, str(number)[:2], str(number))
            folder.mkdir(parents=True)
            listed = "".join(f"{number}_{n:04d} 90000\n" for n in range(SEGMENTS_PER_MASTER))
            (folder / f"{number}.hea").write_text(f"{number}/{SEGMENTS_PER_MASTER} 4 125\n{listed}")
        seconds = best_s(lambda: list_records("mimic3-full", Path(top), ReadOptions()), repeats=1)
    print(f"listing {records} records: {seconds:.1f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=100)
    parser.add_argument("--records", type=int, default=68000)
    arguments = parser.parse_args()
    time_reading(arguments.hours)
    time_listing(arguments.records)
