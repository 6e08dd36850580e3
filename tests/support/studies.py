"""Simulated studies with cuff readings, and a simulated copy of MIMIC-BP."""

import numpy as np

from tests.support.curating import simulated, write_signals


def write_ppg(folder, names, minutes=2, **options):
    """Write one simulated person's PPG under each name."""
    for number, name in enumerate(names, 1):
        write_signals(folder / name, {"ppg": simulated(number, minutes)["ppg"]}, **options)


def write_cuff_study(folder, subjects=10):
    """Give each person readings at 20, 60 and 100 s. SBP is twice the age, and then rises."""
    write_ppg(folder, [f"s{n}" for n in range(subjects)])
    rows = [
        f"s{n},{20 + 40 * k},{100 + 6 * n + k},{60 + n},{50 + 3 * n},{'FM'[n % 2]}"
        for n in range(subjects)
        for k in range(3)
    ]
    (folder / "cuff.csv").write_text("\n".join(["subject,time_s,sbp,dbp,age,sex", *rows]))
    return ("--from", folder, "--labels", folder / "cuff.csv")


def write_mimic_bp(folder, sides, kinds=("ecg", "ppg", "abp", "labels"), segments=3):
    """`sides` lists the patients' numbers. Segment k of patient n is labelled 100 + n + k / 70."""
    for side, numbers in sides.items():
        folder.mkdir(exist_ok=True)
        (folder / f"{side}_subjects.txt").write_text(str([f"p{n:06}" for n in numbers]))
        for n in numbers:
            arrays = {r: x.reshape(segments, -1) for r, x in simulated(n, segments / 2).items()}
            arrays["labels"] = np.array([[100 + n + k, 70] for k in range(segments)])
            for kind in kinds:
                (folder / kind).mkdir(exist_ok=True)
                np.save(folder / kind / f"p{n:06}_{kind}.npy", arrays[kind].astype(float))
