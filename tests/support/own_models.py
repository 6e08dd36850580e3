"""Small models for a user's registry, which train in an instant and note each training."""

import json
import os
from pathlib import Path

import numpy as np

from bpbench.models.protocol import FitReport

WHOLE_PAPER = {
    "variants": ["linear"],
    "trainings": 3,
    "periods": [{"title": "=first", "span_s": [0, 150]}, {"title": "<b>", "span_s": [150, 240]}],
    "calibration_segments": 4,
    "af": {"test_percent": 25, "validation_percent": 25},
    "exhibits": {"durations": "", "pressures": "Figure 5", "af-scatter": "", "trends": ""},
}


def _features(inputs):
    return np.column_stack([np.ones(len(inputs.x)), inputs.x.mean(axis=1), inputs.hr_bpm / 100])


class Linear:
    """Depends on all that a model is shown: the shuffled training part and the validation part."""

    def __init__(self, spec, fault=None):
        self.fault = fault

    def parameters(self):
        return 12

    def fit(self, train, validation, settings):
        if log := os.environ.get("FIT_LOG"):
            with Path(log).open("a") as file:
                print(settings.threads, settings.budget, file=file)
        settings.checkpoint_dir.mkdir(parents=True, exist_ok=True)
        if self.fault == "raises":
            raise RuntimeError("a fault of the model")
        if self.fault == "dies":
            os._exit(3)
        batch = next(train.shuffled(200, settings.seed))
        self.weights = np.linalg.lstsq(_features(batch.inputs), batch.y, rcond=None)[0]
        self.weights[0] += 0.01 * (validation.label_moments()[0] - train.label_moments()[0])
        if self.fault == "diverges":
            self.weights *= np.nan
        held_out = next(validation.sweep(200))
        loss = float(np.abs(self.predict(held_out.inputs) - held_out.y).mean())
        history = [{"validation_loss": loss if np.isfinite(loss) else 0}]
        if self.fault == "undertrained":
            history.insert(0, {"validation_loss": 2 * loss})
        return FitReport(0.1, 200, settings.max_minutes is not None, history)

    def predict(self, inputs):
        return _features(inputs) @ self.weights

    def finetuned(self, calibration, seed):
        batch, tuned = next(calibration.shuffled(16, seed)), Linear(None)
        tuned.weights = self.weights.copy()
        tuned.weights[0] += np.median(batch.y - self.predict(batch.inputs), axis=0)
        return tuned

    def save(self, folder):
        (folder / "weights.json").write_text(json.dumps(self.weights.tolist()))

    def load(self, folder):
        self.weights = np.array(json.loads((folder / "weights.json").read_text()))


class Paired(Linear):
    """Depends on all of a calibration too. Its intervals are 10 mmHg each way."""

    def fit(self, train, validation, settings):
        batch, held_out = (next(part.shuffled(200, 0)) for part in (train, validation))
        self.weights = np.linalg.lstsq(self.changes(batch.inputs), batch.y, rcond=None)[0]
        self.weights[0] += 0.01 * np.mean(held_out.y - held_out.inputs.calibration.bp, axis=0)
        return FitReport(0.1, 200)

    def changes(self, inputs):
        then = inputs.calibration
        return np.column_stack([_features(inputs), _features(then.inputs), then.bp, then.since_s])

    def predict(self, inputs):
        return self.changes(inputs) @ self.weights

    def margins(self, inputs):
        return np.full((len(inputs.x), 3), 10.0)


class Shifted(Linear):
    """`Linear`, moved by `shift_mmhg`. It notes the heart rates of all that it is asked about."""

    def __init__(self, spec, shift_mmhg=0, fault=None):
        self.shift_mmhg, self.fault = shift_mmhg, fault

    def predict(self, inputs):
        if log := os.environ.get("PREDICT_LOG"):
            with Path(log).open("a") as file:
                print(*inputs.hr_bpm, file=file)
        return super().predict(inputs) + self.shift_mmhg


def network(spec):
    import keras

    x = keras.Input((spec.length, len(spec.signals)), name="x")
    hidden = keras.layers.BatchNormalization()(keras.layers.Flatten()(x))
    return keras.Model({"x": x}, keras.layers.Dense(2)(hidden))


def write_registry(folder):
    def linear(fault=None, **more):
        entry = {"builder": f"{__file__}:Linear", "input": {"mode": "beatpair"}}
        return entry | {"options": {"fault": fault}} | more

    models = {
        "linear": linear(
            recipe="standard",
            protocol="random",
            reported={"sbp": {"mae": 1.25}},
            paper={"exhibits": {}},
        ),
        "long": linear(input={"seconds": 8}),
        "paired": linear(builder=f"{__file__}:Paired", input={}, calibration=True),
        "whole": linear(recipe="standard", protocol="random", paper=WHOLE_PAPER),
        **{fault: linear(fault) for fault in ("raises", "dies", "diverges")},
        "network": {
            "builder": f"{__file__}:network",
            "input": {"mode": "beatpair"},
            "training": {"epochs": 2},
        },
    }
    path = Path(folder) / "own.yaml"
    path.write_text(json.dumps({"models": models}))
    return path
