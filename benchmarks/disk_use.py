"""The disk that evaluating the whole registry adds to a dataset, apart from the models' weights.

python benchmarks/disk_use.py WORKSPACE [--dataset NAME]
"""

import argparse
import time
from pathlib import Path

from bpbench.evaluation.example_sources import open_source
from bpbench.models.registry import load_registry
from bpbench.storage.datasets import open_dataset
from bpbench.storage.workspace import Workspace


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workspace", type=Path)
    parser.add_argument("--dataset")
    given = parser.parse_args()
    dataset = open_dataset(Workspace(given.workspace), given.dataset)
    shards = {dataset.shard_path(number) for number in range(len(dataset.shards))}
    began, inputs = time.monotonic(), {}
    for entry in load_registry().select(["all"]):
        if entry.input:
            segments = open_source(dataset, entry.input).segments
            inputs[segments.folder] = sum(path.stat().st_size for path in segments.folder.iterdir())
    own, added = sum(path.stat().st_size for path in shards), sum(inputs.values())
    print(
        f"The dataset takes {own / 1e6:.0f} MB, and {len(inputs)} inputs add {added / 1e6:.0f} MB"
    )
    print(f"That is {added / own:.2f}x, and took {time.monotonic() - began:.0f} s")


if __name__ == "__main__":
    main()
