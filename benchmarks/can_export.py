"""Which models can be exported as ONNX? Each takes a few training steps, and is then exported.

    python benchmarks/can_export.py [NAME ...]

A model that ONNX cannot hold is exported as a ZIP. Either file is loaded and compared with the
trained model. Exits 1 if a model has no file that agrees with it.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from can_learn import shortened

from bpbench.errors import UsageError
from bpbench.models.portable.files import open_model
from bpbench.models.portable.folders import packed
from bpbench.models.protocol import FitSettings
from bpbench.models.registry import create_model, load_registry
from bpbench.models.saved import save_model
from bpbench.prediction.exporting import TOLERANCE_MMHG, as_onnx
from tests.support.examples import examples_for

EXAMPLES, STEPS = 16, 2


def train(entry, folder):
    entry, examples = shortened(entry, STEPS, EXAMPLES), examples_for(entry, EXAMPLES)
    model = create_model(entry)
    budget = "paper" if entry.training else "quick"
    model.fit(examples, examples_for(entry, 0), FitSettings(budget, 0, folder / "checkpoints"))
    save_model(entry, model, folder / "model")
    np.save(folder / "expected.npy", model.predict(examples.all.inputs))


def export(entry, folder):
    started, path, reason = time.monotonic(), folder / "model.onnx", ""
    try:
        path.write_bytes(as_onnx(folder / "model").content)
    except UsageError as error:
        path, reason = path.with_suffix(".zip"), error.cause.partition(": ")[2]
        path.write_bytes(packed(folder / "model", None))
    export_s = time.monotonic() - started
    predicted = open_model(path).model.predict(examples_for(entry, EXAMPLES).all.inputs)
    expected = np.load(folder / "expected.npy")
    difference = np.abs(np.nan_to_num(predicted) - np.nan_to_num(expected)).max()
    size_mb = path.stat().st_size / 1e6
    print(f"{path.suffix[1:]:<6}{size_mb:>7.1f}{export_s:>9.0f}{difference:>12.1e}  {reason}")
    sys.exit(int(difference > TOLERANCE_MMHG))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=["all"])
    parser.add_argument("--step", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    entries = [entry for entry in load_registry().select(arguments.names) if not entry.recalls]
    if arguments.step:
        step, folder = arguments.step
        return {"train": train, "export": export}[step](entries[0], Path(folder))

    print(f"{'model':<28}{'file':<6}{'MB':>7}{'seconds':>9}{'mmHg apart':>12}  why not ONNX")
    failed = False
    for entry in entries:
        with tempfile.TemporaryDirectory() as folder:
            # Each in its own process, since a network may train under JAX and export cannot.
            for step in ("train", "export"):
                command = [sys.executable, __file__, entry.name, "--step", step, folder]
                done = subprocess.run(command, capture_output=True, text=True)
                if done.returncode:
                    break
        problem = f"  FAILED {done.stderr.strip()[-200:]}" if done.returncode else ""
        print(f"{entry.name:<28}{done.stdout.strip()}{problem}", flush=True)
        failed |= bool(done.returncode)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
