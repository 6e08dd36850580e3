"""Reads the Keras weights in a model file, for a training that starts from them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Any, Final

import keras

from bpbench.errors import UsageError
from bpbench.models.entry import Entry
from bpbench.models.neural.engine import Weights
from bpbench.models.neural.networks import all_layers, load_network
from bpbench.models.portable.card import Networks, is_archive, refused
from bpbench.models.portable.folders import read_manifest, unpacked
from bpbench.storage.checksummed import read_json

_SETTINGS: Final = ("activation", "strides", "dilation_rate", "pool_size", "padding")
"""They change what a layer computes, and the shapes of its weights do not show them."""
_IDLE_WHEN_PREDICTING: Final = (
    keras.layers.InputLayer,
    keras.layers.Dropout,
    keras.layers.SpatialDropout1D,
    keras.layers.GaussianNoise,
)


@dataclass(frozen=True)
class Snapshot:
    networks: Networks
    weights: dict[str, Weights]
    """By role, in the order of Keras's `get_weights`."""


def _layers(network: Any) -> list[str]:
    def described(layer: Any) -> str:
        config = layer.get_config()
        settings = [f"{key}={config[key]}" for key in _SETTINGS if key in config]
        shapes = ["x".join(map(str, weight.shape)) for weight in layer.weights]
        # A saved network gives lists where a new one gives tuples.
        text = ", ".join([*settings, *shapes]).translate(str.maketrans("", "", "()[]"))
        return f"{type(layer).__name__}({text.replace(',,', ',').rstrip(',')})"

    layers = all_layers(network)
    return [described(layer) for layer in layers if not isinstance(layer, _IDLE_WHEN_PREDICTING)]


def snapshot_of(
    networks: Mapping[str, Any],
    weights: dict[str, Weights],
    centre_mmhg: Sequence[float],
    scale_mmhg: Sequence[float],
) -> Snapshot:
    layers = {role: _layers(network) for role, network in networks.items()}
    described = {"layers": layers, "centre_mmhg": centre_mmhg, "scale_mmhg": scale_mmhg}
    return Snapshot(Networks.model_validate(described), weights)


def _in_archive(path: Path) -> Snapshot | None:
    with unpacked(path) as folder:
        manifest = read_manifest(folder)
        if not manifest.entry.training:
            return None
        files = [folder / name for name in manifest.files if name.endswith(".keras")]
        networks = {file.stem: load_network(file) for file in files}
        weights = {role: network.get_weights() for role, network in networks.items()}
        scaling = read_json(folder / "scaling.json", "scaling")
        return snapshot_of(networks, weights, scaling["centre"], scaling["scale"])


def _in_graph(path: Path, networks: Mapping[str, Any]) -> Snapshot | None:
    from onnx.numpy_helper import to_array

    from bpbench.models.portable.graphs import read_graph, weight_name

    graph, card = read_graph(path)
    if not (card and card.networks):
        return None
    tensors = {tensor.name: tensor for tensor in graph.graph.initializer}
    weights = {}
    for role, network in networks.items():
        names = (weight_name(role, number) for number in range(len(network.weights)))
        weights[role] = [to_array(tensors[name]) for name in names if name in tensors]
    return Snapshot(card.networks, weights)


def _difference(theirs: Mapping[str, list[str]], ours: Mapping[str, list[str]]) -> str | None:
    if theirs.keys() != ours.keys():
        return (
            f"the file has the networks [{', '.join(theirs)}], but the entry has "
            f"[{', '.join(ours)}]"
        )
    for role, layers in ours.items():
        pairs = zip_longest(theirs[role], layers, fillvalue="absent")
        for number, (stored, built) in enumerate(pairs, start=1):
            if stored != built:
                return f"layer {number} is {stored} in the file, and {built} in the entry"
    return None


def read_snapshot(entry: Entry, networks: Mapping[str, Any]) -> Snapshot:
    """Read an entry's `weights`, and refuse them unless they fit each role's new network."""
    assert entry.weights
    path = Path(entry.weights)
    snapshot = _in_archive(path) if is_archive(path) else _in_graph(path, networks)
    if snapshot is None:
        raise UsageError(
            f"{path} holds no Keras network from which to fine-tune '{entry.name}'.",
            "Use a network that bpbench trained, or leave out the builder to test the file as is.",
        )
    built = {role: _layers(network) for role, network in networks.items()}
    if difference := _difference(snapshot.networks.layers, built):
        raise UsageError(
            f"the architecture in {path} differs from that of '{entry.name}': {difference}.",
            "Use the builder, `options` and `input` that the file was trained with.",
        )
    for role, network in networks.items():
        if [each.shape for each in snapshot.weights[role]] != [w.shape for w in network.weights]:
            raise refused(path, "its weights are not those that its metadata describes")
    return snapshot
