"""WFDB signal files to physical values: formats 80, 16 and 212 here, the rest through wfdb."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import Samples
from bpbench.errors import RecordError
from bpbench.libraries import load_library
from bpbench.sources import limits
from bpbench.sources.formats.wfdb_header import FLAC_FORMATS, GAP, Header, Signal, is_web_page
from bpbench.sources.recording import Channel, Piece, Role, Span, piece_length
from bpbench.sources.units import scale_for

OFFSETS = {80: 128, 16: 0, 212: 0}
"""The formats that are decoded here, and what each adds to a sample to store it."""
_INVALID = {80: 0, 16: -32768, 212: -2048}
"""As stored."""
_HIGHEST = {80: 127, 16: 32767, 212: 2047}
_MAX_STORED_SAMPLES = 1 << 24
_AGAIN = "Download or copy it again."


class AbsentFileError(RecordError):
    """A file that a header names is not on disk."""


@dataclass(frozen=True)
class ReadingPlan:
    """One single-segment header whose chosen signals are on disk and of the right size."""

    path: Path
    header: Header
    chosen: Mapping[Role, int]
    scales: Mapping[Role, float]
    frames: int


def plan_reading(path: Path, header: Header, chosen: Mapping[Role, int]) -> ReadingPlan:
    scales = {}
    for role, index in chosen.items():
        signal = header.signals[index]
        limits.check_rate(header.fs_hz * signal.samples_per_frame, signal.name)
        if role == "abp" and not signal.calibrated:
            raise RecordError(f"{signal.name} is not in mmHg: the header gives it no gain")
        scales[role] = scale_for(role, signal.name, signal.units)
    files = dict.fromkeys(header.signals[index].file for index in chosen.values())
    frames = min(_frames_on_disk(path, header, file) for file in files)
    if not frames:
        raise RecordError(f"{next(iter(files))} holds no samples", _AGAIN)
    return ReadingPlan(path, header, chosen, scales, frames)


def _frames_on_disk(path: Path, header: Header, file: str) -> int:
    if file == GAP:
        raise RecordError(f"{path.name} is a layout header, which holds no samples")
    try:
        with (path.parent / file).open("rb", buffering=0) as stored:
            start, size = stored.read(64), os.fstat(stored.fileno()).st_size
    except FileNotFoundError:
        raise AbsentFileError(f"its signal file {file} is missing", _AGAIN) from None
    except OSError as error:
        raise RecordError(f"cannot read {file}: {error.strerror}") from None
    if is_web_page(start):
        raise RecordError(f"{file} is an HTML page, not a signal file", "Download it again.")
    formats = {signal.format for signal in header.signals_in(file)}
    frames = header.frames_in(file, size)
    if len(formats) > 1 or (frames is None and not formats <= FLAC_FORMATS):
        raise RecordError(f"{file} has the unknown format {'/'.join(map(str, sorted(formats)))}")
    if frames is None:
        if header.frames is None:
            raise RecordError(f"{path.name} does not give the length of its FLAC signals")
        return header.frames
    if frames < (header.frames or 0):
        raise RecordError(
            f"{file} is truncated: {size} bytes of the {header.expected_bytes(file)} "
            "that its header declares",
            _AGAIN,
        )
    return header.frames or frames


def read_pieces(
    plan: ReadingPlan, first_frame: int = 0, part: Span | None = None
) -> Iterator[Piece]:
    """Read a segment that starts `first_frame` frames into its record, or a `part` of it."""
    first, frames = part or (0, plan.frames)
    header, plan = plan.header, replace(plan, frames=min(frames, plan.frames))
    signals = {role: header.signals[index] for role, index in plan.chosen.items()}
    direct = all(signal.format in OFFSETS for signal in signals.values())
    fastest = max(signal.samples_per_frame for signal in signals.values())
    width = sum(signal.samples_per_frame for signal in header.signals)
    step = min(piece_length(header.fs_hz * fastest) // fastest, _MAX_STORED_SAMPLES // width)
    step = max(step, 1)
    for start in range(first, plan.frames, step):
        stop = min(start + step, plan.frames)
        samples = (_read_directly if direct else _read_with_wfdb)(plan, start, stop)
        yield Piece(
            (first_frame + start) / header.fs_hz,
            {
                role: Channel(
                    signal.name,
                    header.fs_hz * signal.samples_per_frame,
                    samples[role],
                    _ceiling(signal, samples[role], plan.scales[role])
                    if role == "abp"
                    else math.inf,
                )
                for role, signal in signals.items()
            },
        )


def _ceiling(signal: Signal, samples: Samples, scale: float) -> float:
    """MIMIC-III's 8-bit pressures saturate two counts below the top.

    A header's resolution is not always true, so one that the samples pass is not believed.
    """
    top = min(signal.top or math.inf, _HIGHEST.get(signal.format, math.inf))
    ceiling, beyond = ((top + n - signal.baseline) / signal.gain * scale for n in (-2.5, 0.5))
    return ceiling if signal.gain > 0 and not (samples > beyond).any() else math.inf


def _read_directly(plan: ReadingPlan, start: int, stop: int) -> dict[Role, Samples]:
    from bpbench.signals.decode import decode  # Listing a folder needs no numba.

    blocks: dict[tuple[str, int], NDArray[np.integer]] = {}
    samples = {}
    for role, index in plan.chosen.items():
        signal = plan.header.signals[index]
        skew, count = signal.skew_frames, signal.samples_per_frame
        if (signal.file, skew) not in blocks:
            first, last = min(start + skew, plan.frames), min(stop + skew, plan.frames)
            path = plan.path.parent / signal.file
            blocks[signal.file, skew] = stored_frames(
                path, plan.header.signals_in(signal.file), first, last
            )
        column = sum(
            other.samples_per_frame
            for other in plan.header.signals[:index]
            if other.file == signal.file
        )
        block = blocks[signal.file, skew]
        values = np.empty((stop - start) * count, np.float32)
        counts, stride = block.reshape(-1)[column:], block.shape[1]
        if count > 1:
            counts, stride = block[:, column : column + count].ravel(), 1
        zero = float(signal.baseline + OFFSETS[signal.format])
        gain, stored = float(signal.gain / plan.scales[role]), len(block) * count
        decode(counts, stride, _INVALID[signal.format], zero, gain, values[:stored])
        values[stored:] = np.nan
        samples[role] = values
    return samples


def stored_frames(
    path: Path, signals: Sequence[Signal], start: int, stop: int
) -> NDArray[np.integer]:
    """(frames, samples in a frame) of the file that holds `signals`, before `OFFSETS` come off."""
    width = sum(signal.samples_per_frame for signal in signals)
    first, count = start * width, (stop - start) * width
    offset = signals[0].byte_offset
    if signals[0].format == 80:
        return _read_bytes(path, offset + first, count).reshape(-1, width)
    if signals[0].format == 16:
        return _read_bytes(path, offset + 2 * first, 2 * count).view("<i2").reshape(-1, width)
    skipped = first % 2
    data = _read_bytes(path, offset + first // 2 * 3, ((skipped + count) * 3 + 1) // 2)
    return _unpack_212(data)[skipped : skipped + count].reshape(-1, width)


def _unpack_212(data: NDArray[np.uint8]) -> NDArray[np.int16]:
    """Each three bytes hold: low 8 bits of a, high 4 of b and of a, low 8 bits of b."""
    pairs = (len(data) + 2) // 3
    padded = np.zeros(3 * pairs + 3, np.uint8)
    padded[: len(data)] = data
    first = np.ndarray(pairs, "<i2", padded, 0, (3,)).astype(np.int16)
    second = np.ndarray(pairs, ">i2", padded, 1, (3,)).astype(np.int16)
    samples = np.empty(2 * pairs, np.int16)
    samples[0::2] = (first << 4) >> 4
    samples[1::2] = ((second >> 4) & ~0xFF) | (second & 0xFF)
    return samples


def _read_bytes(path: Path, offset: int, count: int) -> NDArray[np.uint8]:
    data = np.empty(count, np.uint8)
    try:
        with path.open("rb") as file:
            file.seek(offset)
            whole = file.readinto(data.data) == count
    except OSError as error:
        raise RecordError(f"cannot read {path.name}: {error.strerror}") from None
    if not whole:
        raise RecordError(f"{path.name} became shorter while it was read", _AGAIN)
    return data


def _read_with_wfdb(plan: ReadingPlan, start: int, stop: int) -> dict[Role, Samples]:
    import wfdb

    indices = sorted(plan.chosen.values())
    signals = [plan.header.signals[index] for index in indices]
    if any(signal.format in FLAC_FORMATS for signal in signals):
        load_library("flac")
    # Format 8 stores differences, which only add up from the start of the file.
    first = 0 if any(signal.format == 8 for signal in signals) else start
    try:
        record = wfdb.rdrecord(
            str(plan.path.absolute().with_suffix("")),
            sampfrom=first,
            sampto=stop if plan.header.frames else None,
            channels=indices,
            smooth_frames=False,
        )
    except Exception as error:  # wfdb and libsndfile raise many kinds, bare Exception among them.
        files = ", ".join(dict.fromkeys(signal.file for signal in signals))
        raise RecordError(f"{files} is truncated or damaged: {error}", _AGAIN) from None
    samples = {}
    for role, index in plan.chosen.items():
        count = plan.header.signals[index].samples_per_frame
        values = record.e_p_signal[indices.index(index)]
        values = values[(start - first) * count : (stop - first) * count]
        samples[role] = (values * plan.scales[role]).astype(np.float32)
    return samples
