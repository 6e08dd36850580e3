"""The scripts that users write today: `python curate_peers.py PEER FOLDER OUTPUT`.

Each reads with wfdb or pandas, band-passes with SciPy, finds beats in all three signals, and makes
a row for each 5 s window. `neurokit2` and `sleepecg` write the rows as CSV, and neither checks
quality nor stores signals. `sleepecg-hdf5` also applies simple checks, and writes the windows that
pass as gzip HDF5. None looks for repeats.
"""

import io
import sys
import warnings
from functools import cache
from pathlib import Path

import numpy as np
from scipy.signal import butter, find_peaks, sosfiltfilt

NAMES = ("II", "PLETH", "ABP")


def neurokit2_beats(ecg, ppg, abp, fs_hz):
    import neurokit2 as nk

    r_peaks = nk.ecg_findpeaks(ecg, sampling_rate=fs_hz)["ECG_R_Peaks"]
    pulses = (nk.ppg_findpeaks(x, sampling_rate=fs_hz)["PPG_Peaks"] for x in (ppg, abp))
    return r_peaks, *pulses


def sleepecg_beats(ecg, ppg, abp, fs_hz):
    from sleepecg import detect_heartbeats

    pulses = (
        find_peaks(x, distance=int(0.3 * fs_hz), prominence=0.5 * x.std())[0] for x in (ppg, abp)
    )
    return detect_heartbeats(ecg, fs_hz), *pulses


def read(folder):
    """Each recording's ECG, PPG and ABP, and its rate."""
    for path in sorted(folder.glob("*.csv")):
        import pandas as pd

        with path.open() as file:
            has_header = file.read(1).isalpha()
        if has_header:
            yield pd.read_csv(path, usecols=NAMES)[list(NAMES)].to_numpy().T, 125
        else:
            # One value a line, which pandas reads many times faster than three long rows.
            text = io.BytesIO(path.read_bytes().replace(b",", b"\n"))
            yield pd.read_csv(text, header=None).to_numpy().reshape(3, -1)[[2, 0, 1]], 125
    for header in sorted([*folder.glob("p*/p*/3*_[0-9]*.hea"), *folder.glob("*.hea")]):
        import wfdb

        record = wfdb.rdrecord(str(header.with_suffix("")))
        if record.sig_len >= 50 * record.fs and "ABP" in record.sig_name:
            yield [record.p_signal[:, record.sig_name.index(n)] for n in NAMES], int(record.fs)


@cache
def band(low_hz, high_hz, fs_hz):
    return butter(2, [low_hz, high_hz], "band", fs=fs_hz, output="sos")


def rows(signals, fs_hz, detect):
    (ecg, ppg, abp), window = map(np.nan_to_num, signals), 5 * fs_hz
    pulses = (sosfiltfilt(band(0.5, 8, fs_hz), signal) for signal in (ppg, abp))
    filtered = sosfiltfilt(band(2, 20, fs_hz), ecg), *pulses, fs_hz
    r_peaks, ppg_peaks, abp_peaks = (np.asarray(beats, int) for beats in detect(*filtered))
    edges = np.arange(0, len(abp) + 1, window)
    r_at, ppg_at, abp_at = (np.searchsorted(b, edges) for b in (r_peaks, ppg_peaks, abp_peaks))
    troughs = np.minimum.reduceat(abp, abp_peaks) if len(abp_peaks) else np.empty(0)
    for i, start in enumerate(edges[:-1]):
        beats = slice(abp_at[i], abp_at[i + 1])
        if beats.stop - beats.start > 1:
            labels = abp[abp_peaks[beats]].mean(), troughs[beats].mean()
            counts = r_at[i + 1] - r_at[i], ppg_at[i + 1] - ppg_at[i]
            yield start / fs_hz, *labels, abp[start : start + window].mean(), *counts


def usable_windows(signals, fs_hz):
    """Return the windows that pass the checks that most papers describe, and their labels."""
    table, window = np.array(list(rows(signals, fs_hz, sleepecg_beats))).reshape(-1, 6), 5 * fs_hz
    index, whole = (table[:, 0] // 5).astype(int), len(signals[0]) // window
    table, index = table[index < whole], index[index < whole]
    cut = [signal[: whole * window].reshape(whole, window)[index] for signal in signals]
    windows = np.stack(cut, axis=1, dtype=np.float32)
    _, sbp, dbp, _, beats, pulses = table.T
    usable = (sbp >= 60) & (sbp <= 220) & (dbp >= 30) & (dbp <= 130) & (sbp - dbp >= 15)
    usable &= (beats >= 3) & (beats <= 16) & (abs(beats - pulses) <= 1)
    # A missing sample gives a range of NaN, a flat line one of 0, and clipping a long top.
    high = windows.max(axis=2)
    usable &= (high > windows.min(axis=2)).all(axis=1)
    usable &= ((windows == high[:, :, None]).mean(axis=2) < 0.1).all(axis=1)
    return windows[usable], table[usable, 1:4]


def store_usable(folder, output):
    import h5py

    with h5py.File(output, "w") as file:
        for number, (signals, fs_hz) in enumerate(read(folder)):
            windows, labels = usable_windows(signals, fs_hz)
            file.create_dataset(f"{number}/signals", data=windows, compression="gzip")
            file[f"{number}/labels"] = labels


def main():
    peer, folder, output = sys.argv[1:]
    warnings.simplefilter("ignore")
    if peer == "sleepecg-hdf5":
        store_usable(Path(folder), output)
        return
    detect = {"neurokit2": neurokit2_beats, "sleepecg": sleepecg_beats}[peer]
    table = []
    for signals, fs_hz in read(Path(folder)):
        table += rows(signals, fs_hz, detect)
    np.savetxt(output, table, "%.2f", delimiter=",")


if __name__ == "__main__":
    main()
