"""Kills each stage at seeded random moments, and compares the results.

    python -m benchmarks.kills [--kills 60] [--seed 0]

Each trial starts from the stage before, sends SIGKILL up to three times (to the command alone, or
to its workers too), and then lets the same command finish. The data is simulated, and served on
loopback. Exits with 1 unless every trial gave the very files and output of an unbroken run.
"""

import argparse
import json
import math
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bpbench.maintenance.verify import verify
from bpbench.storage.workspace import Workspace
from tests.support.cli import command
from tests.support.mimic import pack_mimic3, simulated_recordings
from tests.support.server import serve
from tests.support.workspaces import finished_files, scores, stored_content, tiny_network

_KILLS_A_TRIAL = 3
_IN_TRAINING = 0.6
_BY_THE_CLOCK = 0.25
"""The share of kills timed by the clock, which mostly hits start-up. The rest follow the files."""


@dataclass(frozen=True)
class Ran:
    killed: bool
    output: Any
    log: str
    seconds: float
    new_paths: int


@dataclass
class Tally:
    counts: Counter[str] = field(default_factory=Counter)
    faults: list[str] = field(default_factory=list)


def _paths(root: Path) -> set[tuple[str, str]]:
    return {(parent, name) for parent, _, names in os.walk(root) for name in names}


def _checkpoints(root: Path) -> set[int]:
    with suppress(FileNotFoundError):
        return {path.stat().st_mtime_ns for path in root.glob("checkpoints/*/[!.]*.h5")}
    return set()


def _run(
    args: list[Any],
    root: Path,
    after_s: float = math.inf,
    after_paths: float = math.inf,
    after_checkpoint_s: float = math.inf,
    seed: float = 0,
) -> Ran:
    """Run a command, and kill it after so long, so many new files, or so long into training."""
    rng = random.Random(seed)
    seen, began = _paths(root), time.monotonic()
    before, checkpoints = len(seen), _checkpoints(root)
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        line = command(*args, "--json", workspace=root)
        process = subprocess.Popen(line, stdout=out, stderr=err, start_new_session=True)
        while process.poll() is None:
            seen |= _paths(root)
            if _checkpoints(root) - checkpoints:
                after_s = min(after_s, time.monotonic() - began + after_checkpoint_s)
            if time.monotonic() - began >= after_s or len(seen) - before >= after_paths:
                time.sleep(rng.uniform(0, 0.01))
                with suppress(ProcessLookupError):
                    rng.choice([os.kill, os.killpg])(process.pid, signal.SIGKILL)
                process.wait()
            time.sleep(0.01)
        out.seek(0), err.seek(0)
        killed, log = process.returncode == -signal.SIGKILL, err.read()
        if process.returncode and not killed:
            raise RuntimeError(f"{args[0]} exited with {process.returncode}:\n{log}")
        output = None if killed else json.load(out)
    return Ran(killed, output, log, time.monotonic() - began, len(seen) - before)


def _result(output: Any) -> Any:
    """Without times, paths, and the requests and bytes of this one command."""
    if isinstance(output, list):
        return scores(output)
    return {key: output[key] for key in output.keys() - {"bytes", "requests", "folder", "shards"}}


def _trial(
    args: list[Any], root: Path, whole: Ran, kills: int, rng: random.Random, tally: Tally
) -> Ran:
    old, kept, progress = finished_files(root), {}, 0
    for share in [*sorted(rng.random() for _ in range(kills)), None]:
        if share is None:
            ran = _run(args, root)
        elif args[0] == "evaluate" and rng.random() < _IN_TRAINING:
            ran = _run(args, root, after_checkpoint_s=rng.uniform(0, 0.6), seed=share)
        elif rng.random() < _BY_THE_CLOCK:
            ran = _run(args, root, after_s=rng.uniform(0, whole.seconds), seed=share)
        else:
            wanted = max(1, share * whole.new_paths - progress)
            ran = _run(args, root, after_paths=wanted, seed=share)
        progress += ran.new_paths
        tally.counts["resumed"] += "resuming after" in ran.log
        if not ran.killed:
            break
        tally.counts["kills"] += 1
        kept = finished_files(root) | kept
        if found := verify(Workspace(root)).problems:
            tally.faults.append(f"a kill left damage: {found[0]}")
    now = finished_files(root)
    tally.counts["kept"] += len(kept.keys() - old.keys())
    tally.counts["redone"] += sum(now.get(name) != stamp for name, stamp in kept.items())
    return ran


def _copy(source: Path, target: Path) -> Path:
    shutil.rmtree(target, ignore_errors=True)
    return Path(shutil.copytree(source, target))


def kill_stages(folder: Path, kills: int, seed: int, minutes: float) -> dict[str, Tally]:
    """Kill each stage `kills` times."""
    pack_mimic3(folder / "mirror", simulated_recordings(10, minutes, faults=True))
    rng, tallies = random.Random(seed), {}
    with serve(folder / "mirror", bytes_per_s=60_000 * minutes) as server:
        source = ["--db", "mimic3", "--all", "--mirror", server.url]
        for stage, args in {
            "stream": ["curate", *source, "--fetch", "--discard-raw"],
            "fetch": ["fetch", *source],
            "curate": ["curate", "--db", "mimic3", "--jobs", 2],
            "segment": ["segment", "--mode", "beatpair", "--jobs", 2],
            "evaluate": ["evaluate", *tiny_network(folder), "--jobs", 2],
        }.items():
            unbroken = folder / ("streamed" if stage == "stream" else "unbroken")
            unbroken.mkdir(exist_ok=True)
            start = _copy(unbroken, folder / "start")
            whole = _run(args, unbroken)
            tally = tallies[stage] = Tally()
            while (left := kills - tally.counts["kills"]) > 0:
                root = _copy(start, folder / "killed")
                ran = _trial(args, root, whole, min(left, _KILLS_A_TRIAL), rng, tally)
                tally.counts["trials"] += 1
                if _result(ran.output) != _result(whole.output):
                    tally.faults.append("the output differs from an unbroken run's")
                if differing := stored_content(root).items() ^ stored_content(unbroken).items():
                    tally.faults.append(f"{min(differing)[0]} differs from an unbroken run's")
    return tallies


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=60, help="shared among the five stages")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--minutes", type=float, default=30, help="for each of ten people")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        tallies = kill_stages(Path(folder), -(-options.kills // 5), options.seed, options.minutes)
    columns = ("trials", "kills", "kept", "redone", "resumed")
    print(f"{'stage':<10}", *(f"{name:>9}" for name in (*columns, "faults")))
    for stage, tally in tallies.items():
        numbers = (*(tally.counts[name] for name in columns), len(tally.faults))
        print(f"{stage:<10}", *(f"{number:>9}" for number in numbers))
    print(
        "kept: files that were finished at a kill."
        "\nredone: those of them written again. resumed: trainings that went on from a checkpoint."
    )
    if faults := [f"{stage}: {fault}" for stage, t in tallies.items() for fault in t.faults]:
        sys.exit("\n".join(faults))


if __name__ == "__main__":
    main()
