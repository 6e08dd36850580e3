"""Labels and predictions on simulated records, each beside the fingerprint that stands for it.

    python -m tests.released.pinned

records them anew in pinned.json, after a version was raised. It refuses to change the values
of a fingerprint that is recorded already.
"""

import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from tests.released.archive import unpack
from tests.support.cli import bpbench_json

PINNED = Path(__file__).with_name("pinned.json")
TOLERANCE_MMHG = 0.05
MODELS = ("pat", "bpbench2026", "tiny")
# With no random weights, its result does not depend on Keras's generator.
NETWORK = """\
def build(spec):
    import keras

    x = keras.Input((spec.length, len(spec.signals)), name="x")
    dense = keras.layers.Dense(2, kernel_initializer="zeros")
    return keras.Model({"x": x}, dense(keras.layers.Flatten()(x)))
"""
ENTRY = {
    "builder": "tiny.py:build",
    "input": {"mode": "beatpair", "points": 16},
    "training": {"batch": 500, "learning_rate": 0.003},
}


def compute(folder):
    """Curate and train from nothing, on the records of a released archive."""
    source, work = unpack(2, folder / "released") / "source", folder / "work"
    (folder / "tiny.py").write_text(NETWORK)
    (folder / "tiny.yaml").write_text(json.dumps({"models": {"tiny": ENTRY}}))

    def pin(fingerprint, columns, *flags):
        rows = bpbench_json("export", *flags, workspace=work)
        values = {row["window_id"]: [round(row[name], 3) for name in columns] for row in rows}
        return {"fingerprint": fingerprint, "mmhg": values}

    (folder / "old.yaml").write_text("curation_version: 2")
    results = {}
    # The second dataset replaces the first, and is the one that the models are trained on.
    for name, recipe in {"labels, version 2": folder / "old.yaml", "labels": "standard"}.items():
        flags = ("--from", source, "--recipe", recipe, "--name", "local")
        dataset = bpbench_json("curate", *flags, workspace=work)
        results[name] = pin(dataset["fingerprint"], ("sbp", "dbp", "map"))
    training = (
        "--model",
        ",".join(MODELS),
        "--registry",
        folder / "tiny.yaml",
        "--budget",
        "quick",
    )
    for protocol, more in {"subject": (), "calibrated": ("--calibration-s", 15)}.items():
        split = ("--protocol", protocol, *more)
        for row in bpbench_json("evaluate", *training, *split, workspace=work):
            if (model := row["model"]) in MODELS:
                flags = ("--what", "predictions", "--model", model, *split)
                run = row["runs"][0]["fingerprint"]
                results[f"{model}, {protocol}"] = pin(run, ("sbp_pred", "dbp_pred"), *flags)
    return results


def changed_in_silence(now, pinned):
    """Name the results that differ from the pinned ones of the same fingerprint."""

    def same_values(a, b):
        return list(a) == list(b) and np.allclose([*a.values()], [*b.values()], 0, TOLERANCE_MMHG)

    return [
        name
        for name, then in pinned.items()
        if name in now and now[name]["fingerprint"] == then["fingerprint"]
        if not same_values(now[name]["mmhg"], then["mmhg"])
    ]


if __name__ == "__main__":
    with TemporaryDirectory() as name:
        results = compute(Path(name))
    if PINNED.exists() and (silent := changed_in_silence(results, json.loads(PINNED.read_text()))):
        sys.exit(f"These changed under the same fingerprint, so raise a version: {silent}")
    lines = (f"{json.dumps(name)}: {json.dumps(result)}" for name, result in results.items())
    PINNED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
