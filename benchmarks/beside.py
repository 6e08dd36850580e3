"""Run one command under this checkout and under an earlier commit, for the speed benchmarks."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
RELEASE = "8d8e5d0"


@dataclass(frozen=True)
class Timing:
    cpu_s: float  # user and system time, with that of the worker processes
    wall_s: float
    output: str


@contextmanager
def checkout_of(commit: str = RELEASE) -> Iterator[Path]:
    """Unpack a commit of this repository in a temporary folder, with no kernel compiled yet."""
    archive = subprocess.run(
        ["git", "-C", CHECKOUT, "archive", commit], capture_output=True, check=True
    )
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        yield Path(folder)


def run_bpbench(
    checkout: Path, arguments: Sequence[object], env: Mapping[str, str] | None = None
) -> Timing:
    """Time a whole `bpbench` command of one checkout. Paths in `arguments` must be absolute."""
    before, start = os.times(), time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-m", "bpbench", *map(str, arguments)],
        capture_output=True,
        text=True,
        cwd=checkout,
        env={**os.environ, "PYTHONPATH": str(checkout), **(env or {})},
    )
    wall_s, after = time.perf_counter() - start, os.times()
    if done.returncode:
        sys.exit(done.stderr)
    cpu_s = sum(after[2:4]) - sum(before[2:4])
    return Timing(cpu_s, wall_s, done.stdout)


def show_ratio(name: str, release_s: float, ours_s: float, note: str = "") -> None:
    times = f"{RELEASE} {release_s:7.1f} s   now {ours_s:6.1f} s   {release_s / ours_s:5.1f}x"
    print(f"{name:<36}{times}  {note}".rstrip(), flush=True)
