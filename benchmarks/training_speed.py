"""Training examples a second, streamed from shards, beside plain Keras `fit` on arrays in memory.

    python benchmarks/training_speed.py [NAME ...] [--rounds 12] [--threads N]
    python benchmarks/training_speed.py --memory

Each way trains the same network at the same batch size, in a process of its own. After compiling,
they take turns of about a second, so that a machine whose speed drifts treats them alike.
Plain Keras has TensorFlow's defaults, so it uses every core; so does bpbench unless --threads says
otherwise. The shards hold a simulated cohort, listed many times over so that the examples do not
fit in the shuffle pool. --memory compares peak memory at 1 and 10 times that.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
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
TURN_S = 1.0


class NoMoreTurnsError(Exception):
    pass


class Clock:
    """Told of each step's start. After a turn it prints the count, and waits for the next turn."""

    def __init__(self, batch):
        self.batch, self.steps, self.started, self.turn_s = batch, -WARM_UP_STEPS - 1, 0.0, 0.0

    def tick(self, *_, **__):
        self.steps += 1
        elapsed_s = time.perf_counter() - self.started
        if self.steps >= 0 and elapsed_s >= self.turn_s:
            peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            print(self.steps * self.batch, elapsed_s, peak_mb, flush=True)
            if not sys.stdin.readline():
                raise NoMoreTurnsError
            self.steps, self.started, self.turn_s = 0, time.perf_counter(), TURN_S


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
    with suppress(NoMoreTurnsError), tempfile.TemporaryDirectory(dir=folder) as checkpoints:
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
    with suppress(NoMoreTurnsError):
        network.fit(x, y, batch_size=size, epochs=10**6, verbose=0, callbacks=[timing])


def quick_batch(entry):
    return entry.training.quick_batch or entry.training.batch


def train(folder, name, way, pools):
    entry = load_registry().get(name)
    size = quick_batch(entry)
    entry = entry.model_copy(update={"training": entry.training.model_copy(update={"batch": size})})
    examples = streamed(Path(folder), entry, pools)
    if way == "plain":
        time_plain_keras(entry, examples, Clock(size))
    else:
        time_bpbench(folder, entry, examples, Clock(size))


@contextmanager
def trainer(folder, name, way, threads, pools=2):
    """Gives a function that runs one turn, and returns its examples, seconds and peak MB."""
    settings = {"KERAS_BACKEND": "tensorflow", "BPBENCH_TRAIN_THREADS": str(threads)}
    settings["BPBENCH_BACKEND"] = way if way in ("tensorflow", "jax") else ""
    command = [sys.executable, __file__, "--one", json.dumps([str(folder), name, way, pools])]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        tempfile.TemporaryFile("w+") as errors,
        subprocess.Popen(command, env=os.environ | settings, stderr=errors, **pipes) as process,
    ):

        def report():
            if not (line := process.stdout.readline()):
                errors.seek(0)
                sys.exit(errors.read())
            return [float(value) for value in line.split()]

        def turn():
            print(file=process.stdin, flush=True)
            return report()

        report()
        yield turn


def compare_speed(folder, names, rounds, threads):
    backends = [name for name in ("tensorflow", "jax") if find_spec(name)]
    print(f"Examples a second: plain Keras on {allowed_cores()} cores, bpbench on {threads}.")
    print("* marks the backend that the entry chooses.")
    print(f"{'model':<22}{'batch':>6}{'plain':>8}" + "".join(f"{name:>19}" for name in backends))
    for entry in load_registry().select(names):
        with ExitStack() as stack:
            ways = ["plain", *backends]
            turns = [stack.enter_context(trainer(folder, entry.name, way, threads)) for way in ways]
            totals = np.sum([[turn() for turn in turns] for _ in range(rounds)], axis=0)
        plain, *rates = totals[:, 0] / totals[:, 1]
        line = f"{entry.name:<22}{quick_batch(entry):>6}{plain:>8.0f}"
        for backend, rate in zip(backends, rates, strict=True):
            mark = "*" if backend == entry.speed.backend else " "
            line += f"{rate:>10.0f} ({rate / plain:.2f}x){mark}"
        print(line, flush=True)


def compare_memory(folder, name, threads):
    peaks_mb = []
    for pools in (2, 20):
        with trainer(folder, name, "chosen", threads, pools) as turn:
            seen = 0
            # Far enough to have read a second pool.
            while seen < 50_000:
                examples, _, peak_mb = turn()
                seen += examples
        count = len(streamed(folder, load_registry().get(name), pools))
        print(f"{name}, {count:>9,} segments: peak {peak_mb:.0f} MB")
        peaks_mb.append(peak_mb)
    print(f"ratio {peaks_mb[1] / peaks_mb[0]:.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=CORE)
    parser.add_argument("--rounds", type=int, default=12)
    parser.add_argument("--threads", type=int, default=allowed_cores())
    parser.add_argument("--memory", action="store_true")
    parser.add_argument("--one", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one:
        train(*json.loads(arguments.one))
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
            compare_speed(folder, arguments.names, arguments.rounds, arguments.threads)


if __name__ == "__main__":
    main()
