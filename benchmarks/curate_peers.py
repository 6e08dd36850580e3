"""The scripts that users write today: `python curate_peers.py neurokit2|sleepecg FOLDER OUT.csv`.

Each reads with wfdb, band-passes with SciPy, finds beats in all three signals, and makes a row
for each 5 s window. Neither checks quality, stores signals or looks for repeats.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import wfdb
from scipy.signal import butter, find_peaks, sosfiltfilt

FS_HZ, WINDOW = 125, 625
ECG_BAND = butter(2, [2, 20], "band", fs=FS_HZ, output="sos")
PPG_BAND = butter(2, [0.5, 8], "band", fs=FS_HZ, output="sos")


def neurokit2_beats(ecg, ppg, abp):
    import neurokit2 as nk

    r_peaks = nk.ecg_findpeaks(ecg, sampling_rate=FS_HZ)["ECG_R_Peaks"]
    pulses = (nk.ppg_findpeaks(x, sampling_rate=FS_HZ)["PPG_Peaks"] for x in (ppg, abp))
    return r_peaks, *pulses


def sleepecg_beats(ecg, ppg, abp):
    from sleepecg import detect_heartbeats

    pulses = (find_peaks(x, distance=37, prominence=0.5 * x.std())[0] for x in (ppg, abp))
    return detect_heartbeats(ecg, FS_HZ), *pulses


def rows(record, detect):
    signals = np.nan_to_num(record.p_signal)
    ecg, ppg, abp = (signals[:, record.sig_name.index(name)] for name in ("II", "PLETH", "ABP"))
    filtered = sosfiltfilt(ECG_BAND, ecg), sosfiltfilt(PPG_BAND, ppg), sosfiltfilt(PPG_BAND, abp)
    r_peaks, ppg_peaks, abp_peaks = (np.asarray(beats, int) for beats in detect(*filtered))
    edges = np.arange(0, len(abp) + 1, WINDOW)
    r_at, ppg_at, abp_at = (np.searchsorted(b, edges) for b in (r_peaks, ppg_peaks, abp_peaks))
    troughs = np.minimum.reduceat(abp, abp_peaks) if len(abp_peaks) else np.empty(0)
    for i, start in enumerate(edges[:-1]):
        beats = slice(abp_at[i], abp_at[i + 1])
        if beats.stop - beats.start > 1:
            labels = abp[abp_peaks[beats]].mean(), troughs[beats].mean()
            counts = r_at[i + 1] - r_at[i], ppg_at[i + 1] - ppg_at[i]
            yield start / FS_HZ, *labels, abp[start : start + WINDOW].mean(), *counts


def main():
    peer, folder, output = sys.argv[1:]
    detect = {"neurokit2": neurokit2_beats, "sleepecg": sleepecg_beats}[peer]
    warnings.simplefilter("ignore")
    table = []
    for header in sorted(Path(folder).glob("p*/p*/3*_[0-9]*.hea")):
        record = wfdb.rdrecord(str(header.with_suffix("")))
        if record.sig_len >= 10 * WINDOW and "ABP" in record.sig_name:
            table += rows(record, detect)
    np.savetxt(output, table, "%.2f", delimiter=",")


if __name__ == "__main__":
    main()
