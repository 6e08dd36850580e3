"""Small ONNX files, as another tool would write them, and registries that name them."""

import json

import numpy as np
from onnx import TensorProto, helper, numpy_helper

PPG_INPUT = {"signals": ["ppg"], "points": 20}


def floats(name, shape=None):
    return helper.make_tensor_value_info(name, TensorProto.FLOAT, shape)


def graph_of(nodes, inputs, outputs, arrays=(), **more):
    tensors = [numpy_helper.from_array(np.asarray(v), name) for name, v in dict(arrays).items()]
    graph = helper.make_graph(nodes, "test", inputs, outputs, tensors)
    return helper.make_model(
        graph, ir_version=9, opset_imports=[helper.make_opsetid("", 17)], **more
    )


def linear(weights, bias, shape=("n", 1, 20), separate=()):
    """Give the flattened input @ weights + bias, as one output or as `separate` ones."""
    nodes = [
        helper.make_node("Flatten", ["signal"], ["flat"]),
        helper.make_node("Gemm", ["flat", "weights", "bias"], ["out"]),
        *([helper.make_node("Split", ["out"], list(separate), axis=1)] if separate else []),
    ]
    arrays = {"weights": np.float32(weights), "bias": np.float32(bias)}
    return graph_of(
        nodes, [floats("signal", shape)], list(map(floats, separate or ["out"])), arrays
    )


def constant(*bias):
    return linear(np.zeros((20, len(bias))), bias)


def write(path, graph):
    """Unlike `onnx.save`, this writes the graph just as it is."""
    path.write_bytes(graph.SerializeToString())
    return path


def registry(folder, **models):
    path = folder / "registry.yaml"
    path.write_text(json.dumps({"models": models}))
    return path
