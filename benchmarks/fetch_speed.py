"""How much of a slow server's capacity `bpbench fetch` uses, beside a plain loop over the files.

A loopback server holds each connection to 50 kB/s. The time is the whole command's: starting,
reading lists and headers, downloading and verifying. The target is 85 % of 8 connections.

    python benchmarks/fetch_speed.py
"""

import argparse
import sys
import tempfile
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tests.support.cli import bpbench_json
from tests.support.mimic import pack_mimic3, simulated_recordings
from tests.support.server import serve

BYTES_PER_S = 50_000
CONNECTIONS = 8
# Subjects, and the share of one subject's time that a segment holds.
CASES = {"20 subjects, 4 segments each": (20, 0.25), "3 subjects, 1 segment each": (3, 1.0)}


def plain_loop_s(url: str, paths: list[str]) -> float:
    """The peer: told which files to get, one thread a connection, with no checks."""

    def get(path: str) -> None:
        with urllib.request.urlopen(f"{url}/{path}") as response:
            response.read()

    began = time.perf_counter()
    with ThreadPoolExecutor(CONNECTIONS) as pool:
        list(pool.map(get, paths))
    return time.perf_counter() - began


def measure(
    folder: Path, subjects: int, share: float, megabytes: float
) -> tuple[int, float, float]:
    minutes = megabytes * 1e6 / subjects / (3 * 125 * 60)
    mirror, work = folder / "mirror", folder / "work"
    pack_mimic3(mirror, simulated_recordings(subjects, minutes), share * minutes * 60 + 1)
    with serve(mirror, bytes_per_s=BYTES_PER_S) as server:
        began = time.perf_counter()
        flags = ["--db", "mimic3", "--all", "--mirror", server.url]
        result = bpbench_json("fetch", *flags, workspace=work)
        fetch_s = time.perf_counter() - began
        if result["failed"] or server.most_connections > CONNECTIONS:
            sys.exit(f"{server.most_connections} connections; failed: {result['failed']}")
        paths = sorted({request.path for request in server.requested("*.dat")})
        return result["bytes"], fetch_s, plain_loop_s(server.url, paths)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--megabytes", type=float, default=8.5, help="signal in each case")
    megabytes = parser.parse_args().megabytes
    print(f"Share of {CONNECTIONS} x {BYTES_PER_S // 1000} kB/s that is used")
    print(f"{'case':<30}{'MB':>6}{'fetch':>16}{'plain loop':>16}")
    for name, (subjects, share) in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            size, *times_s = measure(Path(folder), subjects, share, megabytes)
        ideal_s = size / (CONNECTIONS * BYTES_PER_S)
        cells = "".join(f"{ideal_s / took_s:>7.0%}{took_s:>7.1f} s" for took_s in times_s)
        print(f"{name:<30}{size / 1e6:>6.1f}{cells}", flush=True)


if __name__ == "__main__":
    main()
