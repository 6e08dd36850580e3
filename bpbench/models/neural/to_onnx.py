"""Converts a trained model's Keras networks into one ONNX graph that gives mmHg.

The weights enter the traced function as arguments, and become initializers only afterwards. The
converter therefore cannot fold or transpose them, and fine-tuning can read them back by name.
onnxruntime does that folding when it loads the file.
"""

import logging
from collections.abc import Iterator
from typing import Any, Final

import keras
import numpy as np
import tensorflow as tf
import tf2onnx
from onnx import numpy_helper

from bpbench.models.entry import Entry
from bpbench.models.neural.backend import quietly
from bpbench.models.neural.network_model import NetworkModel
from bpbench.models.neural.networks import input_names
from bpbench.models.portable.card import Networks
from bpbench.models.portable.graphs import EMBEDDING, PRESSURES, WAVEFORM, Graph, weight_name
from bpbench.models.protocol import Model

_OPSET: Final = 17
_WITH_MAP: Final = np.array([[1, 0, 1 / 3], [0, 1, 2 / 3]], np.float32)


def _last_hidden(tensor: Any) -> Iterator[Any]:
    """Yield the inputs of the last layers that have weights, on the paths to an output."""
    layer, node_index, _ = tensor._keras_history
    for source in layer._inbound_nodes[node_index].input_tensors:
        yield from [source] if getattr(layer, "weights", None) else _last_hidden(source)


def _run(network: Any, weights: list[Any], feed: dict[str, Any]) -> tuple[Any, list[Any]]:
    """Return a network's estimate, and its last hidden layers averaged over any time axis."""
    hidden = {id(tensor): tensor for tensor in _last_hidden(network.outputs[0])}
    tapped = keras.Model(network.inputs, [network.outputs[0], *hidden.values()])
    with keras.StatelessScope(state_mapping=list(zip(network.weights, weights, strict=True))):
        outputs = tapped([feed[name] for name in input_names(network)], training=False)
    estimate, *layers = keras.tree.flatten(outputs)
    return estimate, [
        tf.reduce_mean(each, list(range(1, len(each.shape) - 1))) if len(each.shape) > 2 else each
        for each in layers
    ]


def to_onnx(entry: Entry, model: Model) -> tuple[Graph, Networks]:
    """Keras must run on TensorFlow. This mirrors `NetworkModel.predict`."""
    assert entry.input and isinstance(model, NetworkModel)
    networks, snapshot, means = model.exported()
    centre = np.array(snapshot.networks.centre_mmhg, np.float32)
    scale = np.array(snapshot.networks.scale_mmhg, np.float32)
    unit = slice(2, 3) if entry.predicts_waveform else slice(3)
    length, signals = entry.input.length, len(entry.input.signals)
    shapes = {
        "x": (length, signals),
        "calibration_x": (entry.paired * length, signals),
        "calibration_bp": (3,),
        "rr_s": (2,),
    }
    names = dict.fromkeys(name for each in networks.values() for name in input_names(each))
    arrays = {
        weight_name(role, number): array
        for role, weights in snapshot.weights.items()
        for number, array in enumerate(weights)
    }
    signature = [tf.TensorSpec((None, *shapes.get(name, (1,))), name=name) for name in names]
    signature += [tf.TensorSpec(array.shape, array.dtype, name) for name, array in arrays.items()]

    def forward(*tensors: Any) -> dict[str, Any]:
        feed = dict(zip([*names, *arrays], tensors, strict=True))
        for name in sorted(names.keys() & means.keys()):
            feed[name] = tf.where(tf.math.is_nan(feed[name]), means[name], feed[name])
        if "calibration_bp" in feed:
            feed["calibration_bp"] = (feed["calibration_bp"] - centre[unit]) / scale[unit]
        estimates, hidden = [], []
        for role, network in networks.items():
            weights = [feed[weight_name(role, at)] for at in range(len(network.weights))]
            estimate, layers = _run(network, weights, feed)
            estimates.append(estimate)
            hidden += layers
            if entry.predicts_waveform:
                feed["x"] = estimate
        embedding = {EMBEDDING: tf.concat(hidden, axis=1)} if hidden else {}
        if entry.predicts_waveform:
            return {WAVEFORM: estimates[-1][:, :, 0] * scale[2] + centre[2], **embedding}
        width = len(entry.targets)
        pressures = tf.concat(estimates, axis=1) * scale[:width] + centre[:width]
        return {PRESSURES: pressures @ _WITH_MAP if width == 2 else pressures, **embedding}

    logging.getLogger("tf2onnx").setLevel(logging.CRITICAL)
    with quietly():
        function = tf.function(forward, autograph=False)
        graph, _ = tf2onnx.convert.from_function(function, signature, opset=_OPSET)
    inputs = [each for each in graph.graph.input if each.name not in arrays]
    outputs = sorted(graph.graph.output, key=lambda each: each.name == EMBEDDING)
    for listed, kept in ((graph.graph.input, inputs), (graph.graph.output, outputs)):
        del listed[:]
        listed.extend(kept)
    graph.graph.initializer.extend(numpy_helper.from_array(a, name) for name, a in arrays.items())
    return graph, snapshot.networks
