"""Small signal files for the readers' tests, and ways to look at what was read."""

import subprocess
import sys
import textwrap

import h5py
import numpy as np

from bpbench.errors import RecordError
from bpbench.sources.opening import open_record, record_at
from bpbench.sources.recording import ROLES, ReadOptions
from tests.support.wfdb_files import Trace, write_record


def waves(seconds=8, fs_hz=125):
    """Values with few digits, so that text holds them exactly."""
    phase = 2 * np.pi * 1.2 * np.arange(round(seconds * fs_hz)) / fs_hz
    return {
        "ecg": np.round(np.sin(phase) ** 9, 3),
        "ppg": np.round(2 + np.cos(phase), 3),
        "abp": np.round(100 + 20 * np.sin(phase - 1), 2),
    }


def write_wfdb(record, signals=None, names=("II", "PLETH", "ABP"), **options):
    signals = signals or waves()
    scales = [("mV", 1000), ("NU", 1000), ("mmHg", 100)]
    traces = [
        Trace(name, units, gain, 0, signals[role])
        for name, (units, gain), role in zip(names, scales, ROLES, strict=False)
    ]
    write_record(record, 125, traces, **options)
    return record


def csv_text(signals=None, header="time,ecg,ppg,abp", time=lambda t: f"{t:.3f}", fs_hz=125):
    columns = (signals or waves()).values()
    rows = [
        ",".join([*([time(row / fs_hz)] if time else []), *(f"{value:g}" for value in values)])
        for row, values in enumerate(zip(*columns, strict=True))
    ]
    return "\n".join([header, *rows, ""])


def laid_out(recording, role):
    """One signal on its record's timeline, with NaN in the gaps."""
    pieces = list(recording.pieces())
    fs_hz = pieces[0].channels[role].fs_hz
    whole = np.empty(0, np.float32)
    for piece in pieces:
        samples = piece.channels[role].samples
        assert samples.dtype == np.float32 and samples.flags.c_contiguous
        gap = np.full(round(piece.start_s * fs_hz) - len(whole), np.nan, np.float32)
        whole = np.concatenate([whole, gap, samples])
    return whole


def read(path, **options):
    return open_record(record_at(path), ReadOptions(**options))


def rate(recording, role="abp"):
    return next(recording.pieces()).channels[role].fs_hz


def assert_holds(recording, signals, fs_hz=125, atol=1e-4):
    for role, expected in signals.items():
        np.testing.assert_allclose(laid_out(recording, role), expected, atol=atol, rtol=0)
        assert rate(recording, role) == fs_hz


def refusal(path, **options):
    """The message with which a file is refused; empty if it is read."""
    try:
        for _ in read(path, **options).pieces():
            pass
    except RecordError as error:
        return str(error)
    return ""


def mat73(path):
    """An open HDF5 file with MATLAB's preamble."""
    h5py.File(path, "w", userblock_size=512).close()
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return h5py.File(path, "r+")


def mat73_value(group, name, value):
    if isinstance(value, str):
        group[name] = np.array([[ord(letter)] for letter in value], np.uint16)
    else:
        group[name] = np.atleast_2d(np.asarray(value, float)).T
    group[name].attrs["MATLAB_class"] = np.bytes_("char" if isinstance(value, str) else "double")
    return group[name]


def mat73_references(group, name, values):
    """A cell array, or one field of a struct array."""
    store = group.file.require_group("#refs#")
    references = [[mat73_value(store, str(len(store)), value).ref for value in values]]
    return group.create_dataset(name, data=references, dtype=h5py.ref_dtype)


def run_capped(code, headroom_mb):
    """Run code in a new process that may map only `headroom_mb` more than its imports did."""
    setup = """
        import re, resource
        from pathlib import Path
        import scipy.io
        import numpy
        from bpbench.signals.decode import decode
        for kind in ("u1", "i2"): decode(numpy.ones(1, kind), 1, 0, 0.0, 1.0, numpy.ones(1, "f4"))
        from bpbench.errors import UsageError
        from bpbench.sources.formats import edf, mat, text_signals, vital
        from bpbench.text.settings import load_yaml
        from tests.support.recordings import read, refusal
    """
    cap = f"""
        mapped_kb = int(re.search(r"VmSize:\\s*(\\d+)", Path("/proc/self/status").read_text())[1])
        resource.setrlimit(resource.RLIMIT_AS, (mapped_kb * 1024 + {headroom_mb} * 2**20,) * 2)
    """
    imports, _, body = textwrap.dedent(code).rpartition("# capped from here\n")
    script = "\n".join([textwrap.dedent(setup), imports, textwrap.dedent(cap), body])
    top = __file__.removesuffix("tests/support/recordings.py")
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=300, cwd=top
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
