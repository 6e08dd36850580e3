"""Times the scoring of many predictions, beside scipy.stats.bootstrap over the same subjects.

    python benchmarks/scoring_speed.py [--predictions N] [--subjects K]

bpbench computes a whole row. The peer computes only the SBP MAE's interval, by gathering each
resample's windows; it is timed on a few resamples and scaled to bpbench's number.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import stats

from bpbench.metrics.breakdown import by_rhythm
from bpbench.metrics.intervals import RESAMPLES
from bpbench.metrics.scores import score_arrays

PEER_RESAMPLES = 20
CSV_BLOCK_ROWS = 100_000


def simulate(predictions: int, subjects: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    subject = np.sort(rng.integers(subjects, size=predictions)).astype(np.int32)
    level, offset = rng.normal(0, 10, (2, subjects, 1)).clip(-25, 25).astype(np.float32)
    noise = rng.random((2, predictions, 3), np.float32) * 30 - 15
    reference = np.float32([125, 70, 88]) + level[subject] + noise[0]
    return reference, reference + offset[subject] + noise[1], subject


def peer_seconds(error: np.ndarray, subject: np.ndarray) -> float:
    start = time.perf_counter()
    each = np.split(np.abs(error), np.flatnonzero(np.diff(subject)) + 1)
    stats.bootstrap(
        (np.arange(len(each)),),
        lambda drawn: np.concatenate([each[index] for index in drawn]).mean(),
        n_resamples=PEER_RESAMPLES,
        vectorized=False,
        method="percentile",
    )
    return (time.perf_counter() - start) * RESAMPLES / PEER_RESAMPLES


def command_seconds(reference: np.ndarray, predicted: np.ndarray, subject: np.ndarray) -> float:
    table = np.column_stack([subject, reference[:, :2], predicted[:, :2]])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "predictions.csv")
        with path.open("w") as file:
            file.write("subject,sbp,dbp,sbp_pred,dbp_pred\n")
            for first in range(0, len(table), CSV_BLOCK_ROWS):
                block = table[first : first + CSV_BLOCK_ROWS]
                file.write(
                    "p%06d,%.2f,%.2f,%.2f,%.2f\n" * len(block) % tuple(block.ravel().tolist())
                )
        command = [sys.executable, "-m", "bpbench", "score", str(path), "--json"]
        start = time.perf_counter()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--predictions", type=int, default=10_000_000)
    parser.add_argument("--subjects", type=int, default=2000)
    size = parser.parse_args()
    reference, predicted, subject = simulate(size.predictions, size.subjects)
    row = np.arange(size.predictions)
    start = time.perf_counter()
    score_arrays(
        reference, predicted, subject, time_s=row * 5.0, groupings=[by_rhythm(row % 7 == 0)]
    )
    ours = time.perf_counter() - start
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    peer = peer_seconds(predicted[:, 0] - reference[:, 0], subject)
    print(f"{size.predictions:,} simulated predictions of {size.subjects:,} subjects")
    print(f"a whole row, from arrays      {ours:6.1f} s  (peak {peak_gb:.1f} GB with the arrays)")
    print(f"scipy, one interval (scaled)  {peer:6.1f} s  ({peer / ours:.1f}x)")
    print(f"`bpbench score`, from a CSV   {command_seconds(reference, predicted, subject):6.1f} s")


if __name__ == "__main__":
    main()
