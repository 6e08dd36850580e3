"""One network's compiled training step and forward pass, under either backend.

Weights go in and out as plain lists, so one compilation serves the network of each target and
every subject's fine-tuned copy.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import keras
import numpy as np
from keras import ops
from numpy.typing import NDArray

from bpbench.arrays import Samples
from bpbench.models.entry import Training
from bpbench.models.neural.backend import quietly
from bpbench.models.neural.networks import all_layers, input_names

Weights = list[NDArray[Any]]
Feed = dict[str, Samples]
"""A network's inputs, by name."""

_SMALL_PARAMETERS = 500_000
_HUGE_STATISTIC = 2.0**100
_OPTIMIZERS = {
    "adam": "Adam",
    "adamw": "AdamW",
    "nadam": "Nadam",
    "rmsprop": "RMSprop",
    "sgd": "SGD",
}


def create_optimizer(training: Training) -> Any:
    decay = {} if training.weight_decay is None else {"weight_decay": training.weight_decay}
    kind = getattr(keras.optimizers, _OPTIMIZERS[training.optimizer])
    return kind(training.learning_rate, global_clipnorm=training.clip_norm, **decay)


def losses(training: Training, error: Any, library: Any = ops) -> Any:
    """Of each error. `library` is `keras.ops` or NumPy."""
    if training.loss == "huber":
        inner = library.minimum(library.abs(error), training.huber_delta)
        return inner * (library.abs(error) - inner / 2)
    return library.square(error) if training.loss == "mse" else library.abs(error)


@contextmanager
def _without_dropout(network: Any) -> Iterator[None]:
    dropouts = (layer for layer in all_layers(network) if isinstance(layer, keras.layers.Dropout))
    rates = [(layer, layer.rate) for layer in dropouts]
    try:
        for layer, _ in rates:
            layer.rate = 0.0
        yield
    finally:
        for layer, rate in rates:
            layer.rate = rate


class Engine:
    def __init__(
        self, network: Any, training: Training, *, lstm_kernel: bool = False, tuning: bool = False
    ) -> None:
        self.network = network
        self._lstm_kernel = lstm_kernel
        self._training_mode = not tuning
        self.training = training
        self.input_names = input_names(network)
        self._jax = keras.backend.backend() == "jax"
        self._variables = [*network.trainable_variables, *network.non_trainable_variables]
        self._trainable = len(network.trainable_variables)
        # A large network gains nothing from more, and a live estimate pays for every row.
        self.predict_rows = 64 if network.count_params() < _SMALL_PARAMETERS else 8
        self._live: list[Any] = []
        """Under JAX: the state being trained."""
        self._shapes_seen: set[tuple[str, int]] = set()

    @property
    def backend(self) -> str:
        return "jax" if self._jax else "tensorflow"

    @cached_property
    def _statistics(self) -> list[int]:
        """The places of the batch-norm statistics among the weights."""
        statistics = {
            id(variable)
            for layer in all_layers(self.network)
            if isinstance(layer, keras.layers.BatchNormalization) and layer.trainable
            for variable in (layer.moving_mean, layer.moving_variance)
        }
        return [at for at, variable in enumerate(self._variables) if id(variable) in statistics]

    @cached_property
    def tuner(self) -> "Engine":
        """Trains the network as it predicts: no dropout, and fixed batch-norm statistics.

        One subject's own statistics would erase what sets that subject apart.
        """
        return Engine(self.network, self.training, lstm_kernel=self._lstm_kernel, tuning=True)

    def weights(self) -> Weights:
        """What the Keras network holds now."""
        return [np.array(variable.numpy()) for variable in self._variables]

    def set_weights(self, weights: Weights) -> None:
        for variable, value in zip(self._variables, weights, strict=True):
            variable.assign(value)

    def start(self, state: Weights) -> None:
        """Train on from a `state()`, or from weights alone with a new optimiser."""
        count = len(self._variables)
        moments = state[count:] or [np.zeros(v.shape, v.dtype) for v in self._optimizer.variables]
        if self._jax:
            import jax.numpy as jnp

            self._live = [jnp.array(value, copy=True) for value in [*state[:count], *moments]]
            return
        self.set_weights(state[:count])
        for variable, value in zip(self._optimizer.variables, moments, strict=True):
            variable.assign(value)

    def state(self, optimizer: bool = True) -> Weights:
        """The weights being trained, followed by the optimiser's variables if asked for."""
        variables = self._live if self._jax else [*self._variables, *self._optimizer.variables]
        wanted = variables if optimizer else variables[: len(self._variables)]
        return [np.array(value if self._jax else value.numpy()) for value in wanted]

    def settled_weights(self, feeds: Iterable[Feed]) -> Weights:
        """The weights being trained, with batch-norm statistics measured on these batches.

        The running averages trail the weights, hold their initial values after a short training,
        and count the variance of a dropout that is off when the network predicts.
        """
        weights = self.state(optimizer=False)
        if not self._statistics:
            return weights
        batches = [self._ordered(feed) for feed in feeds]

        def measured(start: float, batches: list[list[Samples]]) -> Weights:
            tensors = [
                ops.convert_to_tensor(np.full_like(w, start) if at in self._statistics else w)
                for at, w in enumerate(weights)
            ]
            with self._compiling("measure", len(batches[0][0])):
                per_batch = [
                    list(map(np.asarray, self._measure(tensors, each))) for each in batches
                ]
            return [np.mean(values, axis=0) for values in zip(*per_batch, strict=True)]

        # A layer that is called k times keeps momentum ** k of the statistic that it starts with.
        kept = measured(_HUGE_STATISTIC, batches[:1])
        for at, added, left in zip(self._statistics, measured(0, batches), kept, strict=True):
            weights[at] = added / (1 - left / _HUGE_STATISTIC)
        return weights

    def step(self, feed: Feed, y: list[Samples], rate: float) -> float:
        """Train on one batch, and return its loss."""
        arguments = (self._ordered(feed), y, np.float32(rate))
        with self._compiling("step", len(y[0])):
            if self._jax:
                loss, self._live = self._jax_step(self._live, *arguments)
                return float(loss)
            return float(self._tensorflow_step(*arguments))

    def predictor(self, weights: Weights) -> Callable[[Feed], Samples]:
        """The network's first output with these weights, for any number of rows above 0."""
        tensors = [ops.convert_to_tensor(value) for value in weights]

        def one_batch(arrays: list[Samples]) -> Samples:
            rows = len(arrays[0])
            # Always one shape: one compilation, and a row's result never depends on its company.
            padded = [np.resize(array, (self.predict_rows, *array.shape[1:])) for array in arrays]
            with self._compiling("forward", self.predict_rows):
                return np.asarray(self._forward(tensors, padded))[:rows]

        def predict(feed: Feed) -> Samples:
            arrays = self._ordered(feed)
            starts = range(0, len(arrays[0]), self.predict_rows)
            pieces = ([array[at : at + self.predict_rows] for array in arrays] for at in starts)
            return np.concatenate([one_batch(piece) for piece in pieces])

        return predict

    def _ordered(self, feed: Feed) -> list[Samples]:
        return [feed[name] for name in self.input_names]

    def _structured(self, arrays: list[Any]) -> Any:
        if isinstance(self.network, keras.Sequential):
            return arrays[0]
        return keras.tree.pack_sequence_as(self.network.input, arrays)

    @contextmanager
    def _compiling(self, function: str, rows: int) -> Iterator[None]:
        if (function, rows) in self._shapes_seen:
            yield
            return
        with quietly():
            yield
        self._shapes_seen.add((function, rows))

    def _loss(self, outputs: Any, y: list[Any], penalties: list[Any]) -> Any:
        measure = partial(losses, self.training)
        terms = zip(self.training.loss_weights, keras.tree.flatten(outputs), y, strict=True)
        return sum(penalties, sum(w * ops.mean(measure(got - want)) for w, got, want in terms))

    @cached_property
    def _optimizer(self) -> Any:
        optimizer = create_optimizer(self.training)
        optimizer.build(self.network.trainable_variables)
        return optimizer

    @cached_property
    def _forward(self) -> Any:
        def forward(weights: list[Any], arrays: list[Any]) -> Any:
            trainable, fixed = weights[: self._trainable], weights[self._trainable :]
            inputs = self._structured(arrays)
            outputs, _ = self.network.stateless_call(trainable, fixed, inputs, training=False)
            return keras.tree.flatten(outputs)[0]

        return self._compiled(forward)

    @cached_property
    def _measure(self) -> Any:
        def measure(weights: list[Any], arrays: list[Any]) -> Any:
            trainable, fixed = weights[: self._trainable], weights[self._trainable :]
            inputs = self._structured(arrays)
            with _without_dropout(self.network):
                _, fixed = self.network.stateless_call(trainable, fixed, inputs, training=True)
            return [fixed[at - self._trainable] for at in self._statistics]

        return self._compiled(measure)

    def _compiled(self, function: Callable[..., Any]) -> Any:
        if self._jax:
            import jax

            return jax.jit(function)
        import tensorflow as tf

        return tf.function(function, autograph=False)

    @cached_property
    def _tensorflow_step(self) -> Any:
        import tensorflow as tf

        network, optimizer = self.network, self._optimizer

        def step(arrays: list[Any], y: list[Any], rate: Any) -> Any:
            optimizer.learning_rate.assign(rate)
            with tf.GradientTape() as tape:
                outputs = network(self._structured(arrays), training=self._training_mode)
                loss = self._loss(outputs, y, network.losses)
            variables = network.trainable_variables
            optimizer.apply(tape.gradient(loss, variables), variables)
            return loss

        return tf.function(step, autograph=False)

    @cached_property
    def _jax_step(self) -> Any:
        import jax

        optimizer, split, count = self._optimizer, self._trainable, len(self._variables)
        rate_at = [id(v) for v in optimizer.variables].index(id(optimizer.learning_rate))

        def measure(trainable: list[Any], fixed: list[Any], arrays: list[Any], y: Any) -> Any:
            outputs, fixed, penalties = self.network.stateless_call(
                trainable,
                fixed,
                self._structured(arrays),
                training=self._training_mode,
                return_losses=True,
            )
            return self._loss(outputs, y, penalties), fixed

        def step(state: list[Any], arrays: list[Any], y: list[Any], rate: Any) -> Any:
            trainable, fixed, moments = state[:split], state[split:count], state[count:]
            moments[rate_at] = rate
            differentiate = jax.value_and_grad(measure, has_aux=True)
            (loss, fixed), gradients = differentiate(trainable, fixed, arrays, y)
            trainable, moments = optimizer.stateless_apply(moments, gradients, trainable)
            return loss, [*trainable, *fixed, *moments]

        if self._lstm_kernel:
            from bpbench.models.neural.jax_lstm import with_lstm_kernel

            # Only here: its gain is in the gradients, and it can slow a prediction.
            return jax.jit(with_lstm_kernel(self.network)(step), donate_argnums=0)
        return jax.jit(step, donate_argnums=0)
