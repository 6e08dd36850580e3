"""Packs signals into the layout of MIMIC-III's waveform databases, awkward parts included."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np

from bpbench.sources.simulator import simulate_person
from tests.support.wfdb_files import Trace, write_record

FS_HZ = 125
_CRLF = "\r\n"
_UNITS = {"II": "mV", "V": "mV", "PLETH": "NU", "ABP": "mmHg"}
_LAYOUT_GAINS = {"II": "80", "V": "60", "PLETH": "255(-128)", "ABP": "1.25(-100)"}
_ORDERS = (("II", "PLETH", "ABP"), ("PLETH", "V", "II", "ABP"), ("ABP", "II", "PLETH"))


@dataclass(frozen=True)
class Segment:
    name: str
    """`~` for a gap."""
    start: int
    """Its first frame, counted from the start of the record."""
    frames: int
    signals: tuple[str, ...]
    source_start: int | None = None
    """Where it starts in the arrays that were given; None for the parts that were added."""


@dataclass(frozen=True)
class Packed:
    subject: str
    record: str
    """The master's path below the top folder, without `.hea`."""
    segments: tuple[Segment, ...]

    @property
    def folder(self):
        return self.record.rpartition("/")[0]

    @property
    def usable(self):
        """The segments that hold the given signals, all three together."""
        return [
            segment
            for segment in self.segments
            if segment.source_start is not None and {"II", "PLETH", "ABP"} <= {*segment.signals}
        ]


def _trace(name, samples, variant):
    """Fit a signal into eight bits, with a gain that differs from one segment to the next."""
    finite = samples[np.isfinite(samples)]
    low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 1.0)
    if name == "ABP":
        gain = 1.25 if high < 181 and variant % 2 == 0 else 0.833333
        return Trace(name, "mmHg", gain, -100, samples)
    gain = float(f"{(250 - 20 * (variant % 3)) / max(high - low, 0.05):.4g}")
    return Trace(name, _UNITS[name], gain, -round(gain * (high + low) / 2), samples)


def _plan(number, length, names, segment_frames):
    """Awkward parts first, then the given signals whole and without a break, then a gap."""
    without_abp = tuple(name for name in ("PLETH", "II") if name in names)
    parts = [("~", 496, (), None), ("", 4, names, None), ("", 750, without_abp, None)]
    cuts = [*range(0, length, segment_frames), length]
    for index, (start, end) in enumerate(pairwise(cuts)):
        order = tuple(name for name in _ORDERS[index % 3] if name in names)
        parts.append(("", end - start, order, start))
    parts.append(("~", 625, (), None))

    segments, start = [], 0
    for index, (gap, frames, signals, source_start) in enumerate(parts):
        segments.append(
            Segment(gap or f"{number}_{index:04d}", start, frames, signals, source_start)
        )
        start += frames
    return tuple(segments)


def _write_lines(path, lines):
    path.write_bytes("".join(line + _CRLF for line in lines).encode())


def _clock(time):
    return time.strftime("%H:%M:%S.%f")[:-3]


def _pack_record(folder, master, number, began, signals, segment_frames, dated):
    ecg, ppg, abp = (None if signal is None else np.asarray(signal) for signal in signals)
    given = {"II": ecg, "V": None if ecg is None else -0.5 * ecg, "PLETH": ppg, "ABP": abp}
    given = {name: signal for name, signal in given.items() if signal is not None}
    length = min(len(signal) for signal in given.values())
    segments = _plan(number, length, tuple(given), segment_frames)

    stored = [segment for segment in segments if segment.name != "~"]
    for variant, segment in enumerate(stored):
        first = segment.source_start or 0
        traces = [
            _trace(
                name,
                np.resize(given[name][first : first + segment.frames], segment.frames),
                variant,
            )
            for name in segment.signals
        ]
        start = _clock(began + timedelta(seconds=segment.start / FS_HZ))
        write_record(
            folder / segment.name, FS_HZ, traces, storage_format=80, start=start, newline=_CRLF
        )

    _write_lines(
        folder / f"{number}_layout.hea",
        [f"{number}_layout {len(given)} {FS_HZ} 0 {_clock(began)}"]
        + [f"~ 0 {_LAYOUT_GAINS[name]}/{_UNITS[name]} 8 0 -128 0 0 {name}" for name in given],
    )
    start = _clock(began) + (began.strftime(" %d/%m/%Y") if dated else "")
    total = sum(segment.frames for segment in segments)
    _write_lines(
        folder / f"{master}.hea",
        [f"{master}/{len(segments) + 1} {len(given)} {FS_HZ} {total} {start}", f"{number}_layout 0"]
        + [f"{segment.name} {segment.frames}" for segment in segments]
        + ["# Location: micu"],
    )
    write_numerics(folder, master, number, minutes=total // (60 * FS_HZ) + 1)
    return segments


def write_numerics(folder, master, number, minutes=10):
    """One value a minute, in `NUMBERn.dat`, under the header `MASTERn.hea`."""
    usual = {"HR": ("bpm", 80), "ABPSys": ("mmHg", 120), "ABPDias": ("mmHg", 70), "SpO2": ("%", 97)}
    traces = [
        Trace(name, units, 10, 0, np.full(minutes, float(value)))
        for name, (units, value) in usual.items()
    ]
    write_record(folder / f"{number}n", 1 / 60, traces)
    header = folder / f"{number}n.hea"
    lines = header.read_text().splitlines()
    header.unlink()
    lines[0] = f"{master}n {len(traces)} 0.0166666666667/125 {minutes}"
    _write_lines(folder / f"{master}n.hea", lines)


def pack_mimic3(root, recordings, segment_s=120, matched=True):
    """Write a top folder like mimic3wdb-matched's (or mimic3wdb's), and return what is where.

    `recordings` yields `(subject number, ecg, ppg, abp)` at 125 Hz in physical units, and is read
    one at a time. A subject may come more than once, and one of the signals may be None. The
    given samples start 10 s into their record and are cut into segments of `segment_s`.
    """
    packed, listed = [], {}
    for index, (subject, *signals) in enumerate(recordings):
        number = 3000001 + index % 10 * 100000 + index // 10 * 10
        began = datetime(2150, 3, 4, 9, 10, 11, 500000) + timedelta(days=40 * index % 9000)
        if matched:
            name = f"p{subject:06d}"
            folder, master = f"{name[:3]}/{name}", f"{name}-{began:%Y-%m-%d-%H-%M}"
        else:
            name = master = str(number)
            folder = f"{name[:2]}/{name}"
        frames = round(segment_s * FS_HZ)
        segments = _pack_record(root / folder, master, number, began, signals, frames, matched)
        packed.append(Packed(name, f"{folder}/{master}", segments))
        stored = [segment.name for segment in segments if segment.name != "~"]
        listed.setdefault(folder, []).extend([master, f"{number}_layout", *stored, f"{master}n"])

    folders = [f"{folder}/" for folder in sorted(listed)]
    records = sorted(item.record for item in packed)
    lists = {f"{folder}/RECORDS": sorted(names) for folder, names in listed.items()}
    lists["RECORDS"] = folders
    lists["RECORDS-waveforms"] = records if matched else folders
    lists["RECORDS-numerics"] = [f"{record}n" for record in records]
    for folder in folders:
        group, _, below = folder.partition("/")
        lists.setdefault(f"{group}/RECORDS", []).append(below)
    for path, lines in lists.items():
        (root / path).write_text("".join(f"{line}\n" for line in lines))
    return packed


def simulated_recordings(subjects, minutes, seed=0, faults=False):
    """Simulated people, numbered 1, 2 and so on, in the form that `pack_mimic3` takes."""
    for number in range(1, subjects + 1):
        person = simulate_person(number, minutes, seed, faults=faults)
        yield number, person.ecg, person.ppg, person.abp
