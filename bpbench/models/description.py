"""What `bpbench models` shows."""

import textwrap
from typing import Any

from bpbench.arrays import TARGETS
from bpbench.models.entry import Entry, Speed
from bpbench.models.neural.backend import load_keras

Description = dict[str, Any]

_WIDTH = 80
_SHOWN = {"name", "kind", "summary", "fidelity", "parameters", "citation", "doi", "assumptions"}
_SHOWN |= {"protocols", "targets", "per_target", "training", "recipe", "protocol", "calibration"}
_SHOWN |= {"weights", "head", "pretrained_on"}


def _layers(entry: Entry) -> list[dict[str, Any]]:
    # TensorFlow builds a network several times sooner than JAX.
    load_keras(Speed())
    from bpbench.models.neural.networks import build_networks, count

    return [
        {
            "stage": stage,
            "type": type(layer).__name__,
            "shape": list(getattr(layer.output, "shape", ())[1:]),
            "parameters": count(layer.weights),
            "trainable": count(layer.trainable_weights),
        }
        for stage, network in enumerate(build_networks(entry), start=1)
        for layer in network.layers
    ]


def describe(entry: Entry, with_layers: bool) -> Description:
    """A network is built only for its layers, or if its entry does not list its parameters."""
    described = entry.model_dump(mode="json", include=_SHOWN)
    described["inputs"] = entry.input and {
        **entry.input.model_dump(mode="json"),
        "shape": [entry.input.length, len(entry.input.signals)],
    }
    described["search"] = entry.search
    for key in ("reported", "reported_calibrated"):
        reported = getattr(entry, key)
        described[key] = reported and reported.model_dump(exclude_defaults=True)
    if with_layers or (entry.training and entry.parameters is None):
        layers = _layers(entry) if entry.training else []
        if layers:
            described["parameters"] = sum(layer["parameters"] for layer in layers)
        if with_layers:
            described["layers"] = layers
    return described


def _count(parameters: int | None) -> str:
    return "-" if parameters is None else f"{parameters:,}"


def _input(inputs: Description | None) -> str:
    if not inputs:
        return "-"
    span = "2 beats" if inputs["mode"] == "beatpair" else f"{inputs['seconds']:.3g} s"
    return f"{'+'.join(inputs['signals']).upper()}, {span}"


def _reported_mae(reported: Description) -> str:
    errors = [reported.get(target, {}).get("mae") for target in ("sbp", "dbp")]
    return "-" if None in errors else " / ".join(f"{error:.2f}" for error in errors)


def format_list(models: list[Description]) -> str:
    rows = [("model", "fidelity", "parameters", "input", "reported MAE")] + [
        (
            model["name"],
            model["fidelity"]
            or {"published": "-", "ours": "ours", "user": "user"}.get(model["kind"], "baseline"),
            _count(model["parameters"]),
            _input(model["inputs"]) + (" *" if model["calibration"] else ""),
            _reported_mae(model["reported"]),
        )
        for model in models
    ]
    width = max(len(row[0]) for row in rows)
    lines = [f"{a:<{width}}  {b:<8} {c:>10}  {d:<16}  {e:>12}" for a, b, c, d, e in rows]
    return "\n".join(
        [
            *lines,
            "",
            "* This model also takes a calibration: a known pressure of the same person.",
            "Reported MAE is SBP / DBP in mmHg, on each paper's own data and split, so the",
            "figures cannot be compared. `bpbench models NAME` describes one model.",
        ]
    )


def _section(title: str, *paragraphs: str, bullet: str = "") -> list[str]:
    wrapper = textwrap.TextWrapper(_WIDTH, f"  {bullet}", " " * (2 + len(bullet)))
    lines = [wrapper.fill(text) for text in paragraphs if text]
    return ["", title, *lines] if lines else []


def _preparation(inputs: Description) -> str:
    bands = [
        f"{name.upper()} {band['low_hz'] or 0:g}-{band['high_hz']:g} Hz"
        if band["high_hz"]
        else f"{name.upper()} above {band['low_hz']:g} Hz"
        for name, band in inputs["filters"].items()
    ]
    return (
        f"{_input(inputs)}, {inputs['shape'][0]} points. Filters: {', '.join(bands) or 'none'}. "
        f"Scaling: {inputs['scale']}. Label: {inputs['label']}."
    )


def _training(model: Description) -> str:
    settings = model["training"]
    networks = "One network for each target. " if model["per_target"] else ""
    return (
        f"{networks}{settings['loss'].upper()} loss, {settings['optimizer']} at "
        f"{settings['learning_rate']:g}, batch {settings['batch']}, up to "
        f"{settings['epochs']:,} epochs at the paper budget."
    )


def _weights(model: Description) -> list[str]:
    use = "is tested as it is, with no training"
    if model["training"]:
        use = "is where training starts"
    elif model["head"]:
        use = "is a frozen encoder; only a ridge regression on its output is trained"
    databases = ", ".join(model["pretrained_on"] or ())
    return [
        model["weights"] and f"{model['weights']} {use}.",
        databases and f"Pretrained on {databases}.",
    ]


def _figures(reported: Description) -> list[str]:
    lines = [
        f"{target.upper()}: "
        + ", ".join(
            f"{name} {value}".removesuffix(".0") for name, value in reported[target].items()
        )
        for target in TARGETS
        if target in reported
    ]
    return [*lines, reported.get("note", "")]


def _layer_table(layers: list[Description]) -> list[str]:
    lines, stages = [], sorted({layer["stage"] for layer in layers})
    for stage in stages:
        stage_layers = [layer for layer in layers if layer["stage"] == stage]
        lines += ["", f"Layers of stage {stage}" if len(stages) > 1 else "Layers"]
        for layer in stage_layers:
            shape = " x ".join(map(str, layer["shape"]))
            lines.append(f"  {layer['type']:<28}{shape:<16}{layer['parameters']:>12,}")
        for label, key in (("total", "parameters"), ("trainable", "trainable")):
            lines.append(f"  {label:<44}{sum(layer[key] for layer in stage_layers):>12,}")
    return lines


def format_one(model: Description) -> str:
    title = f"{model['name']}: {model['summary']}" if model["summary"] else model["name"]
    lines = [title, *([f"Fidelity: {model['fidelity']}"] if model["fidelity"] else [])]
    lines += _section("Citation", model["citation"], model["doi"] and f"doi:{model['doi']}")
    lines += _section("Input", model["inputs"] and _preparation(model["inputs"]))
    lines += _section("Training", model["training"] and _training(model))
    lines += _section("Weights", *_weights(model))
    lines += _section(
        "Search (the first value of each is described here)",
        *(f"{key}: {', '.join(map(str, values))}" for key, values in model["search"].items()),
    )
    lines += _section("Scored under", ", ".join(model["protocols"]))
    lines += _section(
        "The paper's set-up",
        *(f"{key}: {model[key]}" for key in ("recipe", "protocol") if model[key]),
    )
    lines += _section("Reported by the paper", *_figures(model["reported"]))
    lines += _section("Reported after calibration", *_figures(model["reported_calibrated"] or {}))
    lines += _section("Assumptions", *model["assumptions"], bullet="- ")
    return "\n".join([*lines, *_layer_table(model["layers"])])
