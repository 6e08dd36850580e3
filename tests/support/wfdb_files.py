"""Writes single-segment WFDB records in formats 16 and 80, through `wfdb.wrsamp`."""

import warnings
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

_HIGHEST = {16: 32767, 80: 127}


class Trace(NamedTuple):
    name: str
    units: str
    gain: float
    baseline: int
    samples: np.ndarray
    """Physical values. NaN is stored as the invalid value; what does not fit is clipped."""


@lru_cache(maxsize=16)
def _wrsamp(counts, scales, storage_format):
    """Return the signal file and the header's signal lines, with placeholders for the names.

    A call of wrsamp takes 15 ms however short the record, and many tests write the same one.
    """
    import wfdb

    units, gains, baselines = map(list, zip(*scales, strict=True))
    with TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        wfdb.wrsamp(
            "record",
            1,
            units,
            [f"signal{number}" for number in range(len(scales))],
            d_signal=np.frombuffer(counts, np.int16).reshape(-1, len(scales)),
            fmt=[str(storage_format)] * len(scales),
            adc_gain=gains,
            baseline=baselines,
            write_dir=folder,
        )
        lines = Path(folder, "record.hea").read_text().splitlines()[1:]
        return Path(folder, "record.dat").read_bytes(), lines


def write_record(record, fs_hz, traces, *, storage_format=16, start="", comments=(), newline="\n"):
    """Write `record`.dat and `record`.hea. `start` is the header's time, and date if any."""
    highest = _HIGHEST[storage_format]
    counts = np.column_stack([np.rint(t.samples * t.gain + t.baseline) for t in traces])
    counts = np.nan_to_num(counts.clip(-highest, highest), nan=-highest - 1).astype(np.int16)
    scales = tuple((trace.units, trace.gain, trace.baseline) for trace in traces)
    data, signal_lines = _wrsamp(counts.tobytes(), scales, storage_format)

    # wrsamp refuses what real headers have: dots in names, repeated names and short times.
    lines = [f"{record.name} {len(traces)} {fs_hz:.12g} {len(counts)} {start}".rstrip()]
    for trace, line in zip(traces, signal_lines, strict=True):
        fields = " ".join(line.split()[1:-1]).replace("(0)", "")
        lines.append(f"{record.name}.dat {fields} {trace.name}")
    lines += [f"# {comment}" for comment in comments]
    record.parent.mkdir(parents=True, exist_ok=True)
    Path(f"{record}.dat").write_bytes(data)
    Path(f"{record}.hea").write_bytes("".join(line + newline for line in lines).encode())
