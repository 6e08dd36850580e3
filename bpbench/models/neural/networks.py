"""Builds an entry's Keras networks, and checks that they fit the entry."""

import random
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import keras
import numpy as np

from bpbench.errors import UsageError
from bpbench.models import builders
from bpbench.models.entry import Entry, Training
from bpbench.models.neural.backend import quietly
from bpbench.models.protocol import MEASUREMENTS

_MEASUREMENTS: dict[str, tuple[int, ...]] = dict.fromkeys(MEASUREMENTS, (1,)) | {"rr_s": (2,)}


def trainings(entry: Entry) -> list[Training]:
    """One for each architecture: the entry's own, then its refiner's."""
    assert entry.training
    return [entry.training, *([entry.refiner.training] if entry.refiner else [])]


def all_layers(network: Any) -> Iterator[Any]:
    for layer in network.layers:
        yield from all_layers(layer) if isinstance(layer, keras.Model) else [layer]


def input_names(network: Any) -> list[str]:
    """A network's only input is the segment, whatever its name."""
    names = [tensor.name for tensor in network.inputs]
    return names if len(names) > 1 or names[0] in _MEASUREMENTS else ["x"]


def _check_inputs(entry: Entry, network: Any, segment: tuple[int, ...] | None) -> None:
    assert entry.input
    wanted: dict[str, tuple[int, ...] | None] = {"x": segment, **_MEASUREMENTS}
    whole = (entry.input.length, len(entry.input.signals))
    if entry.features and "features" in input_names(network):
        wanted |= {"x": whole, "features": None}
    if entry.calibration:
        calibration_shape = (entry.paired * whole[0], whole[1])
        wanted |= {"calibration_x": calibration_shape, "calibration_bp": (3,), "since_s": (1,)}
    for name, tensor in zip(input_names(network), network.inputs, strict=True):
        if name not in wanted:
            hint = (
                "" if entry.calibration else " Other inputs need `calibration: true` in the entry."
            )
            raise UsageError(
                f"the network of '{entry.name}' has an input named '{name}'.",
                f"Name each keras.Input one of: {', '.join(wanted)}.{hint}",
            )
        shape, given = tensor.shape[1:], wanted[name]
        if given and (
            len(shape) != len(given)
            or any(size not in (None, other) for size, other in zip(shape, given, strict=True))
        ):
            raise UsageError(
                f"the network of '{entry.name}' takes {name} of shape {shape}, and gets {given}.",
                "A segment has the shape (spec.length, len(spec.signals)).",
            )


def _check_outputs(entry: Entry, network: Any, training: Training) -> None:
    assert entry.input
    shapes = [tensor.shape[1:] for tensor in network.outputs]
    if len(shapes) != len(training.loss_weights):
        raise UsageError(
            f"the network of '{entry.name}' has {len(shapes)} outputs, but its entry has "
            f"{len(training.loss_weights)} loss_weights.",
            "Concatenate the targets into one output, or give each extra output a weight.",
        )
    length = entry.input.length
    width = 1 if entry.per_target else len(entry.targets)
    wanted = (length, 1) if entry.predicts_waveform else (width,)
    for number, shape in enumerate(shapes):
        coarser = number and entry.predicts_waveform and shape[1:] == (1,)
        if shape != wanted and not (coarser and length % shape[0] == 0):
            raise UsageError(
                f"the network of '{entry.name}' gives shape {shape}, where {wanted} is needed.",
                "Match its last layer to the entry's `targets` and `per_target`.",
            )


def _check_loadable(entry: Entry, network: Any) -> None:
    """Refuse, before training, a network that Keras's safe mode could not load afterwards."""
    for layer in all_layers(network):
        kind = type(layer)
        is_custom = not kind.__module__.startswith("keras.")
        if kind is keras.layers.Lambda or (
            is_custom
            and keras.saving.get_registered_name(kind) not in keras.saving.get_custom_objects()
        ):
            raise UsageError(
                f"the network of '{entry.name}' has a {kind.__name__} layer, "
                "which Keras's safe mode cannot load.",
                "Use keras.ops, or a Layer marked with @register_keras_serializable().",
            )


def _seed_everything(seed: int) -> None:
    if keras.backend.backend() == "tensorflow":
        keras.utils.set_random_seed(seed)
    else:
        # All that Keras draws on under JAX; its own function would load TensorFlow for nothing.
        random.seed(seed)
        np.random.seed(seed)


def build_networks(entry: Entry, seed: int = 0) -> list[Any]:
    """One for each of `trainings(entry)`."""
    spec = entry.input
    assert spec and entry.builder
    _seed_everything(seed)
    networks = [builders.call(entry.builder, spec, **entry.options)]
    segments = [None if entry.features else (spec.length, len(spec.signals))]
    if entry.refiner:
        networks.append(builders.call(entry.refiner.builder, spec))
        segments.append((spec.length, 1))
    for network, segment, training in zip(networks, segments, trainings(entry), strict=True):
        if not isinstance(network, keras.Model) or not getattr(network, "inputs", None):
            raise UsageError(
                f"the builder of '{entry.name}' gave a {type(network).__name__} with no inputs.",
                "Return keras.Model(inputs, outputs), or a Sequential that starts with an Input.",
            )
        _check_inputs(entry, network, segment)
        _check_outputs(entry, network, training)
        _check_loadable(entry, network)
    return networks


def count(variables: list[Any]) -> int:
    return sum(int(np.prod(variable.shape)) for variable in variables)


def load_network(path: Path) -> Any:
    try:
        with quietly():
            return keras.saving.load_model(path, compile=False, safe_mode=True)
    except (ValueError, TypeError) as error:
        raise UsageError(
            f"Keras cannot load {path} in safe mode: {str(error).splitlines()[0][:200]}",
            "Use the Keras version and the registry file that trained it.",
        ) from error
