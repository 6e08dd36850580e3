"""Times whole `predict` commands beside a release, on real signals, in CPU seconds on one core.

    python benchmarks/predict_speed.py --data DIR [--hours N] [--parts long,files]

`long` runs bpbench2026 on one long record with an arterial line, and also times its training.
`files` runs a Keras network on 30 files of a minute each. Both sides use the models that the
release trained. Needs Linux, and TensorFlow and the ONNX packages for `files`.
"""

import argparse
import csv
import io
import os
import shutil
import tempfile
from pathlib import Path

from beside import CHECKOUT, checkout_of, run_bpbench, show_ratio
from corpus import FOLDERS, pack, real_recordings

from bpbench.arrays import FS_HZ
from tests.support.curating import write_signals

RIDGE, NETWORK = "bpbench2026", "kamanditya2024"
FILES, FILE_S = 30, 60
PRESSURES = ("sbp", "dbp", "map")


def compare(then, now):
    """Say how far two tables of estimates differ."""
    pairs = list(zip(*(csv.DictReader(io.StringIO(text)) for text in (then, now)), strict=True))
    good = [(a, b) for a, b in pairs if a["quality"] == b["quality"] == "good"]
    changes = [max(abs(float(a[name]) - float(b[name])) for name in PRESSURES) for a, b in good]
    one_sided = sum((a["quality"] == "good") != (b["quality"] == "good") for a, b in pairs)
    return (
        f"  {len(pairs):,} rows: {len(good):,} good on both sides and {one_sided:,} on one; "
        f"{sum(change > 0 for change in changes):,} differ, by at most {max(changes):.1f} mmHg"
    )


def time_long(release, work, short, data, hours):
    training_s = []
    for checkout, workspace in ((release, work), (CHECKOUT, shutil.copytree(work, f"{work}2"))):
        train = ["evaluate", "--model", RIDGE, "--workspace", workspace]
        run_bpbench(checkout, [*train, "--seed", 1])  # compiles the kernels
        training_s.append(run_bpbench(checkout, train).cpu_s)
    show_ratio(f"evaluate {RIDGE}", *training_s)

    folder = pack(work.parent / "long", data, hours, hours)
    (record,) = (path for path in folder.rglob("p*.hea") if not path.stem.endswith("n"))
    timings = []
    for checkout in (release, CHECKOUT):
        flags = ["--model", RIDGE, "--workspace", work]
        run_bpbench(checkout, ["predict", short, *flags])
        timings.append(run_bpbench(checkout, ["predict", record, *flags]))
    show_ratio(f"predict {RIDGE}, {hours:g} hours", *(each.cpu_s for each in timings))
    print(compare(*(each.output for each in timings)), flush=True)


def time_files(release, work, files):
    flags, onnx = ["--model", NETWORK, "--workspace", work], work.parent / "network.onnx"
    run_bpbench(release, ["evaluate", *flags, "--budget", "quick", "--max-minutes", 0.1])
    run_bpbench(CHECKOUT, ["export", "--what", "model", *flags, "--output", onnx])
    for checkout in (release, CHECKOUT):
        run_bpbench(checkout, ["predict", files[0], *flags])  # compiles the kernels
    then = run_bpbench(release, ["predict", files[0], *flags])
    for name, model in (("Keras", flags), ("ONNX", ["--model", onnx])):
        one, every = (run_bpbench(CHECKOUT, ["predict", *f, *model]) for f in (files[:1], files))
        if name == "Keras":
            show_ratio(f"predict {NETWORK}, 1 file", then.cpu_s, one.cpu_s)
        print(compare(then.output, one.output))
        print(
            f"{name}: 1 file {one.cpu_s:.1f} s, {len(files)} files in one call {every.cpu_s:.1f} s "
            f"({every.cpu_s / one.cpu_s:.2f} times as long)",
            flush=True,
        )


def write_files(folder, data):
    """Write the first minute of each of some UCI records, with its arterial line."""
    long_enough = [s for s in real_recordings(data, ["uci"]) if s.shape[1] >= FILE_S * FS_HZ]
    files = [folder / f"r{number:02d}" for number in range(FILES)]
    for path, signals in zip(files, long_enough, strict=False):
        cut = signals[:, : FILE_S * FS_HZ]
        write_signals(path, dict(zip(("ecg", "ppg", "abp"), cut, strict=True)))
    return files


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--data", type=Path, required=True, help="The real recordings.")
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--parts", default="long,files")
    given = parser.parse_args()
    data, parts = given.data.resolve(), given.parts.split(",")
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    with checkout_of() as release, tempfile.TemporaryDirectory() as folder:
        work, files = Path(folder, "work"), write_files(Path(folder, "files"), data)
        source = ["--db", "uci", "--from", data / FOLDERS["uci"]]
        run_bpbench(release, ["curate", *source, "--workspace", work])
        if "long" in parts:
            time_long(release, work, files[0], data, given.hours)
        if "files" in parts:
            time_files(release, work, files)


if __name__ == "__main__":
    main()
