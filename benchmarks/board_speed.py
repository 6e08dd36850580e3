"""Times the HTML page, a large leaderboard and the demo, each beside the last release.

    python -m benchmarks.board_speed [--parts page,rows,demo]

`page` and `rows` give CPU time on one core. `demo` gives the wall time of a first run on two cores,
with no kernel compiled yet, so nothing else should be running. Needs Linux.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.beside import CHECKOUT, RELEASE, checkout_of, run_bpbench, show_ratio

# The release writes the simulated runs, so that both versions can read them.
_STORE_RUNS = """import sys
from pathlib import Path
from bpbench.splitting.protocols import SplitSettings
from tests.support.runs import store_runs
from tests.support.tables import cohort, write_table_dataset

rows, subjects, windows = map(int, sys.argv[2:])
dataset = write_table_dataset(Path(sys.argv[1]), cohort(2 * subjects, windows), per_shard=1000)
settings = SplitSettings(test_percent=50)
store_runs(dataset, "mean", None, settings)
for row in range(1, rows):
    store_runs(dataset, f"model-{row}", 6 + row / 10, settings)
"""


def store_simulated_runs(release: Path, workspace: Path, *sizes: int) -> None:
    command = [sys.executable, "-c", _STORE_RUNS, str(workspace), *map(str, sizes)]
    subprocess.run(command, cwd=release, env={**os.environ, "PYTHONPATH": str(release)}, check=True)


def differences(theirs: object, ours: object) -> Iterator[float]:
    """Yield the difference for every number that the release's JSON holds."""
    if isinstance(theirs, dict) and isinstance(ours, dict):
        for key in theirs:
            yield from differences(theirs[key], ours[key])
    elif isinstance(theirs, list) and isinstance(ours, list):
        for pair in zip(theirs, ours, strict=True):
            yield from differences(*pair)
    elif isinstance(theirs, int | float):
        yield abs(theirs - ours)


def page(release: Path, folder: Path) -> None:
    results, output = release / "benchmarks/uci130/official.zip", folder / "board.html"
    command = ["leaderboard", "--results", results, "--output", output, "--workspace", folder]
    seconds, sizes = [], []
    for checkout in (release, CHECKOUT):
        seconds.append(run_bpbench(checkout, command).cpu_s)
        sizes.append(f"{output.stat().st_size / 1e6:.1f} MB")
    show_ratio("The page of official.zip", *seconds, note=" and ".join(sizes))


def rows(release: Path, folder: Path, count: int, subjects: int, windows: int) -> None:
    store_simulated_runs(release, folder, count, subjects, windows)
    for name in ("table", "json"):
        command = ["leaderboard", "--format", name, "--workspace", folder]
        theirs, ours = (run_bpbench(checkout, command) for checkout in (release, CHECKOUT))
        show_ratio(f"{count} rows, {subjects:,} subjects, {name}", theirs.cpu_s, ours.cpu_s)
    largest = max(differences(json.loads(theirs.output), json.loads(ours.output)))
    print(f"The rows are simulated. Their figures differ by at most {largest:.0e}.")


def demo(folder: Path) -> None:
    seconds = []
    for commit in (RELEASE, "HEAD"):
        with checkout_of(commit) as checkout:
            # An installer compiles the Python files, but not the kernels.
            subprocess.run([sys.executable, "-m", "compileall", "-q", checkout / "bpbench"])
            command = ["demo", "--workspace", folder / commit]
            seconds.append(run_bpbench(checkout, command, {"BPBENCH_BACKEND": "tensorflow"}).wall_s)
    show_ratio("The first demo, wall time", *seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", default="page,rows,demo")
    parser.add_argument("--rows", type=int, default=100)
    parser.add_argument("--subjects", type=int, default=2000)
    parser.add_argument("--windows", type=int, default=60, help="of each subject")
    given = parser.parse_args()
    cores = sorted(os.sched_getaffinity(0))
    with checkout_of() as release, tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        os.sched_setaffinity(0, cores[:1])
        # A small board first, so that no timing holds the compiling of a kernel.
        store_simulated_runs(release, folder / "warm", 2, 10, 60)
        for checkout in (release, CHECKOUT):
            run_bpbench(checkout, ["leaderboard", "--workspace", folder / "warm"])
        if "page" in given.parts:
            page(release, folder / "page")
        if "rows" in given.parts:
            rows(release, folder / "rows", given.rows, given.subjects, given.windows)
        if "demo" in given.parts:
            os.sched_setaffinity(0, cores[:2])
            demo(folder / "demo")


if __name__ == "__main__":
    main()
