"""A training step under JAX with bpbench's LSTM kernel, beside the same step with Keras's layer.

    python benchmarks/lstm_kernel.py [NAME ...] [--rounds 30]

Both run on one thread, on random numbers, at the quick budget's batch size. They take short turns,
so that a machine whose speed drifts treats them alike. An entry sets `speed.lstm_kernel` only
where the gain is 1.3 times or more.
"""

import argparse
import time
from functools import partial

import numpy as np
from training_speed import CORE, quick_batch

from bpbench.models.neural.backend import start_keras
from bpbench.models.registry import load_registry

TURN_S = 0.4


def compiled_step(entry, lstm_kernel):
    from bpbench.models.neural.engine import Engine
    from bpbench.models.neural.networks import build_networks, input_names

    def noise(tensor):
        shape = (quick_batch(entry), *tensor.shape[1:])
        return np.random.default_rng(0).normal(size=shape).astype(np.float32)

    network = build_networks(entry)[0]
    engine = Engine(network, entry.training, lstm_kernel=lstm_kernel)
    engine.start(engine.weights())
    feed = dict(zip(input_names(network), map(noise, network.inputs), strict=True))
    step = partial(engine.step, feed, list(map(noise, network.outputs)), 1e-4)
    step()
    return step


def step_s(step):
    started, steps = time.perf_counter(), 0
    while time.perf_counter() - started < TURN_S:
        step()
        steps += 1
    return (time.perf_counter() - started) / steps


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=CORE)
    parser.add_argument("--rounds", type=int, default=30)
    arguments = parser.parse_args()
    start_keras("jax", threads=1)
    print(f"{'model':<22}{'Keras, ms':>10}{'gain':>7}  quartiles")
    for entry in load_registry().select(arguments.names):
        steps = [compiled_step(entry, lstm_kernel) for lstm_kernel in (False, True)]
        theirs, ours = np.array([list(map(step_s, steps)) for _ in range(arguments.rounds)]).T
        low, gain, high = np.percentile(theirs / ours, [25, 50, 75])
        line = f"{entry.name:<22}{1000 * np.median(theirs):>10.1f}{gain:>6.2f}x"
        print(f"{line}  {low:.2f} to {high:.2f}", flush=True)


if __name__ == "__main__":
    main()
