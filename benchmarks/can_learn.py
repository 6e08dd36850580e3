"""Can each model learn? It must fit a small simulated set well below the mean's error.

    python benchmarks/can_learn.py [NAME ...] [--steps 150] [--examples 64]

The set's pressure is written into the pulse's delay and shape, and into the height of the ECG's T
wave. A model is scored on the examples that it was trained on: this finds a broken builder or a
dead optimiser, and says nothing about accuracy. Exits 1 if any model fails.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from bpbench.models.protocol import FitSettings
from bpbench.models.registry import create_model, load_registry
from tests.support.examples import examples_for

BATCH = 8
MOST_RATIO = 0.5
LONGER = {
    "baker2021": 3,
    "gonzalez2023": 6,
    "gonzalez2023-unet": 10,
    "hill2021": 3,
    "ibtehaz2022": 3,
    "inception1d": 3,
    "liu2024": 12,
    "schlesinger2020": 3,
    "schrumpf2021-lstm": 3,
    "schrumpf2021-resnet": 2,
    "slapnicar2019": 3,
    "xresnet1d50": 3,
    "xresnet1d101": 3,
}
"""Times the steps, for slow learners: gonzalez2023 has dropout of 0.5 before every convolution."""


def shortened(entry, steps, count):
    """The entry's own optimiser and short-budget learning rate, for `steps` small batches."""

    def short(training):
        epochs = -(-steps * BATCH // count)
        rate = training.short_learning_rate or training.learning_rate
        changes = {"batch": BATCH, "epochs": epochs, "patience": None, "learning_rate": rate}
        return training.model_copy(update=changes)

    changes = {"training": short(entry.training)} if entry.training else {}
    if entry.refiner:
        training = short(entry.refiner.training)
        changes["refiner"] = entry.refiner.model_copy(update={"training": training})
    return entry.model_copy(update=changes)


def measure(name, steps, count):
    entry = shortened(load_registry().get(name), steps * LONGER.get(name, 1), count)
    examples = examples_for(entry, count)
    model = create_model(entry)
    with tempfile.TemporaryDirectory() as folder:
        settings = FitSettings("paper", 0, Path(folder))
        report = model.fit(examples, examples_for(entry, 0), settings)
    y = examples.all.y
    errors = np.abs(model.predict(examples.all.inputs) - y).mean(axis=0)
    ratios = errors / np.abs(y - y.mean(axis=0)).mean(axis=0)
    return {"ratios": ratios[:2].tolist(), "train_s": report.train_s}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=["all"])
    parser.add_argument("--steps", type=int, default=150)
    parser.add_argument("--examples", type=int, default=64)
    parser.add_argument("--one", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    steps, count = arguments.steps, arguments.examples
    if steps < 1 or count < BATCH:
        parser.error(f"give at least 1 step and {BATCH} examples, not {steps} and {count}")
    if arguments.one:
        print(json.dumps(measure(arguments.names[0], steps, count)))
        return 0

    print(f"MAE over the mean's on {count} simulated examples; below {MOST_RATIO} passes")
    print(f"{'model':<24}{'SBP':>6}{'DBP':>6}{'seconds':>9}")
    failed = []
    for entry in load_registry().select(arguments.names):
        if not entry.uses_budget:
            continue
        sizes = [f"--steps={steps}", f"--examples={count}"]
        command = [sys.executable, __file__, entry.name, "--one", *sizes]
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode:
            passed, text = False, f"  {done.stderr.strip()[-200:]}"
        else:
            result = json.loads(done.stdout)
            sbp, dbp = result["ratios"]
            passed = sbp < MOST_RATIO and dbp < MOST_RATIO
            text = f"{sbp:>6.2f}{dbp:>6.2f}{result['train_s']:>9.0f}"
        print(f"{entry.name:<24}{text}{'' if passed else '  FAILED'}", flush=True)
        failed += [] if passed else [entry.name]
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
