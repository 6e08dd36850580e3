"""A loopback mirror as large as MIMIC-III's matched subset, whose files are made as they are sent.

Each patient's number of segments, signal names and hours come from a table of the real database.
How they divide into records and segments is simulated, by the assumptions in `_records`. The
signals are real pulses, stretched and looped, and several patients share each recording. So the
mirror measures requests, bytes and time, and a model's score on it means nothing.
"""

import csv
import gzip
import re
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import lru_cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np

FS_HZ = 125
FOLDERS = 10_282
"""The patients that the table lacks have only numerics."""
RECORDS_A_PATIENT = 22_317 / FOLDERS
PRESSURES = {"ABP", "ART", "UAP", "FAP", "AOBP", "BAP"}
LONGEST_SUMMED = 2 * 3600 * FS_HZ
"""No built-in suite fetches a longer segment whole, so its header's checksums are never used."""


@dataclass(frozen=True)
class Segment:
    start: int
    frames: int
    signals: tuple[str, ...]
    sample_bytes: int


@dataclass(frozen=True)
class Record:
    name: str
    number: str
    began: datetime
    segments: dict[str, Segment]

    @property
    def signals(self):
        return sorted({name for segment in self.segments.values() for name in segment.signals})


def _records(row):
    """Divide a patient's segments among stays, and give each signal a part of each stay."""
    rng = np.random.default_rng(int(row["subject"][1:]))
    count, names = int(row["segments"]), list(filter(None, row["signals"].split("|")))
    total_s = max(float(row["ii_s"]), float(row["pleth_s"])) or 3600.0 * count
    # As in the real masters, a few segments hold most of a record, and many last under a second.
    weights = rng.lognormal(0, 3.5, count)
    frames = np.maximum(weights / weights.sum() * total_s * FS_HZ, 4).astype(int)
    stays = min(rng.geometric(1 / RECORDS_A_PATIENT), count)
    cuts = np.sort(rng.choice(np.arange(1, count), stays - 1, replace=False))
    began, records = datetime(2100, 1, 1) + timedelta(minutes=int(rng.integers(4e7))), []
    for stay, lengths in enumerate(np.split(frames, cuts)):
        present = {}
        for name in names:
            # An arterial line is mostly taken out before the stay ends, and some stays have none.
            share = rng.uniform(0.2, 1) if name in PRESSURES else rng.uniform(0.1, 0.9)
            share = {"II": 1, "PLETH": float(row["pleth_s"]) / total_s}.get(name, share)
            kept = int(np.ceil(share * len(lengths)))
            first = 0 if name in PRESSURES else rng.integers(len(lengths) - kept + 1)
            if name in ("II", "PLETH") or stay == stays // 2 or rng.random() < 0.5:
                present[name] = range(first, first + kept)
        number, start, segments = f"3{row['subject'][2:]}{stay}", 0, {}
        sample_bytes = 2 if rng.random() < 0.3 else 1
        for at, length in enumerate(lengths.tolist()):
            signals = tuple(name for name in present if at in present[name])[:8] or ("II",)
            segments[f"{number}_{at + 1:04d}"] = Segment(start, length, signals, sample_bytes)
            start += length + int(rng.integers(1, 20_000) if rng.random() < 0.15 else 0)
        records.append(Record(f"{row['subject']}-{began:%Y-%m-%d-%H-%M}", number, began, segments))
        began += timedelta(seconds=start / FS_HZ, days=float(rng.lognormal(2, 2.5)) % 2000 + 0.05)
    return records


def _scale(name, sample_bytes):
    """Return a signal's gain, baseline and unit."""
    gain, baseline, unit = (1, -100, "mmHg") if name in PRESSURES else (160, -80, "mV")
    fineness = 4 if sample_bytes == 2 else 1
    return gain * fineness, baseline * fineness, "NU" if name == "PLETH" else unit


def _lines(lines):
    return "".join(f"{line}\r\n" for line in lines).encode()


class Database:
    """`recordings` are arrays of ECG, PPG and ABP at 125 Hz. The first two run from 0 to 1."""

    def __init__(self, table, recordings):
        with gzip.open(table, "rt") as file:
            self.rows = {row["subject"]: row for row in csv.DictReader(file)}
        unused = (name for n in range(7, 99_999, 499) if (name := f"p{n:06d}") not in self.rows)
        self.patients = sorted([*self.rows, *list(unused)[: FOLDERS - len(self.rows)]])
        self.recordings = [each for each in recordings if np.isfinite(each).all()]
        self.records = lru_cache(4096)(self._records_of)

    def _records_of(self, patient):
        return _records(self.rows[patient]) if patient in self.rows else []

    def samples(self, patient, segment, first, stop):
        """Return frames of a segment as the file stores them, (frames, signals)."""
        rng = np.random.default_rng(int(patient[1:]))
        recording = self.recordings[rng.integers(len(self.recordings))]
        frame = segment.start + np.arange(first, stop)
        position = frame * rng.uniform(0.85, 1.15) % (recording.shape[1] - 1)
        ecg, ppg, abp = (np.interp(position, np.arange(len(x)), x) for x in recording)
        abp = abp * (1 + 0.1 * np.sin(frame / (FS_HZ * rng.uniform(600, 3600))))
        columns, most = [], 127 if segment.sample_bytes == 1 else 511
        for name in segment.signals:
            gain, baseline, _ = _scale(name, segment.sample_bytes)
            signal = abp if name in PRESSURES else ppg if name.startswith("PL") else ecg
            columns.append(np.rint(signal * gain + baseline).clip(-most, most))
        return np.column_stack(columns).astype("<i2")

    def _segment_header(self, patient, name, segment):
        sums = np.zeros(len(segment.signals), np.int16)
        if segment.frames <= LONGEST_SUMMED and not PRESSURES.isdisjoint(segment.signals):
            sums = self.samples(patient, segment, 0, segment.frames).sum(0).astype(np.int16)
        lines = [f"{name} {len(segment.signals)} {FS_HZ} {segment.frames}"]
        stored = "80 {}({})/{} 8" if segment.sample_bytes == 1 else "16 {}({})/{} 10"
        for signal, total in zip(segment.signals, sums, strict=True):
            scale = stored.format(*_scale(signal, segment.sample_bytes))
            lines.append(f"{name}.dat {scale} 0 0 {total} 0 {signal}")
        return _lines(lines)

    def _master(self, record):
        lines, end = [f"{record.number}_layout 0"], 0
        for name, segment in record.segments.items():
            lines += [f"~ {segment.start - end}"] if segment.start > end else []
            lines.append(f"{name} {segment.frames}")
            end = segment.start + segment.frames
        first = f"{record.name}/{len(lines)} {len(record.signals)} {FS_HZ} {end}"
        comments = ["# Location: micu", "# Simulated: real pulses in a generated record"]
        return _lines([f"{first} {record.began:%H:%M:%S %d/%m/%Y}", *lines, *comments])

    def _signal_file(self, patient, segment):
        width = segment.sample_bytes * len(segment.signals)

        def read(start, end):
            values = self.samples(patient, segment, start // width, -(-end // width))
            stored = values if segment.sample_bytes == 2 else (values + 128).astype(np.uint8)
            return stored.tobytes()[start % width :][: end - start]

        return segment.frames * width, read

    def text(self, path):
        """Return a list or a header, or None if there is no such file."""
        if path == "RECORDS":
            return _lines(f"{patient[:3]}/{patient}/" for patient in self.patients)
        patient, name = ["", "", *path.split("/")][-2:]
        records = self.records(patient)
        if name == "RECORDS" and patient in self.patients:
            masters = [name for r in records for name in (r.name, f"{r.name}n")]
            segments = [name for r in records for name in (f"{r.number}_layout", *r.segments)]
            return _lines(sorted(masters + segments) or [f"{patient}-2150-01-01-00-00n"])
        for record in records:
            if name == f"{record.name}.hea":
                return self._master(record)
            if name == f"{record.number}_layout.hea":
                lines = [
                    "~ 0 {}({})/{} 8 0 0 0 0 ".format(*_scale(s, 1)) + s for s in record.signals
                ]
                return _lines([f"{record.number}_layout {len(lines)} {FS_HZ} 0", *lines])
            if name.endswith(".hea") and (segment := record.segments.get(name[:-4])):
                return self._segment_header(patient, name[:-4], segment)
        return None

    def file(self, path):
        """Return a file's size and a function that reads from `start` to `end`, or else None."""
        if match := re.fullmatch(r"p\d\d/(p\d{6})/(\w+)\.dat", path):
            for record in self.records(match[1]):
                if segment := record.segments.get(match[2]):
                    return self._signal_file(match[1], segment)
        data = self.text(path)
        return None if data is None else (len(data), lambda start, end: data[start:end])


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *args):
        pass

    def handle(self):
        with suppress(OSError):
            super().handle()

    def do_GET(self):
        server, path, began = self.server, self.path.lstrip("/"), time.monotonic()
        file = server.database.file(path)
        size, read = file or (0, lambda start, end: b"")
        asked = file and re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers["Range"] or "")
        start, end = (int(asked[1]), min(int(asked[2] or size) + 1, size)) if asked else (0, size)
        body = b"" if self.command == "HEAD" else read(start, end)
        server.requests.append((path, len(body), began))
        time.sleep(max(0, began + server.delay_s - time.monotonic()))
        self.send_response(206 if asked else 200 if file else 404)
        if asked:
            self.send_header("Content-Range", f"bytes {start}-{end - 1}/{size}")
        self.send_header("Content-Length", str(end - start))
        self.end_headers()
        step = max(int(server.bytes_per_s / 4), 1)
        for at in range(0, len(body), step):
            time.sleep(len(body[at : at + step]) / server.bytes_per_s)
            self.wfile.write(body[at : at + step])

    do_HEAD = do_GET


class Mirror(ThreadingHTTPServer):
    """Serves from the start. `requests` holds each one's path, bytes sent and time."""

    request_queue_size = 64

    def __init__(self, database, delay_s, bytes_per_s):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.database, self.delay_s, self.bytes_per_s = database, delay_s, bytes_per_s
        self.requests = []
        self.url = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, daemon=True).start()
