"""Training examples a second, streamed from shards, beside plain Keras `fit` on arrays in memory.

    python benchmarks/training_speed.py [NAME ...] [--rounds 12] [--threads N]
    python benchmarks/training_speed.py --memory

Each way trains the same network at the same batch size, in a process of its own. After compiling,
they take turns of about a second, so that a machine whose speed drifts treats them alike.
Plain Keras has TensorFlow's defaults, so it uses every core; so does bpbench unless --threads says
otherwise. The shards hold a simulated cohort, listed many times over so that the examples do not
fit in the shuffle pool. --memory compares peak memory at 1 and 10 times that.

An example counts once for each network that trains on it. Where bpbench trains the SBP and DBP
networks side by side their examples add up, since plain Keras would fit one after the other.
"""

import argparse
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from bpbench.evaluation.example_sources import open_source
from bpbench.evaluation.examples import POOL_BYTES, Selection, ShardExamples
from bpbench.execution.cores import allowed_cores
from bpbench.models.neural.parallel import networks_at_once
from bpbench.models.protocol import FitSettings
from bpbench.models.registry import create_model, load_registry
from bpbench.sources.simulator import write_cohort
from bpbench.storage.datasets import open_dataset
from bpbench.storage.workspace import Workspace

CORE = ["kamanditya2024", "jeong2021", "baker2021", "seo2022"]
WARM_UP_STEPS = 3
TURN_S = 1.0


def tick(ticks):
    """Each process counts its steps in the length of a file of its own."""
    with (ticks / str(os.getpid())).open("ab") as file:
        file.write(b".")


class Counted(ShardExamples):
    streams = 0

    def shuffled(self, *arguments):
        self.streams += 1
        for batch in super().shuffled(*arguments):
            # The first stream is the trainer's small sample for batch norm.
            if self.streams > 1:
                tick(self.ticks)
            yield batch


def streamed(folder, entry, pools):
    source = open_source(open_dataset(Workspace(folder / "work"), None), entry.input)
    segments = source.segments
    copies = -(-pools * POOL_BYTES // (source.row_bytes * len(segments)))
    segments = replace(segments, files=segments.files * copies, counts=segments.counts * copies)
    shards = np.arange(len(segments.files))
    runs = Selection(shards, np.zeros_like(shards), np.array(segments.counts), shards)
    return Counted(replace(source, segments=segments), runs)


def train_bpbench(entry, examples, ticks, threads):
    examples.ticks = ticks
    settings = FitSettings("standard", 0, ticks.parent / "checkpoints", threads=threads)
    create_model(entry, threads).fit(examples, examples.of_group(-1), settings)


def train_plain_keras(entry, examples, ticks):
    import keras

    from bpbench.models.neural.engine import create_optimizer
    from bpbench.models.neural.networks import build_networks, input_names

    network, size = build_networks(entry)[0], entry.training.batch
    batch = next(examples.shuffled(size * 200, 0))
    x = [getattr(batch.inputs, name) for name in input_names(network)]
    y = ((batch.y - batch.y.mean(axis=0)) / batch.y.std(axis=0))[:, : network.output.shape[1]]
    network.compile(create_optimizer(entry.training), entry.training.loss)
    counting = keras.callbacks.LambdaCallback(on_train_batch_begin=lambda *_, **__: tick(ticks))
    network.fit(x, y, batch_size=size, epochs=10**6, verbose=0, callbacks=[counting])


def quick_batch(entry):
    return entry.training.quick_batch or entry.training.batch


def train(folder, name, way, threads, pools, ticks):
    entry = load_registry().get(name)
    size = quick_batch(entry)
    entry = entry.model_copy(update={"training": entry.training.model_copy(update={"batch": size})})
    function = train_plain_keras if way == "plain" else partial(train_bpbench, threads=threads)
    function(entry, streamed(Path(folder), entry, pools), Path(ticks))


class Training:
    """Runs in processes of its own, and only during a turn."""

    def __init__(self, folder, entry, way, threads, pools=2):
        self.batch, self.ticks = quick_batch(entry), Path(tempfile.mkdtemp(dir=folder)) / "ticks"
        self.ticks.mkdir()
        self.errors = self.ticks.with_name("errors")
        self.networks = 1 if way == "plain" else networks_at_once(entry, threads)
        settings = {"KERAS_BACKEND": "tensorflow"}
        settings["BPBENCH_BACKEND"] = way if way in ("tensorflow", "jax") else ""
        job = json.dumps([str(folder), entry.name, way, threads, pools, str(self.ticks)])
        with self.errors.open("w") as errors:
            self.process = subprocess.Popen(
                [sys.executable, __file__, "--one", job],
                env=os.environ | settings,
                stderr=errors,
                process_group=0,
            )

    def steps(self):
        return [path.stat().st_size for path in self.ticks.iterdir()]

    def warm_up(self):
        while sum(steps > WARM_UP_STEPS for steps in self.steps()) < self.networks:
            self.turn()

    def turn(self):
        """The examples that it took, and the seconds."""
        before, started = sum(self.steps()), time.perf_counter()
        os.killpg(self.process.pid, signal.SIGCONT)
        time.sleep(TURN_S)
        if self.process.poll() is not None:
            sys.exit(f"The training ended early.\n{self.errors.read_text()}")
        os.killpg(self.process.pid, signal.SIGSTOP)
        return (sum(self.steps()) - before) * self.batch, time.perf_counter() - started

    def peak_mb(self):
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) / 1024

    def close(self):
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()


def compare_speed(folder, entries, rounds, threads):
    backends = [name for name in ("tensorflow", "jax") if find_spec(name)]
    print(f"Examples a second: plain Keras on {allowed_cores()} cores, bpbench on {threads}.")
    print("* marks the backend that the entry chooses.")
    print(f"{'model':<22}{'batch':>6}{'plain':>8}" + "".join(f"{name:>19}" for name in backends))
    for entry in entries:
        with ExitStack() as stack:
            trainings = [
                stack.enter_context(closing(Training(folder, entry, way, threads)))
                for way in ["plain", *backends]
            ]
            for training in trainings:
                training.warm_up()
            for training in trainings:
                training.turn()
            totals = np.sum([[each.turn() for each in trainings] for _ in range(rounds)], axis=0)
        plain, *rates = totals[:, 0] / totals[:, 1]
        line = f"{entry.name:<22}{quick_batch(entry):>6}{plain:>8.0f}"
        for backend, rate in zip(backends, rates, strict=True):
            mark = "*" if backend == entry.speed.backend else " "
            line += f"{rate:>10.0f} ({rate / plain:.2f}x){mark}"
        print(line, flush=True)


def compare_memory(folder, entry):
    peaks_mb = []
    for pools in (2, 20):
        with closing(Training(folder, entry, "chosen", 1, pools)) as training:
            # Far enough to have read a second pool.
            while sum(training.steps()) * training.batch < 50_000:
                training.turn()
            peaks_mb.append(training.peak_mb())
        count = len(streamed(folder, entry, pools))
        print(f"{entry.name}, {count:>9,} segments: peak {peaks_mb[-1]:.0f} MB")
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
        entries = load_registry().select(arguments.names)
        for entry in entries:
            streamed(folder, entry, 1)
        if arguments.memory:
            compare_memory(folder, entries[0])
        else:
            compare_speed(folder, entries, arguments.rounds, arguments.threads)


if __name__ == "__main__":
    main()
