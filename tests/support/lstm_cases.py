"""Small networks that try the LSTM kernel, and what it must leave to Keras.

Run as a module under JAX, it prints how far each is from Keras's own layers, and whether a
training uses the kernel without and with `lstm_kernel`.
"""

import gc
import json
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import numpy as np

from bpbench.models.entry import Speed
from bpbench.models.neural.backend import load_keras
from bpbench.models.protocol import FitSettings
from bpbench.models.registry import create_model
from tests.support.examples import simulated_examples
from tests.support.tiny_network import tiny_entry


def _chain(*layers):
    def apply(x):
        for layer in layers:
            x = layer(x)
        return x

    return apply


def _lstm_given_a_state(k):
    def apply(x):
        _, *state = k.LSTM(3, return_state=True)(x)
        return k.LSTM(3)(x, initial_state=state)

    return [apply]


REPLACED = {
    "lstm": lambda k: [k.LSTM(4), k.LSTM(2, return_sequences=True, use_bias=False)],
    "bidirectional lstm": lambda k: [
        k.Bidirectional(k.LSTM(3, return_sequences=True)),
        k.Bidirectional(k.LSTM(2)),
    ],
}
LEFT_TO_KERAS = {
    "other lstms": lambda k: [k.LSTM(2, activation="relu"), k.LSTM(2, dropout=0.5)],
    "an lstm given a state": _lstm_given_a_state,
    "masks": lambda k: [_chain(k.Masking(), k.LSTM(2))],
}
"""Each gives branches that read one input of 11 steps and 3 channels."""


def _compare(branches):
    import jax
    import keras

    from bpbench.models.neural.jax_lstm import with_lstm_kernel

    x = keras.Input((11, 3))
    network = keras.Model(x, keras.tree.flatten([branch(x) for branch in branches(keras.layers)]))
    random = np.random.default_rng(0)

    def draw(shape, spread=1.0):
        return np.float32(random.normal(0.2, spread, shape))

    trainable = [draw(variable.shape, 0.4) for variable in network.trainable_variables]
    fixed = [variable.value for variable in network.non_trainable_variables]
    pulls = [draw((5, *output.shape[1:])) for output in network.outputs]
    batch = draw((5, 11, 3))
    batch[0, 8:] = 0

    def loss(trainable, batch):
        outputs, state = network.stateless_call(trainable, fixed, batch, training=True)
        outputs = keras.tree.flatten(outputs)
        total = sum((y * pull).sum() for y, pull in zip(outputs, pulls, strict=True))
        return total, (outputs, state)

    def trace():
        return jax.jit(jax.grad(loss, (0, 1), has_aux=True)).lower(trainable, batch)

    with with_lstm_kernel(network):
        ours = trace()
    theirs = trace()
    results = (jax.tree.leaves(each.compile()(trainable, batch)) for each in (ours, theirs))
    pairs = [np.array(pair, float) for pair in zip(*results, strict=True)]
    errors = [np.abs(got - want).max() / max(np.abs(want).max(), 1) for got, want in pairs]
    return {"error": np.max(errors), "replaced": ours.as_text() != theirs.as_text()}


def _step_uses_the_kernel(speed):
    from bpbench.models.neural import jax_lstm

    entry = tiny_entry(builder=f"{__file__}:recurrent", speed=speed)
    examples = simulated_examples(entry.input, 32)
    with (
        mock.patch.object(jax_lstm, "_lstm", wraps=jax_lstm._lstm) as kernel,
        TemporaryDirectory() as folder,
    ):
        create_model(entry).fit(examples, examples, FitSettings("quick", 0, Path(folder), 1e-9))
    return kernel.called


def recurrent(spec):
    import keras

    return keras.Sequential([keras.Input((spec.length, 2)), keras.layers.LSTM(2)])


if __name__ == "__main__":
    gc.disable()  # It would take a second of the import of Keras.
    load_keras(Speed(backend="jax"))
    cases = {name: _compare(case) for name, case in (REPLACED | LEFT_TO_KERAS).items()}
    used = [_step_uses_the_kernel(speed) for speed in ({}, {"lstm_kernel": True})]
    print(json.dumps({"cases": cases, "used": used}))
    gc.freeze()
