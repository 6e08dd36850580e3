"""Times the whole `curate` and `segment` commands beside two scripts, on real signals.

    python benchmarks/curate_speed.py --data DIR [--hours 200] [--parts peers,scaling,memory]

Needs `pip install '.[bench]'` and Linux. `scaling` packs ten times the hours: about 10 GB in all.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import h5py
from corpus import pack

# Started from a small process, since a child's peak memory begins at its parent's.
_LAUNCHER = """import os, sys
status, usage = os.wait4(os.spawnv(os.P_NOWAIT, sys.argv[1], sys.argv[1:]), 0)[1:]
print(usage.ru_maxrss, file=sys.stderr)
sys.exit(os.waitstatus_to_exitcode(status))"""


@dataclass(frozen=True)
class Timing:
    seconds: float
    peak_mb: float
    output: str


def timed(arguments, cores):
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-S", "-c", _LAUNCHER, sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        preexec_fn=lambda: os.sched_setaffinity(0, allowed),
    )
    if done.returncode:
        sys.exit(done.stderr)
    return Timing(time.perf_counter() - start, int(done.stderr.split()[-1]) / 1024, done.stdout)


def bpbench(arguments, workspace, remove, cores=1, repeats=3):
    """The median of some runs, each after removing what the last one stored."""
    command = ["-m", "bpbench", *arguments, "--workspace", workspace, "--json", "--jobs", cores]
    timings = []
    for _ in range(repeats):
        shutil.rmtree(workspace / remove, ignore_errors=True)
        os.sync()
        timings.append(timed(command, cores))
    return sorted(timings, key=lambda timing: timing.seconds)[repeats // 2]


def curate(source, workspace, **options):
    return bpbench(["curate", "--db", "mimic3", "--from", source], workspace, "", **options)


def segment(mode, workspace, **options):
    return bpbench(["segment", *mode.split()], workspace, "segments", **options)


def show(name, hours, timing, note=""):
    rate = f"{hours / timing.seconds:6.1f} h/s"
    print(f"{name:<32}{timing.seconds:7.2f} s {rate} {timing.peak_mb:5.0f} MB  {note}", flush=True)


def kept(timing):
    facts = json.loads(timing.output)
    repeats = facts["dropped"].get("repeat", 0) / facts["windows_total"]
    return f"{facts['windows_kept'] / facts['windows_total']:.1%} kept, {repeats:.1%} repeats"


def compression(workspace, hours, ours):
    """What HDF5's shuffle and its lightest gzip would add, judged from one shard."""
    with h5py.File(max(workspace.glob("datasets/shards/*.h5"))) as file:
        signals = file["signals"][:]
    with h5py.File("memory", "w", driver="core", backing_store=False) as file:
        start = time.perf_counter()
        options = {"chunks": (48, 3, 625), "shuffle": True, "compression": 1}
        size = file.create_dataset("signals", data=signals, **options).id.get_storage_size()
        seconds = (time.perf_counter() - start) * hours * 720 / len(signals)
    cost = f"{seconds / ours.seconds:.1f}x curate's time"
    print(f"{'':<32}gzip would add {cost}, and save {1 - size / signals.nbytes:.0%}")


def peers(source, hours, workspace):
    ours = curate(source, workspace)
    show("curate, 1 core", hours, ours, kept(ours))
    stored = sum(path.stat().st_size for path in workspace.rglob("*.h5"))
    print(f"{'':<32}{stored / hours / 1e6:.2f} MB stored per hour")
    compression(workspace, hours, ours)
    for mode in ("--mode window", "--mode beatpair", "--model kamanditya2024"):
        timing = segment(mode, workspace)
        show(f"segment {mode}", hours, timing, f"{ours.seconds / timing.seconds:.2f}x curate")
    for peer in ("sleepecg", "neurokit2"):
        script = Path(__file__).with_name("curate_peers.py")
        timing = timed([script, peer, source, workspace / "rows.csv"], 1)
        show(f"{peer} script", hours, timing, f"curate is {timing.seconds / ours.seconds:.1f}x")


def scaling(source, large, hours, workspace):
    small = None
    for folder, size in ((source, hours), (large, 10 * hours)):
        repeats = 1 if small else 3
        one, two = (curate(folder, workspace, cores=cores, repeats=repeats) for cores in (1, 2))
        growth = f", {one.seconds / small.seconds:.1f}x the time" if small else ""
        show(f"curate {size:g} h, 1 core", size, one, kept(one) + growth)
        show(f"curate {size:g} h, 2 cores", size, two, f"{one.seconds / two.seconds:.2f}x 1 core")
        small = one


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=os.environ.get("BPBENCH_TEST_DATA"))
    parser.add_argument("--hours", type=float, default=200)
    parser.add_argument("--parts", default="peers,scaling,memory")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the packed signals")
    given = parser.parse_args()
    if given.data is None:
        parser.error("give --data, the folder of real recordings")
    with tempfile.TemporaryDirectory() as temporary:
        top, workspace = given.keep or Path(temporary), Path(temporary) / "workspace"

        def packed(hours, record_hours=4):
            return pack(top / f"{hours:g}h-{record_hours}", given.data, hours, record_hours)

        curate(packed(4), workspace, repeats=1)  # compiles the kernels
        segment("--model kamanditya2024", workspace, repeats=1)
        if "peers" in given.parts:
            peers(packed(given.hours), given.hours, workspace)
        if "scaling" in given.parts:
            scaling(packed(given.hours), packed(10 * given.hours), given.hours, workspace)
        if "memory" in given.parts:
            show("curate one two-week record", 336, curate(packed(336, 336), workspace, repeats=1))
            show("segment it", 336, segment("--model kamanditya2024", workspace, repeats=1))


if __name__ == "__main__":
    main()
