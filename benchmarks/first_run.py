"""The requests, bytes and time of a first run, against a simulated mirror of MIMIC-III's size.

    python -m benchmarks.first_run --data DIR --workspace DIR [-- fetch --suite mimic3 --dry-run]

`--data` holds `tables/mimic3-patients.csv.gz` and the recordings that `corpus.py` reads. The
default pace is one that a user of PhysioNet reported. The default command is
`run --suite mimic3-small`.
"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.corpus import real_recordings
from benchmarks.mimic3_mirror import Database, Mirror


def report(requests, began, ended):
    signals = [request for request in requests if request[0].endswith(".dat")]
    planning = [request for request in requests if not request[0].endswith(".dat")]
    print(f"\n{'':<18}{'requests':>9}{'MB':>9}{'minutes':>9}")
    for name, own in (("lists and headers", planning), ("signals", signals)):
        if own:
            _, sizes, times = zip(*own, strict=True)
            minutes = (max(times) - min(times)) / 60
            print(f"{name:<18}{len(own):>9,}{sum(sizes) / 1e6:>9.1f}{minutes:>9.1f}")
    print(f"{'the whole command':<36}{(ended - began) / 60:>9.1f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--workspace", required=True)
    parser.add_argument("--delay-s", type=float, default=0.44, help="before each answer")
    parser.add_argument("--bytes-per-s", type=float, default=50_000, help="of each connection")
    parser.add_argument("command", nargs="*", default=["run", "--suite", "mimic3-small"])
    args = parser.parse_args()
    table = args.data / "tables/mimic3-patients.csv.gz"
    database = Database(table, real_recordings(args.data, ["uci", "local"]))
    mirror = Mirror(database, args.delay_s, args.bytes_per_s)
    flags = ["--mirror", mirror.url, "--workspace", args.workspace]
    began = time.monotonic()
    done = subprocess.run(
        [sys.executable, "-m", "bpbench", *args.command, *flags], env=os.environ | {"no_proxy": "*"}
    )
    report(mirror.requests, began, time.monotonic())
    sys.exit(done.returncode)


if __name__ == "__main__":
    main()
