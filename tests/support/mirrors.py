"""Small copies of each database's server, made of simulated people, and a way to fetch them."""

import hashlib
import zipfile

import numpy as np

from bpbench.fetching.request import make_request
from bpbench.fetching.stage import fetch
from bpbench.sources.simulator import simulate_person
from bpbench.storage.workspace import Workspace
from tests.support.mimic import pack_mimic3, simulated_recordings
from tests.support.wfdb_files import Trace, write_record


def fetch_from(server, folder, db="mimic3", *, timeout_s=2, connections=8, **asked):
    """Fetch into the workspace `folder`, in this process. With no other request, everything."""
    how = {key: asked.pop(key) for key in ("dry_run", "shard") if key in asked}
    asked.setdefault("everything", not {"subjects", "names"} & asked.keys())
    request = make_request(db, mirror=server.url, **asked)
    return fetch(Workspace(folder), request, connections=connections, timeout_s=timeout_s, **how)


def held(folder, db="mimic3"):
    """Every file in a workspace's copy of a database, without fetch's own."""
    root = Workspace(folder).raw(db)
    files = {path.relative_to(root).as_posix(): path for path in root.rglob("*") if path.is_file()}
    return {name: path.read_bytes() for name, path in files.items() if name[0] != "."}


def partials(folder):
    return list(folder.rglob("*.part"))


def flip_byte(path, at=None):
    data = bytearray(path.read_bytes())
    data[len(data) // 2 if at is None else at] ^= 1
    path.write_bytes(data)


def write_list(path, names, newline="\n"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes("".join(f"{name}{newline}" for name in names).encode())


def write_checksums(folder, name="SHA256SUMS.txt", separator=" "):
    lines = [
        f"{hashlib.sha256(path.read_bytes()).hexdigest()}{separator}{path.relative_to(folder)}"
        for path in sorted(folder.rglob("*"))
        if path.is_file() and path.name != name
    ]
    write_list(folder / name, lines)


def _signals(number, fs_hz, minutes=1):
    person = simulate_person(number, minutes, faults=False, fs_hz=fs_hz)
    return person.ecg, person.ppg, person.abp


def _checksum(counts):
    return int(np.sum(counts, dtype=np.int64)) % 65536


def mimic3(root):
    pack_mimic3(root, simulated_recordings(2, 1), segment_s=25)


def mimic3_full(root):
    pack_mimic3(root, simulated_recordings(2, 1), segment_s=25, matched=False)


def challenge2015(root):
    """a103l and v105s share a block of ten; t221l has no ABP."""
    folder, names = root / "training", ["a103l", "v105s", "b112l", "t221l"]
    for number, name in enumerate(names, 1):
        ecg, ppg, abp = _signals(number, 250)
        traces = [Trace("II", "mV", 7000, 0, ecg), Trace("PLETH", "NU", 12000, 0, ppg)]
        traces += [Trace("ABP", "mmHg", 100, 0, abp)] * (name != "t221l")
        write_record(folder / name, 250, traces, comments=["Asystole", "False alarm"])
        data, header = folder / f"{name}.dat", folder / f"{name}.hea"
        preamble = np.array([30, len(traces), len(ecg), 0, 4], "<i4").tobytes() + b"val\0"
        (folder / f"{name}.mat").write_bytes(preamble + data.read_bytes())
        data.unlink()
        header.write_text(header.read_text().replace(".dat 16 ", ".mat 16+24 "))
    write_list(folder / "RECORDS", names)
    write_checksums(folder, "SHA256SUMS", " *")


def _pack_212(counts):
    first, second = (counts.ravel() & 0xFFF).reshape(-1, 2).T
    triples = [first & 255, first >> 8 | second >> 8 << 4, second & 255]
    return np.stack(triples, axis=1).astype(np.uint8).tobytes()


def mimic1(root):
    """Format 212 with four ECG samples a frame and no layout. 037 has no PLETH."""
    for number, record in enumerate(["037", "041"], 1):
        ecg, ppg, abp = _signals(number, 500)
        signals = [
            ("212x4 1000", "III", np.rint(ecg * 1000).reshape(-1, 4)),
            ("212 20(-1600)/mmHg", "ABP", np.rint(abp[::4, None] * 20 - 1600)),
            ("212 1000", "PLETH" if record == "041" else "CO2", np.rint(ppg[::4, None] * 1000)),
            ("212 1000", "RESP", np.zeros((7500, 1))),
        ]
        segments = [f"{record}{index:05d}" for index in range(1, 6)]
        for index, name in enumerate(segments):
            parts = [counts[index * 1500 :][:1500].astype(int) for _, _, counts in signals]
            lines = [
                f"{name}.dat {storage} 12 0 {part[0, 0]} {_checksum(part)} 0 {signal} "
                for (storage, signal, _), part in zip(signals, parts, strict=True)
            ]
            write_list(root / record / f"{name}.hea", [f"{name} 4 125 1500", *lines])
            (root / record / f"{name}.dat").write_bytes(_pack_212(np.hstack(parts)))
        master = [f"{record}/5 4 125 7500", *(f"{name} 1500" for name in segments)]
        write_list(root / record / f"{record}.hea", master)
        write_list(root / record / "RECORDS", [record, *segments])
    write_list(root / "RECORDS", ["037/", "041/", "numerics/"])


def mimic4(root):
    """FLAC at 249.89 and 124.945 Hz, in two segments of 30 s behind a `_0000` layout."""
    import soundfile

    folder, record, frames = root / "waves/p100/p10000001/80000001", "80000001", 1870
    ecg, ppg, abp = _signals(1, 249.89)
    files = {
        "e": (4, {"II": ("200/mV", ecg * 200)}),
        "p": (2, {"ABP": ("16/mmHg", abp[::2] * 16), "Pleth": ("2048/NU", ppg[::2] * 2048)}),
    }
    folder.mkdir(parents=True)
    layout = [f"{record}_0000 3 62.4725/999.56 0"] + [
        f"~ 0x{width} {gain} 14 0 0 0 0 {signal}"
        for width, signals in files.values()
        for signal, (gain, _) in signals.items()
    ]
    write_list(folder / f"{record}_0000.hea", layout)
    for index in (0, 1):
        name = f"{record}_{index + 1:04d}"
        lines = [f"{name} 3 62.4725/999.56 {frames}"]
        for letter, (width, signals) in files.items():
            counts = np.rint(np.stack([samples for _, samples in signals.values()], axis=1))
            counts = counts[index * frames * width :][: frames * width].astype(np.int16)
            soundfile.write(folder / f"{name}{letter}.dat", counts, 96000, "PCM_16", format="FLAC")
            lines += [
                f"{name}{letter}.dat 516x{width} {gain} 14 0 0 {_checksum(column)} 0 {signal}"
                for (signal, (gain, _)), column in zip(signals.items(), counts.T, strict=True)
            ]
        write_list(folder / f"{name}.hea", lines)
    master = ["#wfdb 10.7", f"{record}/3 3 62.4725/999.56 {2 * frames}", f"{record}_0000 0"]
    master += [f"{record}_0001 {frames}", f"{record}_0002 {frames}", "# subject_id 10000001"]
    write_list(folder / f"{record}.hea", master)
    write_list(folder.parent / "RECORDS", [f"{record}/{record}"])
    write_list(root / "RECORDS", ["waves/p100/p10000001/"])
    write_checksums(root)


def vitaldb(root):
    """Cases 1 and 3 are subject 70's, case 2 is subject 80's, and case 4 had no arterial line."""
    from vitaldb import VitalFile

    (root / "vital_files").mkdir(parents=True)
    rows = ["caseid,subjectid,casestart,caseend,age,aline1"]
    for case, subject in enumerate([70, 80, 70, 90], 1):
        file = VitalFile()
        file.dtstart, file.dtend = 4e9, 4e9 + 60
        tracks = [("ECG_II", "mV"), ("PLETH", ""), ("ART", "mmHg")][: 2 if case == 4 else 3]
        for (name, unit), samples in zip(tracks, _signals(case, 500), strict=False):
            file.add_track(f"SNUADC/{name}", [{"dt": 4e9, "val": samples}], 500, unit)
        file.to_vital(str(root / f"vital_files/{case:04d}.vital"))
        rows.append(f"{case},{subject},0,60,>89,{'' if case == 4 else 'Left radial'}")
    write_list(root / "clinical_data.csv", rows, "\r\n")
    write_checksums(root)


def uci(root):
    """MATLAB 7.3 cell arrays, whose rows are PPG, ABP and ECG."""
    import h5py

    root.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(root / "data.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for part in (1, 2):
            path = root / f"Part_{part}.mat"
            ecg, ppg, abp = _signals(part, 125)
            with h5py.File(path, "w", userblock_size=512) as file:
                cell = file.create_dataset(
                    "#refs#/a", data=np.stack([ppg, abp, ecg], 1), dtype="f8"
                )
                cell.attrs["MATLAB_class"] = np.bytes_("double")
                cells = file.create_dataset(path.stem, data=[[cell.ref]], dtype=h5py.ref_dtype)
                cells.attrs["MATLAB_class"] = np.bytes_("cell")
            with path.open("r+b") as raw:
                raw.write(b"MATLAB 7.3 MAT-file".ljust(116) + bytes(8) + b"\0\2IM")
            archive.write(path, path.name)
            path.unlink()


MIRRORS = {
    "mimic3": mimic3,
    "mimic3-full": mimic3_full,
    "mimic1": mimic1,
    "mimic4": mimic4,
    "challenge2015": challenge2015,
    "vitaldb": vitaldb,
    "uci": uci,
}
