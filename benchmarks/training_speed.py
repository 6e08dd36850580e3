"""Training examples a second, streamed from shards, beside plain Keras `fit` on arrays in memory.

    python benchmarks/training_speed.py [NAME ...] [--seconds 4] [--threads N]
    python benchmarks/training_speed.py --memory

Both sides train the same network at the same batch size, each in a new process, and are timed
after compiling. Plain Keras has TensorFlow's defaults, so it uses every core; so does bpbench
unless --threads says otherwise. The shards hold a simulated cohort, listed many times over so that
the examples do not fit in the shuffle pool. --memory compares peak memory at 1 and 10 times that.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from bpbench.evaluation.example_sources import SegmentSource, open_source
from bpbench.evaluation.examples import POOL_BYTES, ShardExamples
from bpbench.evaluation.selection import Selection
from bpbench.execution.cores import allowed_cores
from bpbench.models.protocol import FitSettings
from bpbench.models.registry import create_model, load_registry
from bpbench.sources.simulator import write_cohort
from bpbench.storage.datasets import open_dataset
from bpbench.storage.workspace import Workspace

CORE = ["kamanditya2024", "jeong2021", "baker2021", "seo2022"]
WARM_UP_STEPS = 3


class TimeUpError(Exception):
    pass


class Clock:
    """Told of each step. It ends the training once it has timed enough of them."""

    def __init__(self, seconds, least_steps=2):
        self.seconds, self.least_steps = seconds, least_steps
        self.steps, self.started, self.steps_per_s = -WARM_UP_STEPS - 1, 0.0, 0.0

    def tick(self, *_, **__):
        self.steps += 1
        if self.steps <= 0:
            self.started = time.perf_counter()
        elapsed_s = time.perf_counter() - self.started
        if self.steps >= self.least_steps and elapsed_s >= self.seconds:
            self.steps_per_s = self.steps / elapsed_s
            raise TimeUpError


def streamed(folder, entry, pools):
    source = open_source(open_dataset(Workspace(folder / "work"), None), entry.input)
    segments = source.segments
    copies = -(-pools * POOL_BYTES // (source.row_bytes * len(segments)))
    segments = replace(segments, files=segments.files * copies, counts=segments.counts * copies)
    shards = np.arange(len(segments.files))
    runs = Selection(shards, np.zeros_like(shards), np.array(segments.counts), shards)
    return ShardExamples(SegmentSource(segments), runs)


def time_bpbench(folder, entry, examples, clock):
    model, shuffled = create_model(entry), examples.shuffled
    streams = []

    def timed(*arguments):
        streams.append(arguments)
        for batch in shuffled(*arguments):
            # The first stream is the trainer's small sample for batch norm.
            if len(streams) > 1:
                clock.tick()
            yield batch

    examples.shuffled = timed
    with suppress(TimeUpError), tempfile.TemporaryDirectory(dir=folder) as checkpoints:
        model.fit(examples, examples.of_subject(-1), FitSettings("standard", 0, Path(checkpoints)))


def time_plain_keras(entry, examples, clock):
    import keras

    from bpbench.models.engine import create_optimizer
    from bpbench.models.networks import build_networks, input_names

    network, size = build_networks(entry)[0], entry.training.batch
    batch = next(examples.shuffled(size * 200, 0))
    x = [getattr(batch.inputs, name) for name in input_names(network)]
    y = ((batch.y - batch.y.mean(axis=0)) / batch.y.std(axis=0))[:, : network.output.shape[1]]
    network.compile(create_optimizer(entry.training), entry.training.loss)
    timing = keras.callbacks.LambdaCallback(on_train_batch_begin=clock.tick)
    with suppress(TimeUpError):
        network.fit(x, y, batch_size=size, epochs=10**6, verbose=0, callbacks=[timing])


def measure(folder, name, way, seconds, pools, least_examples):
    entry = load_registry().get(name)
    size = entry.training.quick_batch or entry.training.batch
    entry = entry.model_copy(update={"training": entry.training.model_copy(update={"batch": size})})
    examples = streamed(Path(folder), entry, pools)
    clock = Clock(seconds, max(least_examples // size, 2))
    if way == "plain":
        time_plain_keras(entry, examples, clock)
    else:
        time_bpbench(folder, entry, examples, clock)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return {"rate": clock.steps_per_s * size, "batch": size, "mb": peak_mb, "of": len(examples)}


def in_new_process(folder, name, way, seconds, threads, pools=2, least_examples=0):
    settings = {"KERAS_BACKEND": "tensorflow", "BPBENCH_TRAIN_THREADS": str(threads)}
    settings["BPBENCH_BACKEND"] = way if way in ("tensorflow", "jax") else ""
    job = json.dumps([str(folder), name, way, seconds, pools, least_examples])
    done = subprocess.run(
        [sys.executable, __file__, "--one", job],
        env=os.environ | settings,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout)


def compare_speed(folder, names, seconds, threads):
    backends = [name for name in ("tensorflow", "jax") if find_spec(name)]
    print(f"Examples a second: plain Keras on {allowed_cores()} cores, bpbench on {threads}.")
    print("* marks the backend that the entry chooses.")
    print(f"{'model':<22}{'batch':>6}{'plain':>8}" + "".join(f"{name:>19}" for name in backends))
    for name in names:
        plain = in_new_process(folder, name, "plain", seconds, threads)
        line = f"{name:<22}{plain['batch']:>6}{plain['rate']:>8.0f}"
        for backend in backends:
            rate = in_new_process(folder, name, backend, seconds, threads)["rate"]
            mark = "*" if backend == load_registry().get(name).speed.backend else " "
            line += f"{rate:>10.0f} ({rate / plain['rate']:.2f}x){mark}"
        print(line, flush=True)


def compare_memory(folder, name, threads):
    # Far enough to have read a second pool.
    small, large = (
        in_new_process(folder, name, "chosen", 0, threads, pools, least_examples=50_000)
        for pools in (2, 20)
    )
    for result in (small, large):
        print(f"{name}, {result['of']:>9,} segments: peak {result['mb']:.0f} MB")
    print(f"ratio {large['mb'] / small['mb']:.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=CORE)
    parser.add_argument("--seconds", type=float, default=4)
    parser.add_argument("--threads", type=int, default=allowed_cores())
    parser.add_argument("--memory", action="store_true")
    parser.add_argument("--one", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one:
        print(json.dumps(measure(*json.loads(arguments.one))))
        return
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "cohort").mkdir()
        write_cohort(folder / "cohort", subjects=8, minutes=10)
        curate = ["curate", "--db=local", f"--from={name}/cohort", f"--workspace={name}/work"]
        subprocess.run([sys.executable, "-m", "bpbench", *curate], check=True, capture_output=True)
        for entry in load_registry().select(arguments.names):
            streamed(folder, entry, 1)
        if arguments.memory:
            compare_memory(folder, arguments.names[0], arguments.threads)
        else:
            compare_speed(folder, arguments.names, arguments.seconds, arguments.threads)


if __name__ == "__main__":
    main()
