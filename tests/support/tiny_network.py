"""A network that trains in seconds, yet has batch norm and dropout.

Run as a module, it trains one in each folder given and prints its predictions. The first argument
is the batch at which it kills itself, or 0.
"""

import gc
import json
import os
import signal
import sys
from pathlib import Path

from bpbench.models.protocol import FitSettings
from bpbench.models.registry import Entry, create_model
from tests.support.examples import ArrayExamples, simulated_examples


def build(spec, width=2):
    import keras
    from keras import layers

    return keras.Sequential(
        [
            keras.Input((spec.length, len(spec.signals))),
            layers.Conv1D(4, 3, strides=2),
            layers.BatchNormalization(),
            layers.ReLU(),
            layers.Flatten(),
            layers.Dropout(0.1),
            layers.Dense(width),
        ]
    )


def tiny_entry(training=None, **changes):
    settings = {
        "name": "tiny",
        "builder": "tests.support.tiny_network:build",
        "input": {"mode": "beatpair", "points": 32},
        "training": {"learning_rate": 0.01, "batch": 32, "epochs": 6, **(training or {})},
    }
    return Entry.model_validate(settings | changes)


def _train(folder, kill_at_batch):
    class Counted(ArrayExamples):
        served = 0

        def take(self, rows):
            Counted.served += 1
            if Counted.served == kill_at_batch:
                os.kill(os.getpid(), signal.SIGKILL)
            return super().take(rows)

    entry = tiny_entry({"decay": 0.01}, per_target=True, options={"width": 1})
    model = create_model(entry)
    from bpbench.models.neural import trainer

    trainer.CHECKPOINT_EVERY_S, trainer.CHECKPOINT_COST = 0.0, float("inf")
    train, test = simulated_examples(entry.input, 320), simulated_examples(entry.input, 16, 1)
    report = model.fit(Counted(train.all), test, FitSettings("paper", 0, folder))
    predicted = model.predict(test.all.inputs).tolist()
    result = {"predicted": predicted, "history": report.history, "backend": report.backend}
    print(json.dumps(result | {"batches": Counted.served}))


if __name__ == "__main__":
    gc.disable()  # It would take a second of the import of Keras.
    for name in sys.argv[2:]:
        _train(Path(name), int(sys.argv[1]))
    gc.freeze()
