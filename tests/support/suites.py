"""Small copies of the databases behind the built-in suites. The people in them are simulated."""

import hashlib
import itertools
import json

import numpy as np

from bpbench.sources.simulator import simulate_person
from tests.support.mimic import pack_mimic3
from tests.support.mirrors import write_list
from tests.support.recordings import mat73, mat73_references


def side_of(subject):
    """As docs/suites.md gives the rule."""
    place = int.from_bytes(hashlib.sha256(f"0:{subject}".encode()).digest()[:8], "big") % 100
    return "test" if place < 20 else "validation" if place < 30 else "train"


def numbers_on(spelling, **counts):
    """The first subject numbers that fall on each side."""
    return {
        side: list(
            itertools.islice(
                (n for n in itertools.count(1) if side_of(spelling.format(n)) == side), count
            )
        )
        for side, count in counts.items()
    }


def signals(number, minutes, fs_hz=125):
    person = simulate_person(number, minutes, faults=False, fs_hz=fs_hz)
    return person.ecg, person.ppg, person.abp


def write_suite(path, **keys):
    path.write_text(json.dumps(keys))
    return path


def mimic3_copy(root, minutes=2):
    """Return the ids on each side."""
    sides = numbers_on("p{:06d}", train=4, validation=1, test=3)
    numbers = sorted(itertools.chain(*sides.values()))
    pack_mimic3(root, ((n, *signals(n, minutes)) for n in numbers), segment_s=50)
    return {side: [f"p{n:06d}" for n in own] for side, own in sides.items()}


def vitaldb_copy(root):
    """Four patients with an arterial line, and one whom the table gives none."""
    from vitaldb import VitalFile

    (root / "vital_files").mkdir(parents=True)
    sides = numbers_on("vitaldb-{}", train=2, validation=1, test=2)
    ages = ["30", "61.5", "50", ">89", "45"]
    subjects = [sides["train"][0], *sides["validation"], *sides["test"], sides["train"][1]]
    rows = ["caseid,subjectid,casestart,caseend,age,sex,aline1"]
    for case, (subject, age) in enumerate(zip(subjects, ages, strict=True), 1):
        file = VitalFile()
        file.dtstart, file.dtend = 4e9, 4e9 + 120
        tracks = [("ECG_II", "mV"), ("PLETH", ""), ("ART", "mmHg")]
        for (name, unit), samples in zip(tracks, signals(100 + case, 2, 500), strict=True):
            file.add_track(f"SNUADC/{name}", [{"dt": 4e9, "val": samples}], 500, unit)
        file.to_vital(str(root / f"vital_files/{case:04d}.vital"))
        rows.append(f"{case},{subject},0,120,{age},{'FM'[case % 2]},{'Left radial' * (case < 5)}")
    write_list(root / "clinical_data.csv", rows)


def uci_copy(root, parts=(1, 2, 3, 4)):
    for part, number in itertools.product(parts, (1, 500)):
        ecg, ppg, abp = signals(10 * part + number, 1.5)
        (root / f"Part_{part}").mkdir(parents=True, exist_ok=True)
        np.savetxt(root / f"Part_{part}/{number}.csv", [ppg, abp, ecg], "%.4f", ",")


PULSEDB = {
    "Train": {name: [1, 2, 4, 5] for name in ("p000001_0", "p000001_1", "p000002_0")},
    "CalBased_Test": {"p000001_0": [3], "p000002_0": [6, 3]},
    "CalFree_Test": {"p000003_0": [1, 2, 3], "p000004_1": [2, 6]},
    "AAMI_Test": {"p000005_0": [1]},
}
"""Each subset's subjects, with the places of its segments among theirs, counted from 1."""


def pulsedb_segment(name, place):
    """Its labels are not its pressure's. The second is flat, and any recipe would drop it."""
    number = int(name[1:7]) * 2 + int(name[-1])
    waves = np.array(signals(number, 1), float)[:, (place - 1) * 1250 :][:, :1250]
    return {
        **dict(zip(("ECG_F", "PPG_F", "ABP_Raw"), waves * (place != 2), strict=True)),
        **{"SegSBP": 100.25 + 7 * number + place, "SegDBP": 50.5 + number - place},
        **{"SubjectID": name[:7], "Age": 10 * number, "Gender": "FM"[int(name[-1])]},
    }


def pulsedb_subsets(root):
    root.mkdir(parents=True)
    for subset, subjects in PULSEDB.items():
        rows = [(name, pulsedb_segment(name, n)) for name, own in subjects.items() for n in own]
        with mat73(root / f"{subset}_Subset.mat") as file:
            waves = [[each[key] for key in ("ECG_F", "PPG_F", "ABP_Raw")] for _, each in rows]
            file["Subset/Signals"] = np.array(waves).T
            for name, key in {"SBP": "SegSBP", "DBP": "SegDBP", "Age": "Age"}.items():
                file[f"Subset/{name}"] = np.array([[each[key] for _, each in rows]], float)
            mat73_references(file["Subset"], "Subject", [name for name, _ in rows])
            mat73_references(file["Subset"], "Gender", [each["Gender"] for _, each in rows])


def pulsedb_lists(root):
    """The lists take their subjects in turns, since their real order is not known."""
    for folder in ("Info_Files", "PulseDB_MIMIC", "PulseDB_Vital"):
        (root / folder).mkdir(parents=True)
    for subset, subjects in PULSEDB.items():
        rows = sorted((at, name, n) for name, own in subjects.items() for at, n in enumerate(own))
        with mat73(root / f"Info_Files/{subset}_Info.mat") as file:
            mat73_references(file.create_group("Listed"), "Subj_Name", [row[1] for row in rows])
            mat73_references(file["Listed"], "Subj_SegIDX", [row[2] for row in rows])
    for name in {name for subjects in PULSEDB.values() for name in subjects}:
        segments = [pulsedb_segment(name, place) for place in range(1, 7)]
        with mat73(root / f"PulseDB_{('MIMIC', 'Vital')[int(name[-1])]}/{name[:7]}.mat") as file:
            group = file.create_group("Subj_Wins")
            for key in segments[0]:
                mat73_references(group, key, [each[key] for each in segments])
