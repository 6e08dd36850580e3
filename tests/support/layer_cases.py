"""Small networks that try each of `jax_layers`' stand-ins, and what they must leave to Keras.

Run as a module under JAX, it prints how far each is from Keras's own layers.
"""

import json

import numpy as np

from bpbench.models.entry import Speed
from bpbench.models.neural.backend import load_keras


def _chain(*layers):
    def apply(x):
        for layer in layers:
            x = layer(x)
        return x

    return apply


def _strided_convs(k):
    sizes = [(2, 2, 16), (4, 2, 3), (5, 2, 3), (5, 3, 16), (3, 3, 2)]
    return [
        k.Conv1D(filters, size, stride, padding, activation="tanh")
        for size, stride, filters in sizes
        for padding in ("valid", "same", "causal")
    ]


def _conv_with_two_readers(k):
    conv, norm = k.Conv1D(6, 2), k.BatchNormalization()
    return [lambda x: [y := conv(x), norm(y)]]


def _shared_layers(k):
    shared = _chain(k.Conv1D(3, 2, 2), k.BatchNormalization())
    return [_chain(shared, shared)]


def _lstm_given_a_state(k):
    def apply(x):
        _, *state = k.LSTM(3, return_state=True)(x)
        return k.LSTM(3)(x, initial_state=state)

    return [apply]


REPLACED = {
    "strided convolutions": _strided_convs,
    "batch norm": lambda k: [
        k.BatchNormalization(momentum=0.7, epsilon=0.1),
        k.BatchNormalization(center=False, scale=False),
        _chain(k.Flatten(), k.BatchNormalization()),
    ],
    "a narrow convolution before batch norm": lambda k: [
        _chain(k.Conv1D(9, 2, 2), k.BatchNormalization(momentum=0.5)),
        _chain(k.Conv1D(9, 2, padding="same", use_bias=False), k.BatchNormalization()),
        _chain(k.Conv1D(9, 1, 2), k.BatchNormalization()),
        _chain(k.Conv1D(9, 2, activation="relu"), k.BatchNormalization()),
    ],
    "a convolution with two readers": _conv_with_two_readers,
    "shared layers": _shared_layers,
    "elu": lambda k: [_chain(k.Rescaling(20), k.ELU()), k.ELU()],
    "lstm": lambda k: [k.LSTM(4), k.LSTM(2, return_sequences=True, use_bias=False)],
    "bidirectional lstm": lambda k: [
        k.Bidirectional(k.LSTM(3, return_sequences=True)),
        k.Bidirectional(k.LSTM(2)),
    ],
}
LEFT_TO_KERAS = {
    "other convolutions": lambda k: [
        k.Conv1D(4, 3, dilation_rate=2),
        k.Conv1D(6, 2, 2, groups=3),
        k.Conv1D(4, 2, 2, data_format="channels_first"),
    ],
    "other norms": lambda k: [k.BatchNormalization(axis=1), k.BatchNormalization(trainable=False)],
    "other elu": lambda k: [k.ELU(0.5)],
    "other lstms": lambda k: [k.LSTM(2, activation="relu"), k.LSTM(2, dropout=0.5)],
    "an lstm given a state": _lstm_given_a_state,
    "masks": lambda k: [_chain(k.Masking(), k.BatchNormalization(), k.LSTM(2))],
}
"""Each gives branches that read one input of 11 steps and 3 channels."""


def _compare(branches):
    import jax
    import keras

    from bpbench.models.neural.jax_layers import quick_layers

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

    with quick_layers(network):
        ours = trace()
    theirs = trace()
    results = (jax.tree.leaves(each.compile()(trainable, batch)) for each in (ours, theirs))
    pairs = [np.array(pair, float) for pair in zip(*results, strict=True)]
    errors = [np.abs(got - want).max() / max(np.abs(want).max(), 1) for got, want in pairs]
    return {"error": np.max(errors), "replaced": ours.as_text() != theirs.as_text()}


if __name__ == "__main__":
    load_keras(Speed(backend="jax"))
    print(json.dumps({name: _compare(case) for name, case in (REPLACED | LEFT_TO_KERAS).items()}))
