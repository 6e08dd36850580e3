"""Can each model learn? It must fit a small simulated set well below the mean's error.

    python benchmarks/can_learn.py [NAME ...] [--steps N] [--examples 64]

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
STEPS = {
    "baker2021": 450,
    "gonzalez2023": 900,
    "gonzalez2023-unet": 1500,
    "hill2021": 450,
    "ibtehaz2022": 104,
    "inception1d": 450,
    "liu2024": 1200,
    "s4": 80,
    "schlesinger2020": 450,
    "schrumpf2021-lstm": 450,
    "schrumpf2021-resnet": 600,
    "slapnicar2019": 900,
    "xresnet1d50": 450,
    "xresnet1d101": 450,
}
"""In place of 150: more for slow learners, and fewer where 150 take over ten minutes of a core."""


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
    entry = shortened(load_registry().get(name), steps or STEPS.get(name, 150), count)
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
    parser.add_argument("--steps", type=int, default=0, help="Default: each entry's own.")
    parser.add_argument("--examples", type=int, default=64)
    parser.add_argument("--one", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    steps, count = arguments.steps, arguments.examples
    if steps < 0 or count < BATCH:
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
