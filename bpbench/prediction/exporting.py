"""Turns a run's model into a model file, and checks that the file predicts as the run does."""

import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Final

import numpy as np

from bpbench.arrays import FS_HZ, Samples
from bpbench.console import log
from bpbench.errors import BpbenchError, UsageError, did_you_mean
from bpbench.evaluation.example_sources import open_source
from bpbench.evaluation.examples import Selection, ShardExamples
from bpbench.evaluation.exposure import provenance_of
from bpbench.leaderboard.query import matching_runs, preferred_run, runs_named, runs_with_a_model
from bpbench.models.entry import Entry
from bpbench.models.neural.backend import start_keras
from bpbench.models.portable.card import Exposure, Provenance, card_of, is_archive
from bpbench.models.portable.files import open_model
from bpbench.models.portable.folders import read_manifest
from bpbench.models.protocol import Calibration, Inputs, Model, join_inputs
from bpbench.models.registry import restore_model
from bpbench.prediction.cuff import Cuff, CuffReading
from bpbench.prediction.estimates import estimates
from bpbench.sources.recording import Channel, Piece
from bpbench.sources.simulator import simulate_person
from bpbench.storage.datasets import Dataset, dataset_names, open_dataset
from bpbench.storage.runs import RunInfo, model_folder
from bpbench.storage.splits import read_split, split_path
from bpbench.storage.workspace import Workspace

TOLERANCE_MMHG: Final = 0.1
_SAME_ROW: Final = ("split", "variant", "setup", "budget", "calibration", "cut_short")
_MOST_LISTED: Final = 10
_CHECKED_SEGMENTS: Final = 128
_CHECKED_SHARDS: Final = 8
_CHECKED_PEOPLE: Final = 3
_CHECKED_MINUTES: Final = 0.4


@dataclass(frozen=True)
class OnnxFile:
    content: bytes
    examples: int
    difference_mmhg: float
    """The largest between the file and the stored model, over those examples."""


def choose_run(
    workspace: Workspace,
    name: str,
    wanted: Mapping[str, Sequence[Any]],
    calibration: str | None,
    choices: Mapping[str, object],
) -> RunInfo:
    """Find the run to export, by a model's name or a run's fingerprint, and say which it is.

    `wanted` filters by split, and `choices` by a run's own fields. Of those that are left, it is
    the one that `predict` would use, in its lowest training seed and fold. No test score is read.
    """
    with_model = runs_with_a_model(workspace)
    if not (named := runs_named(with_model, name)):
        names = sorted({run.model for run in with_model})
        raise UsageError(
            f"no trained model named '{name}' in {workspace.root}.{did_you_mean(name, names)}",
            "Train one with `bpbench evaluate --model NAME`. A baseline that repeats labels, and "
            "predictions from another tool, have no model to export.",
        )
    runs = [
        run
        for run in matching_runs(named, wanted, None, calibration)
        if all(value in (None, getattr(run, key)) for key, value in choices.items())
    ]
    if not runs:
        have = "".join(f"\n  {_described(run)}" for run in named[:_MOST_LISTED])
        raise UsageError(f"no run of '{name}' has these flags.", f"Its runs include:{have}")
    best = preferred_run(runs)
    alike = [r for r in runs if all(getattr(r, key) == getattr(best, key) for key in _SAME_ROW)]
    run = min(alike, key=lambda each: (each.train_seed or 0, each.fold))
    log(f"Exporting {_described(run)}.")
    if len(runs) > 1:
        log(
            f"This is one of {len(runs)} matching runs, and was not chosen by its test score. To "
            "choose another, give --dataset, --fold, --train-seed, --budget or the split flags."
        )
    return run


def _described(run: RunInfo) -> str:
    facts = [f"dataset {run.dataset.name}", f"{run.protocol} protocol", f"seed {run.seed}"]
    facts += [f"fold {run.fold} of {run.folds}"] if run.folds > 1 else []
    facts += [f"{run.budget} budget", f"training seed {run.train_seed}"] if run.budget else []
    facts += ["stopped early"] if run.cut_short else []
    return f"{run.variant} from run {run.fingerprint} ({', '.join(facts)})"


def dataset_of(workspace: Workspace, run: RunInfo) -> Dataset | None:
    """Return the dataset that a run was trained on, unless it was removed or replaced."""
    for name in dataset_names(workspace):
        with suppress(BpbenchError):
            if (dataset := open_dataset(workspace, name)).fingerprint == run.dataset.fingerprint:
                return dataset
    return None


def stored_provenance(workspace: Workspace, run: RunInfo, dataset: Dataset | None) -> Provenance:
    """Return a run's provenance. For a run of format 1 or 2, it is rebuilt from the split."""
    if provenance := read_manifest(model_folder(workspace, run.fingerprint)).provenance:
        return provenance
    if not (path := split_path(workspace, run.split)).exists():
        return provenance_of(run, None, set(), Exposure(unknown=True))
    parts = read_split(path)["folds"][run.fold]["subjects"]
    subjects = {*parts["train"], *parts["validation"]}
    return provenance_of(run, dataset, subjects, Exposure())


def why_not_onnx(entry: Entry) -> str | None:
    """Return what ONNX cannot hold of a model, as far as its entry shows."""
    if not entry.builder:
        return "it came from a ZIP file" if is_archive(str(entry.weights)) else None
    if not entry.training:
        return "it is not a Keras network"
    return "its `features` are computed by Python code" if entry.features else None


def _not_onnx(entry: Entry, reason: str) -> UsageError:
    return UsageError(
        f"'{entry.name}' cannot be exported as ONNX: {reason}.",
        f"It can be exported as a ZIP: give --output {entry.name}.zip. `predict` and "
        "`bpbench.load_model` take that file too.",
    )


@dataclass
class _Recorder:
    seen: list[Inputs] = field(default_factory=list)

    def predict(self, inputs: Inputs) -> Samples:
        self.seen.append(inputs)
        return np.full((len(inputs.x), 3), np.nan, np.float32)


def _stored_examples(entry: Entry, dataset: Dataset) -> Inputs:
    """Take segments from all over a dataset. Each serves as its own calibration."""
    source = open_source(dataset, entry.input)
    shards = np.unique(np.linspace(0, source.shards - 1, _CHECKED_SHARDS).astype(np.int64))
    rows = np.array([len(source.table(shard).key) for shard in shards.tolist()])
    examples = ShardExamples(source, Selection(shards, 0 * shards, rows, 0 * shards))
    if not len(examples):
        return _simulated_examples(entry)
    batch = next(examples.sweep(_CHECKED_SEGMENTS, _CHECKED_SEGMENTS))
    if not entry.paired:
        return batch.inputs
    earlier = replace(batch.inputs, x=np.tile(batch.inputs.x, (1, entry.paired, 1)))
    since_s = np.linspace(0, 3600, len(batch.y), dtype=np.float32)
    return replace(batch.inputs, calibration=Calibration(batch.y, since_s, earlier))


def _simulated_examples(entry: Entry) -> Inputs:
    """Prepare simulated signals as `predict` would, for a run whose dataset is gone."""
    recorder = _Recorder()
    for number in range(1, _CHECKED_PEOPLE + 1):
        person = simulate_person(number, _CHECKED_MINUTES, faults=False)
        ecg, ppg = Channel("ecg", FS_HZ, person.ecg), Channel("ppg", FS_HZ, person.ppg)
        cuff = Cuff([CuffReading(0, 100 + 15 * number, 60 + 8 * number)], entry.paired)
        list(estimates([Piece(0, {"ecg": ecg, "ppg": ppg})], entry.input, recorder, cuff=cuff))
    return join_inputs(recorder.seen)


def _converted(entry: Entry, model: Model, provenance: Provenance | None) -> bytes:
    from bpbench.models.portable.graphs import with_card
    from bpbench.models.portable.onnx_model import OnnxModel

    card = card_of(entry, provenance)
    if isinstance(model, OnnxModel):
        return model.as_file(card)
    from bpbench.models.neural.to_onnx import to_onnx

    graph, networks = to_onnx(entry, model)
    return with_card(graph, card.model_copy(update={"networks": networks}))


def as_onnx(
    folder: Path,
    provenance: Provenance | None = None,
    dataset: Dataset | None = None,
    registry_files: Sequence[Path] = (),
) -> OnnxFile:
    """Convert a saved model, then load the result as a user would and compare their predictions."""
    saved = read_manifest(folder).entry
    if reason := why_not_onnx(saved):
        raise _not_onnx(saved, reason)
    if saved.training and "keras" not in sys.modules:
        # The converter traces TensorFlow, and a saved network loads under either backend.
        start_keras("tensorflow", threads=1)
    entry, model = restore_model(folder, registry_files)
    inputs = _stored_examples(entry, dataset) if dataset else _simulated_examples(entry)
    expected = model.predict(inputs)
    with TemporaryDirectory() as temporary:
        path = Path(temporary, f"{entry.name}.onnx")
        try:
            content = _converted(entry, model, provenance)
            path.write_bytes(content)
            predicted = open_model(path).model.predict(inputs)
        except (MemoryError, OSError):
            raise
        except Exception as error:
            cause = error.cause if isinstance(error, BpbenchError) else repr(error)
            cause = " ".join(cause.rpartition(f"{path}: ")[2].split())[:300].rstrip(".")
            raise _not_onnx(entry, f"its conversion failed ({cause})") from error
    answered = np.isfinite(expected).all(axis=1)
    if not answered.any() or (answered != np.isfinite(predicted).all(axis=1)).any():
        raise _not_onnx(
            entry,
            "the exported file could not be checked, because it or the original model left "
            "examples without a prediction",
        )
    difference_mmhg = float(np.abs(predicted - expected)[answered].max())
    if difference_mmhg > TOLERANCE_MMHG:
        raise _not_onnx(
            entry, f"the file would differ from the run by up to {difference_mmhg:.3g} mmHg"
        )
    return OnnxFile(content, int(answered.sum()), difference_mmhg)
