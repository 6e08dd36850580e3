"""Writes single-segment WFDB records in formats 16 and 80."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bpbench.storage.atomic import atomic_file

_BITS = {16: 16, 80: 8}


@dataclass(frozen=True)
class Trace:
    name: str
    units: str
    gain: float
    """Stored counts per physical unit."""
    baseline: int
    """The stored value of physical zero."""
    samples: NDArray[np.floating]
    """Physical values. NaN is stored as the invalid value; what does not fit is clipped."""


def _counts(trace: Trace, bits: int) -> NDArray[np.int16]:
    limit = 2 ** (bits - 1) - 1
    counts = np.clip(np.rint(trace.samples * trace.gain + trace.baseline), -limit, limit)
    return np.where(np.isnan(counts), -limit - 1, counts).astype(np.int16)


def write_record(
    record: Path,
    fs_hz: float,
    traces: Sequence[Trace],
    *,
    storage_format: int = 16,
    start: str = "",
    comments: Sequence[str] = (),
    newline: str = "\n",
) -> None:
    """Write `record`.dat and `record`.hea. `start` is the header's time, and date if any."""
    bits = _BITS[storage_format]
    frames = np.stack([_counts(trace, bits) for trace in traces], axis=1)
    lines = [f"{record.name} {len(traces)} {fs_hz:.12g} {len(frames)} {start}".rstrip()]
    for trace, counts in zip(traces, frames.T, strict=True):
        checksum = (int(counts.sum(dtype=np.int64)) + 32768) % 65536 - 32768
        baseline = f"({trace.baseline})" if trace.baseline else ""
        lines.append(
            f"{record.name}.dat {storage_format} {trace.gain:.12g}{baseline}/{trace.units} "
            f"{bits} 0 {counts[0]} {checksum} 0 {trace.name}"
        )
    lines += [f"# {comment}" for comment in comments]

    stored = (frames + 128).astype(np.uint8) if storage_format == 80 else frames.astype("<i2")
    with atomic_file(record.with_name(f"{record.name}.dat")) as temporary:
        temporary.write_bytes(stored.tobytes())
    with atomic_file(record.with_name(f"{record.name}.hea")) as temporary:
        temporary.write_bytes("".join(line + newline for line in lines).encode())
