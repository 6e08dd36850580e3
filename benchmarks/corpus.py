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
from tests.support.vital_files import (
    device_packet,
    number_packet,
    track_packet,
    wave_packet,
    write_packets,
)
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


# Tracks like those of a VitalDB case: waves with their rates, and for each device how many
# numbers it sends, every so many seconds.
_OTHER_WAVES = {"Primus/CO2": 62.5, "Primus/AWP": 62.5, "BIS/EEG1_WAV": 128, "BIS/EEG2_WAV": 128}
_NUMBERS = {"Solar8000": (25, 2), "Primus": (30, 7), "BIS": (6, 1), "Orchestra": (10, 1)}
_WAVE_PACKETS_HZ = 4  # as in real files of Vital Recorder
_START_UNIX_S = 4e9


def _write_vital(path, ecg, ppg, abp):
    """Write the signals at 500 Hz, among made-up tracks of four other devices, in time order."""
    rng, seconds = np.random.default_rng(0), len(ecg) // FS_HZ
    named = {"ECG_II": (ecg, "mV", 0.01), "ECG_V5": (0.3 - 0.7 * ecg, "mV", 0.01)}
    named |= {"PLETH": (ppg, "", 0.004), "ART": (abp, "mmHg", 0.25)}
    waves = {
        f"SNUADC/{name}": (resample_poly(signal, 4, 1) / gain, 4 * FS_HZ, unit, gain)
        for name, (signal, unit, gain) in named.items()
    }
    for name, fs_hz in _OTHER_WAVES.items():
        time_s = np.arange(int(seconds * fs_hz)) / fs_hz
        waves[name] = 300 * np.sin(time_s) + rng.normal(0, 5, len(time_s)), fs_hz, "", 0.1
    devices = ["SNUADC", *_NUMBERS]
    # Each packet stands beside its time, by which they are sorted.
    packets = [(0, device_packet(number, device)) for number, device in enumerate(devices, 1)]
    ids = itertools.count(1)
    for name, (counts, fs_hz, unit, gain) in waves.items():
        track, (device, name) = next(ids), name.split("/")
        declared = track_packet(track, name, unit, fs_hz, gain, device=devices.index(device) + 1)
        packets.append((0, declared))
        stored, step = (
            np.nan_to_num(counts, nan=-32768).astype("<i2"),
            int(fs_hz / _WAVE_PACKETS_HZ),
        )
        for at in range(0, len(stored), step):
            time_s = _START_UNIX_S + round(at / fs_hz, 3)
            packets.append((time_s, wave_packet(track, time_s, stored[at : at + step])))
    for device, (count, period_s) in _NUMBERS.items():
        for track in itertools.islice(ids, count):
            declared = track_packet(track, f"VALUE_{track}", device=devices.index(device) + 1)
            packets.append((0, declared))
            for time_s in np.arange(0, seconds, period_s) + _START_UNIX_S + rng.random():
                packets.append((time_s, number_packet(track, time_s, rng.integers(60, 64))))
    packets.sort(key=lambda each: each[0])
    write_packets(Path(f"{path}.vital"), [each for _, each in packets])


WRITERS = {
    "500hz": (_write_500_hz, 1),
    "csv": (_write_columns, 1),
    "uci": (_write_lines, 1 / 12),
    "vital": (_write_vital, 3),
}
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
