"""Makes the small simulated workspace with which later releases check that they can use this one's.

    python -m tests.released.archive CHECKOUT tests/released/format-N.tar.xz

runs the release in CHECKOUT. A recorded archive is never changed.
"""

import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support.cli import bpbench

SUITE = """\
name: ward
db: local
hours: 0.02
max_windows: 13
recipe: {sbp: [70, 210]}
subjects_from: who.csv
protocols: [subject, calibrated]
split: {train: [ann, bob], validation: [cat], test: [dan], calibration_s: 15, cuff_error: 2}
budget: quick
models: [bpbench2026, small]
"""
WHO = "record,subject\nsim001,ann\nsim002,bob\nsim003,cat\nsim004,dan\nsim005,dan\n"
NETWORK = """\
def build(spec):
    import keras

    x = keras.Input((spec.length, len(spec.signals)), name="x")
    return keras.Model({"x": x}, keras.layers.Dense(2)(keras.layers.Flatten()(x)))
"""
REGISTRY = """\
models:
  small:
    builder: small.py:build
    input: {mode: beatpair, points: 16}
    training: {batch: 1000}
    recipe: standard
    protocol: random
    paper: {trainings: 2, within_subjects: true, calibration_segments: 4, exhibits: {}}
"""
COMMANDS = {
    "curate": "curate --from source --records records.txt",
    "evaluate": "evaluate --dataset local --model bpbench2026 --budget quick",
    "calibrated": "evaluate --dataset local --model pat --protocol calibrated --calibration-s 10",
    "curate-suite": "curate --suite ward.yaml --from source",
    "run-suite": "run --suite ward.yaml --from source --registry registry.yaml",
    "reproduce": "reproduce small --dataset local --registry registry.yaml --budget quick",
    "export": "export --what results --suite ward.yaml --output results.zip",
    "leaderboard": "leaderboard",
    "predict": "predict source/sim001 --model bpbench2026",
}
"""Each runs in the workspace's own folder. What it printed is kept in `printed/`."""


def make_workspace(folder, checkout):
    files = {"ward.yaml": SUITE, "who.csv": WHO, "small.py": NETWORK, "registry.yaml": REGISTRY}
    files["records.txt"] = "sim001\nsim002\nsim003\nsim004\n"
    for name, text in files.items():
        (folder / name).write_text(text)
    options = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(checkout)}}
    simulate = (
        "import pathlib, bpbench.sources.simulator as simulator;"
        "simulator.write_cohort(pathlib.Path('source'), 5, 1.5)"
    )
    for name in ("source", "printed"):
        (folder / name).mkdir()
    subprocess.run([sys.executable, "-c", simulate], check=True, **options)
    for name, line in COMMANDS.items():
        done = bpbench(*line.split(), "--json", workspace=".", **options)
        (folder / "printed" / f"{name}.json").write_text(json.dumps(json.loads(done.stdout)))


def unpack(version, folder):
    """Unpack the workspace of a released format version."""
    with tarfile.open(Path(__file__).with_name(f"format-{version}.tar.xz")) as archive:
        archive.extractall(folder, filter="data")
    return folder


def printed(workspace, name):
    """Return what the release that wrote the workspace printed."""
    return json.loads((workspace / "printed" / f"{name}.json").read_text())


def _without_owner(member):
    left_out = {"__pycache__", "papers"} & set(Path(member.name).parts)
    return None if left_out else member.replace(uid=0, gid=0, uname="", gname="", deep=False)


if __name__ == "__main__":
    with TemporaryDirectory() as name, tarfile.open(sys.argv[2], "x:xz") as archive:
        make_workspace(Path(name), Path(sys.argv[1]).absolute())
        for path in sorted(Path(name).iterdir()):
            archive.add(path, path.name, filter=_without_owner)
