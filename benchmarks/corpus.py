"""Hours of real signals, in the formats that the speed benchmarks read."""

import itertools
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import resample_poly

sys.path.insert(0, str(Path(__file__).parent.parent))

from bpbench.arrays import FS_HZ, WINDOW_SAMPLES
from bpbench.curation.blocks import signal_at
from bpbench.errors import RecordError
from bpbench.sources.listing import list_records
from bpbench.sources.opening import open_record
from bpbench.sources.recording import ROLES, ReadOptions
from tests.support.mimic import pack_mimic3
from tests.support.wfdb_files import Trace, write_record

FOLDERS = {"challenge2015": "challenge-2015/training", "uci": "uci", "local": "bidmc"}
SEGMENT_S = 1800
HOUR = 3600 * FS_HZ


def _in_range(role, signal):
    """Bring every recording to one range, as a monitor does, so that 8 bits serve them all."""
    if role == "abp":
        return signal.clip(0, 255)
    low, high = np.nanpercentile(signal, [0.2, 99.8])
    return ((signal - low) / max(high - low, 1e-6)).clip(-0.25, 1.25)


def real_recordings(data, databases=FOLDERS):
    """Every recording with all three signals, each as (3, samples)."""
    parts = []
    for db in databases:
        for ref in list_records(db, data / FOLDERS[db], ReadOptions()).records:
            try:
                pieces = list(open_record(ref, ReadOptions()).pieces())
            except RecordError:
                continue
            ecg = pieces[-1].channels["ecg"]
            seconds = pieces[-1].start_s + len(ecg.samples) / ecg.fs_hz
            count = int(seconds * FS_HZ) // WINDOW_SAMPLES * WINDOW_SAMPLES
            signals = [signal_at(pieces, role, 0, count) for role in ROLES]
            if count and all(np.isfinite(signal).any() for signal in signals):
                parts.append([_in_range(*pair) for pair in zip(ROLES, signals, strict=True)])
    return [np.array(part, np.float32) for part in parts]


def real_signals(data):
    """Every recording end to end, as (3, samples)."""
    return np.concatenate(real_recordings(data), axis=1)


def _copies(signals):
    """Endless copies, each stretched by its own factor from 0.85 to 1.15, so that none repeats."""
    for copy in itertools.count():
        factor = 0.85 + 0.3 * (copy * 0.618034 % 1)
        position = np.arange(0, signals.shape[1] - 1, factor)
        at = position.astype(np.int64)
        fraction = (position - at).astype(np.float32)
        yield signals[:, at] * (1 - fraction) + signals[:, at + 1] * fraction


def _records(signals, records, record_hours):
    copies, pending, length = _copies(signals), [], round(record_hours * HOUR)
    for subject in range(1, records + 1):
        while sum(part.shape[1] for part in pending) < length:
            pending.append(next(copies))
        joined = pending[0] if len(pending) == 1 else np.concatenate(pending, axis=1)
        pending = [joined[:, length:]]
        yield subject, *joined[:, :length]


def _write_500_hz(path, ecg, ppg, abp):
    named = {("II", "mV", 4000): ecg, ("PLETH", "NU", 4000): ppg, ("ABP", "mmHg", 100): abp}
    traces = [Trace(*name, 0, resample_poly(signal, 4, 1)) for name, signal in named.items()]
    write_record(path, 4 * FS_HZ, traces)


def _write_columns(path, ecg, ppg, abp):
    table = {"time": np.arange(len(ecg)) / FS_HZ, "II": ecg, "PLETH": ppg, "ABP": abp}
    pd.DataFrame(table).astype(float).round(4).to_csv(f"{path}.csv", index=False)


def _write_lines(path, ecg, ppg, abp):
    lines = (",".join(map("{:.5g}".format, signal.tolist())) for signal in (ppg, abp, ecg))
    Path(f"{path}.csv").write_text("\n".join([*lines, ""]))


WRITERS = {"500hz": (_write_500_hz, 1), "csv": (_write_columns, 1), "uci": (_write_lines, 1 / 12)}
"""Each with the hours of one record. `uci` has a line for each signal, as UCI's CSV files do."""


def pack(folder, data, hours, record_hours):
    """Fill `folder` in MIMIC-III's layout and format 80, unless an earlier call did."""
    if not (folder / "RECORDS").exists():
        recordings = _records(real_signals(data), round(hours / record_hours), record_hours)
        pack_mimic3(folder, recordings, segment_s=SEGMENT_S)
    return folder


def write(folder, data, hours, kind):
    writer, record_hours = WRITERS[kind]
    if not (folder / ".whole").exists():
        folder.mkdir(parents=True, exist_ok=True)
        records = _records(real_signals(data), round(hours / record_hours), record_hours)
        for number, *signals in records:
            writer(folder / f"r{number:05d}", *signals)
        (folder / ".whole").touch()
    return folder
