"""EDF and EDF+, continuous or not, through edfio."""

import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from bpbench.errors import RecordError
from bpbench.libraries import load_library
from bpbench.sources import limits
from bpbench.sources.channels import require_channels
from bpbench.sources.formats.columns import SignalColumn, as_samples, checked, scales_of
from bpbench.sources.recording import (
    Channel,
    Piece,
    ReadOptions,
    Recording,
    RecordRef,
    Role,
    piece_length,
)

_AGAIN = "Download or copy it again."
_NO_PATIENT = re.compile(r"[x0?_*.-]*|anon.*|unknown|none|n/?a|patient|subject|test|no_?name", re.I)
_ONSET = re.compile(rb"[-+][0-9]{1,12}(\.[0-9]*)?")


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    library = load_library("edf")
    try:
        with warnings.catch_warnings(action="ignore"):
            yield library.read_edf(path, lazy_load_data=True, header_encoding="latin-1")
    except RecordError:
        raise
    except Exception as error:  # edfio lets through whatever a bad field happens to raise.
        raise RecordError(f"{path.name} is a damaged EDF file: {error}", _AGAIN) from None


def open_recording(ref: RecordRef, options: ReadOptions, roles: Sequence[Role]) -> Recording:
    path = ref.path
    record_bytes, annotations_at = _check_whole(path)
    with _opened(path) as edf:
        chosen = require_channels(edf.labels, options, roles)
        signals = {role: edf.signals[index] for role, index in chosen.items()}
        columns = {role: SignalColumn(s.label, s.physical_dimension) for role, s in signals.items()}
        rates = {role: float(signal.sampling_frequency) for role, signal in signals.items()}
        for role, signal in signals.items():
            limits.check_rate(rates[role], signal.label)
            if (
                signal.physical_min == signal.physical_max
                or signal.digital_min == signal.digital_max
            ):
                raise RecordError(f"{signal.label} has no calibration: its range is empty")
        # Just under the top of each range, since floats do not meet it exactly.
        tops = {
            r: s.physical_max - 1e-5 * abs(s.physical_max)
            if s.physical_max > s.physical_min
            else math.inf
            for r, s in signals.items()
        }
        record_s, count = float(edf.data_record_duration), edf.num_data_records
        limits.check_duration(record_s * count)
        limits.check_loaded_size(record_bytes * 4, f"one data record of {path.name}")
        runs = [(0, count, 0.0)]
        if edf.reserved.startswith("EDF+D") and annotations_at is not None:
            runs = _runs(path, annotations_at, record_bytes, count, record_s)
        subject = start_time = None
        if edf.reserved.startswith("EDF+") and not _NO_PATIENT.fullmatch(edf.patient.code):
            subject = edf.patient.code
        start_clock = ""
        with suppress(ValueError):
            start_clock = edf.starttime.isoformat()
            start_time = f"{edf.startdate}T{edf.starttime.isoformat(timespec='milliseconds')}"
    scales = scales_of(columns)
    fastest_hz = max(rates.values())
    step = max(1, int(piece_length(fastest_hz) / (fastest_hz * record_s)))
    duration_s = runs[-1][2] + (runs[-1][1] - runs[-1][0]) * record_s
    limits.check_duration(duration_s)

    def pieces() -> Iterator[Piece]:
        for first, last, onset_s in runs:
            for start in range(first, last, step):
                span_s = start * record_s, min(start + step, last) * record_s
                # Mapping the file anew for each piece keeps what was read out of memory.
                with _opened(path) as edf:
                    values = {r: edf.signals[i].get_data_slice(*span_s) for r, i in chosen.items()}
                yield Piece(
                    onset_s + (start - first) * record_s,
                    {
                        role: Channel(
                            column.name,
                            rates[role],
                            as_samples(values[role], scales[role]),
                            tops[role] * scales[role],
                        )
                        for role, column in columns.items()
                    },
                )

    return Recording(
        lambda: checked(pieces(), columns), duration_s, subject, start_time, start_clock=start_clock
    )


def _check_whole(path: Path) -> tuple[int, int | None]:
    """Give a data record's size and where the first annotations are. edfio allows a cut file."""
    try:
        with path.open("rb") as file:
            header = file.read(256 * (limits.MAX_SIGNALS + 1))
        size = path.stat().st_size
    except OSError as error:
        raise RecordError(f"cannot read {path.name}: {error.strerror}") from None
    if not header.startswith(b"0 "):
        raise RecordError(f"{path.name} is {'not an EDF file' if size else 'empty'}", _AGAIN)
    try:
        declared, count = int(header[236:244]), int(header[252:256])
        if not 0 < count <= limits.MAX_SIGNALS:
            raise RecordError(f"it declares {count} signals; the limit is {limits.MAX_SIGNALS}")
        sizes = [2 * int(header[256 + 216 * count + 8 * i :][:8]) for i in range(count)]
        if min(sizes) <= 0 or int(header[184:192]) != 256 * (count + 1):
            raise ValueError
    except ValueError:
        raise RecordError(f"the header of {path.name} is truncated or damaged", _AGAIN) from None
    # A recorder that was not stopped properly leaves the number of data records at -1.
    expected = 256 * (count + 1) + max(declared, 1) * sum(sizes)
    if size < expected:
        raise RecordError(
            f"{path.name} is truncated: {size} bytes of the {expected} that its header declares",
            _AGAIN,
        )
    labels = [header[256 + 16 * i :][:16].strip() for i in range(count)]
    if b"EDF Annotations" not in labels:
        return sum(sizes), None
    return sum(sizes), 256 * (count + 1) + sum(sizes[: labels.index(b"EDF Annotations")])


def _runs(
    path: Path, annotations_at: int, record_bytes: int, count: int, record_s: float
) -> list[tuple[int, int, float]]:
    """Group data records that follow each other: the first, one past the last, and the onset."""
    runs: list[tuple[int, int, float]] = []
    with path.open("rb", buffering=0) as file:
        for index in range(count):
            file.seek(annotations_at + index * record_bytes)
            if not (onset := _ONSET.match(file.read(32))):
                raise RecordError(f"data record {index + 1} of {path.name} has no time", _AGAIN)
            first, _, onset_s = runs[-1] if runs else (0, 0, -1e13)
            late_s = float(onset[0]) - onset_s - (index - first) * record_s
            if late_s < -1e-3:
                raise RecordError(f"time goes backwards at data record {index + 1} of {path.name}")
            if late_s > 1e-3:
                runs.append((index, index + 1, float(onset[0])))
            else:
                runs[-1] = (first, index + 1, onset_s)
    return [(first, last, onset_s - runs[0][2]) for first, last, onset_s in runs]
