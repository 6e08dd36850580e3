import gzip
import struct
import sys
import zlib

import pytest

from tests.support.recordings import mat73, run_capped, waves, write_wfdb

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's memory cap")


def bomb(start, filler, megabytes):
    return gzip.compress(start) + gzip.compress(filler * (2**20 // len(filler))) * megabytes


@pytest.mark.slow
def test_files_past_a_limit_are_refused_within_a_memory_cap(tmp_path):
    signal = "a.dat 16 200/mV 16 0 0 0 0 II\n"
    packed = zlib.compress(struct.pack("<II", 14, 2**32 - 8) + bytes(99))
    vital = b"VITA\3\0\0\0\x1b\0" + bytes(26) + b"\1"
    files = {
        "days.hea": (f"a 1 125 {10**15}\n{signal}".encode(), "400 days"),
        "signals.hea": (f"a {10**9} 125 10\n{signal}".encode(), "limit is 1024"),
        "frame.hea": (b"a 1 125 10\na.dat 16x999999999 200\n", "limit is 4096"),
        "long.hea": (b"#" * 2**25, "limit of 16 MB"),
        "line.csv.gz": (bomb(b"", b"1", 40), "line longer than the limit"),
        "row.csv": (b"time,ecg,ppg,abp\n0,1,1,80\n" + b"," * 2**23 + b"1\n", "limit of 1 MB"),
        "blank.csv.gz": (bomb(b"time,ecg,ppg,abp\n0,1,1,80\n", b"\n", 2000), "300 times"),
        "lines.csv.gz": (bomb(b"", b"1," * 999 + b"1\n", 40), "16 lines"),
        "gap.csv": (b"time_s,ecg,ppg,abp\n0,1,1,80\n.01,1,1,80\n.02,1,1,80\n1e12,1,1,80", "days"),
        "big.mat": (bytes(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed)) + packed, "2 GB"),
        "big.vital": (bomb(vital + b"\1\xff\xff\xff\xff", b"\0", 2000), "2 GB"),
        "zeros.vital": (bomb(vital, b"\0", 2000), "damaged"),
        "many.edf": (b"0".ljust(236) + b"1".ljust(16) + b"9999", "limit is 1024"),
        "deep.yaml": (b"[" * 500_000, "nested deeper"),
        "laughs.yaml": (
            b"a0: &a0 [x]\n"
            + b"".join(b"a%d: &a%d [%s]\n" % (n + 1, n + 1, b"*a%d," % n * 9) for n in range(12)),
            "expands to more",
        ),
    }
    for name, (data, _) in files.items():
        (tmp_path / name).write_bytes(data)
    with mat73(tmp_path / "hollow.mat") as file:
        file["fs"] = [[125.0]]
        for role in waves():
            file.create_dataset(role, (1, 10**12), "f8", chunks=(1, 1000))
    files["hollow.mat"] = (None, "400 days")
    script = f"""
        import edfio, bpbench.sources.formats.vital
        # capped from here
        for path in (Path({str(tmp_path)!r}) / name for name in {list(files)}):
            try:
                print(repr(load_yaml(path) if path.suffix == ".yaml" else refusal(path)))
            except UsageError as error:
                print(repr(error.cause))
    """
    messages = run_capped(script, headroom_mb=300).splitlines()
    for (name, (_, cause)), message in zip(files.items(), messages, strict=True):
        assert cause in message, name


@pytest.mark.slow
def test_a_csv_larger_than_the_memory_cap_is_read(tmp_path):
    rows = 2**21
    with (tmp_path / "a.csv").open("w") as file:
        file.write("# fs: 125\necg,ppg,abp\n")
        for _ in range(rows // 1024):
            file.write("0.12500000,0.50000000,100.2500000\n" * 1024)
    script = f"""
        pieces = read(Path({str(tmp_path / "a.csv")!r})).pieces()
        print(sum(int((piece.channels["abp"].samples == 100.25).sum()) for piece in pieces))
    """
    assert int(run_capped(script, headroom_mb=45)) == rows


@pytest.mark.slow
def test_a_two_week_record_is_read_within_a_small_memory_cap(tmp_path):
    frames = 14 * 86400 * 125
    header = write_wfdb(tmp_path / "a", storage_format=80).with_suffix(".hea")
    header.write_text(header.read_text().replace("125 1000", f"125 {frames}"))
    with (tmp_path / "a.dat").open("r+b") as file:
        file.truncate(3 * frames)
    script = f"""
        print(sum(len(p.channels["abp"].samples) for p in read(Path({str(header)!r})).pieces()))
    """
    assert int(run_capped(script, headroom_mb=30)) == frames
