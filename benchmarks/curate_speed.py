"""Times the whole `curate` and `segment` commands beside scripts and a release, on real signals.

    python benchmarks/curate_speed.py --data DIR [--hours N] [--parts peers,vital,segment,...]

The other parts are `ppg`, `formats`, `scaling` and `memory`. Times are CPU seconds on one core,
except in `scaling`, which gives wall time. `vital` takes an eighth of the hours.
Needs `pip install '.[bench]'` and Linux. `scaling` packs ten times the hours: about 10 GB in all.
"""

import argparse
import compileall
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path

from beside import CHECKOUT, checkout_of, run_bpbench, show_ratio
from corpus import pack, write

# Started from a small process, since a child's peak memory begins at its parent's.
_LAUNCHER = """import os, sys
status, usage = os.wait4(os.spawnv(os.P_NOWAIT, sys.argv[1], sys.argv[1:]), 0)[1:]
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss, file=sys.stderr)
sys.exit(os.waitstatus_to_exitcode(status))"""


@dataclass(frozen=True)
class Timing:
    seconds: float
    wall_s: float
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
    cpu_s, peak_kb = map(float, done.stderr.split()[-2:])
    return Timing(cpu_s, time.perf_counter() - start, peak_kb / 1024, done.stdout)


def bpbench(arguments, workspace, remove, cores=1, repeats=3):
    """The median of some runs, each after removing what the last one stored."""
    command = ["-m", "bpbench", *arguments, "--workspace", workspace, "--json", "--jobs", cores]
    timings = []
    for _ in range(repeats):
        shutil.rmtree(workspace / remove, ignore_errors=True)
        os.sync()
        timings.append(timed(command, cores))
    return sorted(timings, key=lambda timing: timing.seconds)[repeats // 2]


def curate(source, workspace, *flags, **options):
    return bpbench(["curate", "--db", "mimic3", "--from", source, *flags], workspace, "", **options)


def segment(mode, workspace, **options):
    return bpbench(["segment", *mode.split()], workspace, "segments", **options)


def show(name, hours, timing, note=""):
    rate = f"{hours / timing.seconds:6.1f} h/s"
    print(f"{name:<32}{timing.seconds:7.2f} s {rate} {timing.peak_mb:5.0f} MB  {note}", flush=True)


def kept(timing):
    facts = json.loads(timing.output)
    repeats = facts["dropped"].get("repeat", 0) / facts["windows_total"]
    return f"{facts['windows_kept'] / facts['windows_total']:.1%} kept, {repeats:.1%} repeats"


def stored(workspace, hours):
    size = sum(path.stat().st_size for path in workspace.glob("datasets/**/*") if path.is_file())
    source = hours * 3600 * 125 * 3
    print(f"{'':<32}{size / hours / 1e6:.2f} MB an hour, {size / source:.2f}x three 8-bit signals")


def script(peer, source, hours, workspace, ours):
    path = Path(__file__).with_name("curate_peers.py")
    timing = timed([path, peer, source, workspace / "peer-output"], 1)
    show(f"{peer} script", hours, timing, f"curate is {timing.seconds / ours.seconds:.1f}x")


def other_format(kind, source, hours, workspace):
    ours = bpbench(
        ["curate", "--from", source, "--fs", 125 * (4 if "500" in kind else 1)], workspace, ""
    )
    show(f"curate {kind}, 1 core", hours, ours, kept(ours))
    stored(workspace, hours)
    script("sleepecg", source, hours, workspace, ours)


def peers(source, hours, workspace):
    ours = curate(source, workspace)
    show("curate, 1 core", hours, ours, kept(ours))
    stored(workspace, hours)
    for peer in ("sleepecg", "sleepecg-hdf5", "neurokit2"):
        if find_spec(peer.partition("-")[0]):
            script(peer, source, hours, workspace, ours)


def vital(source, hours, small, workspace):
    """Curate the same files under the release and now, after `small` has compiled the kernels."""

    def run(checkout, folder):
        shutil.rmtree(workspace, ignore_errors=True)
        flags = ["--from", folder.absolute(), "--workspace", workspace, "--json", "--jobs", 1]
        return run_bpbench(checkout, ["curate", *flags])

    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cores)])
    with checkout_of() as release:
        compileall.compile_dir(release / "bpbench", quiet=1)
        run(release, small), run(CHECKOUT, small)
        before, now = run(release, source), run(CHECKOUT, source)
    os.sched_setaffinity(0, cores)
    note = f"{hours / before.cpu_s:.2f} and {hours / now.cpu_s:.2f} h/s; {kept(now)}"
    show_ratio(f"curate {hours:g} h of .vital", before.cpu_s, now.cpu_s, note)


def segmenting(source, hours, workspace):
    ours = curate(source, workspace, repeats=1)
    for mode in ("--mode window", "--mode beatpair", "--model kamanditya2024"):
        timing = segment(mode, workspace)
        show(f"segment {mode}", hours, timing, f"{ours.seconds / timing.seconds:.2f}x curate")


def ppg_alone(source, hours, workspace, name="curate --inputs ppg", repeats=3):
    """The same records with and without their ECG, for each hour that is read."""
    both, alone = (
        curate(source, workspace, "--inputs", i, repeats=repeats) for i in ("ecg,ppg", "ppg")
    )
    read = [json.loads(timing.output) for timing in (both, alone)]
    read = [facts["windows_total"] - facts["dropped"].get("no_signal", 0) for facts in read]
    speed = (read[1] / alone.seconds) / (read[0] / both.seconds)
    note = f"{speed:.2f}x the speed and {alone.peak_mb / both.peak_mb:.2f}x the memory of ecg,ppg"
    show(name, hours, alone, f"{kept(alone)}; {note}")


def scaling(source, large, hours, workspace):
    small = None
    for folder, size in ((source, hours), (large, 10 * hours)):
        repeats = 1 if small else 3
        timings = (curate(folder, workspace, cores=cores, repeats=repeats) for cores in (1, 2))
        one, two = (replace(timing, seconds=timing.wall_s) for timing in timings)
        growth = f", {one.seconds / small.seconds:.1f}x the time" if small else ""
        show(f"curate {size:g} h, 1 core", size, one, kept(one) + growth)
        show(f"curate {size:g} h, 2 cores", size, two, f"{one.seconds / two.seconds:.2f}x 1 core")
        small = one


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=os.environ.get("BPBENCH_TEST_DATA"))
    parser.add_argument("--hours", type=float, default=200)
    parser.add_argument("--parts", default="peers,vital,segment,ppg,formats,scaling,memory")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the packed signals")
    given = parser.parse_args()
    if given.data is None:
        parser.error("give --data, the folder of real recordings")
    with tempfile.TemporaryDirectory() as temporary:
        top, workspace = given.keep or Path(temporary), Path(temporary) / "workspace"

        def packed(hours, record_hours=4):
            return pack(top / f"{hours:g}h-{record_hours}", given.data, hours, record_hours)

        def written(hours, kind):
            return write(top / f"{hours:g}h-{kind}", given.data, hours, kind)

        compileall.compile_dir(CHECKOUT / "bpbench", quiet=1)  # as pip has for the peers' libraries
        curate(packed(4), workspace, repeats=1)  # compiles the kernels
        if "segment" in given.parts or "memory" in given.parts:
            segment("--model kamanditya2024", workspace, repeats=1)
        if "peers" in given.parts:
            peers(packed(given.hours), given.hours, workspace)
        if "vital" in given.parts:
            hours = 3 * max(round(given.hours / 24), 1)  # in cases of 3 hours
            vital(written(hours, "vital"), hours, written(3, "vital"), workspace)
        if "segment" in given.parts:
            segmenting(packed(given.hours), given.hours, workspace)
        if "ppg" in given.parts:
            curate(packed(4), workspace, "--inputs", "ppg", repeats=1)
            ppg_alone(packed(given.hours), given.hours, workspace)
            ppg_alone(packed(336, 336), 336, workspace, "  one two-week record", repeats=1)
        for kind in ("500hz", "csv", "uci") if "formats" in given.parts else ():
            other_format(kind, written(given.hours, kind), given.hours, workspace)
        if "scaling" in given.parts:
            scaling(packed(given.hours), packed(10 * given.hours), given.hours, workspace)
        if "memory" in given.parts:
            show("curate one two-week record", 336, curate(packed(336, 336), workspace, repeats=1))
            show("segment it", 336, segment("--model kamanditya2024", workspace, repeats=1))


if __name__ == "__main__":
    main()
