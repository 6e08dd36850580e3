"""A run on disk: one model's predictions for one fold of a split, with their provenance."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Final, Literal

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import WINDOW_S, Indices, Mask, Samples, with_map
from bpbench.errors import counted
from bpbench.storage.atomic import atomic_folder
from bpbench.storage.checksummed import (
    DamagedFileError,
    read_hdf5,
    read_json,
    write_hdf5,
    write_json,
)
from bpbench.storage.fingerprint import file_checksum, fingerprint
from bpbench.storage.hdf5 import read_columns, write_columns
from bpbench.storage.workspace import Workspace

SEXES = ("female", "male", None)
_SELECTED = "selected.json"
_CLEAR_FALL: Final = 0.01
"""The share of the validation loss that the last fifth of a training must remove to be noted."""


def settings_in_words(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={value}" for key, value in values.items())


@dataclass(frozen=True)
class SuiteInfo:
    """The suite that a dataset was made for."""

    name: str
    version: int
    definition: str
    """The identity of all that decides its data and its splits."""
    lacks: list[str] = field(default_factory=list)
    """What the copy lacked, in words."""
    reported: list[dict[str, Any]] = field(default_factory=list)
    """Figures that others published for it."""

    @property
    def label(self) -> dict[str, Any]:
        """What a split says of it."""
        return {"name": self.name, "version": self.version, "definition": self.definition}

    @property
    def shortfalls(self) -> list[str]:
        return [f"The local copy for {self.name} lacks {lack}." for lack in self.lacks]


@dataclass(frozen=True)
class DatasetInfo:
    """What a reader of a board must know about the data."""

    name: str
    fingerprint: str
    db: str
    recipe: dict[str, Any]
    """Every threshold, and the recipe's `name`."""
    subjects: int
    windows: int
    simulated: bool
    subjects_guessed: bool
    suite: SuiteInfo | None = None
    scored_s: int = WINDOW_S
    """The length of the source's own segments, if those are scored. Otherwise a window's."""
    signals: list[str] = field(default_factory=lambda: ["ecg", "ppg", "abp"])
    readings: int | None = None
    """How many were kept, if readings are the reference. Format 2 does not count PulseDB's."""
    filled_records: int = 0
    """Those that were shorter than a window, and were filled to one."""

    @property
    def reference(self) -> Literal["arterial", "segments", "cuff"]:
        """Say what is scored: windows of an arterial line, a source's segments, or readings."""
        if self.scored_s > WINDOW_S:
            return "segments"
        return "arterial" if self.readings is None else "cuff"

    @property
    def unit(self) -> str:
        """The word for what is scored once."""
        return {"arterial": "window", "segments": "segment", "cuff": "reading"}[self.reference]


@dataclass(frozen=True)
class RunInfo:
    fingerprint: str
    model: str
    kind: str
    """`naive` (skill is measured against these), `baseline`, `published`, `ours`, `user` or
    `external`."""
    dataset: DatasetInfo
    protocol: str
    split: str
    """The split's fingerprint, which its folds share."""
    split_settings: dict[str, Any]
    seed: int
    fold: int = 0
    folds: int = 1
    test_dataset: DatasetInfo | None = None
    budget: str | None = None
    """None where no budget applies: such a run stands on the split's board for every budget."""
    calibration: str | None = None
    """One of `protocols.CALIBRATIONS`; or `input`, if the model took the reading itself."""
    fidelity: str | None = None
    parameters: int | None = None
    train_s: float | None = None
    estimate_ms: float | None = None
    """Prediction time per scoring window."""
    examples: int | None = None
    cut_short: bool = False
    progress: str = ""
    """How far its training came, such as "28 of 50,000 examples"."""
    train_seed: int | None = None
    """None where no budget applies."""
    setup: str | None = None
    """The identity of its entry and code. Only runs that share it can make one row."""
    uncalibrated: list[str] = field(default_factory=list)
    """Subjects with a calibration of which the model answered nothing."""
    audit: dict[str, Any] | None = None
    """What `splitting.audit` found of its split. A run of format 1 has none."""
    training: str | None = None
    """The identity of the trained model. Runs that share it hold the same weights."""
    created: str = ""
    """ISO 8601."""
    entry: dict[str, Any] = field(default_factory=dict)
    """The registry entry, with the paper's `citation` and `reported` figures."""
    history: list[dict[str, Any]] = field(default_factory=list)
    provenance: dict[str, Any] = field(default_factory=dict)
    """`versions` {package: version}, `hardware`, `device`, `backend` and `threads`."""
    origin: str | None = None
    """The results file that it came from. A workspace's own runs have none."""
    remarks: list[str] = field(default_factory=list)
    """What else a board must say of its split, or of the other labs' runs on it."""
    validation_mae: dict[str, float] = field(default_factory=dict)
    """For `sbp` and `dbp`, in mmHg, with subjects weighted equally. Format 2 has none."""
    undertrained: bool = False
    """Its validation loss was still falling at the last check."""
    trial: dict[str, Any] = field(default_factory=dict)
    """The values that it was given by a search."""
    trials: int | None = None
    """If it was tested as the best of a search, the number of combinations that were tried."""
    train_subjects: int | None = None
    """How many it trained on, if the split is by subject."""
    subset: int | None = None
    """The number of training subjects that it was limited to."""
    unranked: str = ""
    """Why it gets no rank although its training was whole, as a full sentence."""
    caveats: list[str] = field(default_factory=list)
    """What a board must say of this run alone, as full sentences."""
    selected: str = ""
    """When a command last asked for it in place of a newer run. It is stored beside `run.json`."""

    @property
    def last_used(self) -> str:
        """Of two runs of one model for one place on a board, the one used later is shown."""
        return self.selected or self.created

    def content(self) -> dict[str, Any]:
        """Return what `run.json` and a results file hold of it."""
        return {name: value for name, value in asdict(self).items() if name != "selected"}

    @property
    def name(self) -> str:
        return f"{self.variant} [{self.origin}]" if self.origin else self.variant

    @property
    def variant(self) -> str:
        """The model's name, with what sets this run apart from its others on one board."""
        parts = [] if self.trials or not self.trial else [settings_in_words(self.trial)]
        parts += [counted(self.subset, "subject")] if self.subset else []
        return f"{self.model} ({', '.join(parts)})" if parts else self.model

    @property
    def name_at_any_size(self) -> str:
        return replace(self, subset=None).name

    @property
    def test_split(self) -> str:
        """The fingerprint of its split as that scores the test part, whichever part it scores."""
        return self.split_settings.get("validates") or self.split

    @property
    def on(self) -> str:
        """The part that it scores."""
        return "validation" if self.split_settings.get("validates") else "test"

    @property
    def stored_as(self) -> str:
        """Its folder's name. Two labs' runs can have one fingerprint."""
        return fingerprint(self.origin, self.fingerprint) if self.origin else self.fingerprint

    @property
    def suite(self) -> dict[str, Any] | None:
        return self.split_settings.get("suite")


Folds = tuple[RunInfo, ...]
"""One model's runs on the folds of a split, in order."""


@dataclass(frozen=True)
class Predictions:
    """One row per test window, or per reading if readings are scored, in the dataset's order."""

    subjects: tuple[str, ...]
    subject: NDArray[np.int32]
    """Index into `subjects`."""
    key: Indices
    """The window's key in its dataset. For a reading, that of its first kept window."""
    time_s: NDArray[np.float64]
    """On the subject's own timeline, where records follow each other in order."""
    since_calibration_s: Samples
    """NaN where there was no calibration."""
    irregular: Mask
    reference: Samples
    predicted: Samples
    """(n, 3), finite: a window that was not `answered` holds the training mean or `reading`."""
    answered: Mask
    at_calibration: Samples | None = None
    reading: Samples | None = None
    """(n, 3), under `calibrated`: the pressure at the last calibration, and as it was read."""
    age_years: Samples | None = None
    sex: NDArray[np.int8] | None = None
    """Index into `SEXES`. Both are None unless the source gives them."""
    margin: Samples | None = None
    """(n, 3): half the width of each prediction's interval, if the model gives one."""

    def columns(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def subject_weights(self) -> NDArray[np.float64]:
        """A weight for each row, with which every subject counts the same."""
        return 1 / np.bincount(self.subject)[self.subject]

    def take(self, rows: Indices | Mask | slice) -> "Predictions":
        """Some rows, with only the subjects that they hold."""
        columns = {name: values[rows] for name, values in self.columns().items()}
        present, subject = np.unique(columns["subject"], return_inverse=True)
        columns["subject"] = subject.astype(np.int32)
        return Predictions(tuple(self.subjects[index] for index in present), **columns)

    def with_derived_map(self) -> "Predictions":
        """MAP from SBP and DBP on both sides, since most models give no MAP of their own."""
        pressures = {name: values for name, values in self.columns().items() if values.ndim == 2}
        derived: dict[str, Any] = {name: with_map(each[:, :2]) for name, each in pressures.items()}
        return replace(self, **derived)


def was_still_falling(history: Sequence[dict[str, Any]]) -> bool:
    """Tell whether a network's last validation loss was its lowest, and clearly so."""
    networks = defaultdict(list)
    for check in history:
        # A user's model may keep a history of any kind.
        if isinstance(check, dict) and isinstance(
            loss := check.get("validation_loss"), int | float
        ):
            networks[str(check.get("network"))].append(loss)
    return any(
        losses[-1] == min(losses)
        and losses[-1] < (1 - _CLEAR_FALL) * min(losses[: len(losses) * 4 // 5])
        for losses in networks.values()
        if len(losses) > 1
    )


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="microseconds")


def run_folder(workspace: Workspace, fingerprint: str) -> Path:
    return workspace.runs / fingerprint


def has_run(workspace: Workspace, fingerprint: str) -> bool:
    return (run_folder(workspace, fingerprint) / "run.json").exists()


def write_run(
    workspace: Workspace,
    info: RunInfo,
    predictions: Predictions,
    save_model: Callable[[Path], None] | None = None,
) -> None:
    with atomic_folder(run_folder(workspace, info.stored_as), "run.json") as folder:
        with write_hdf5(folder / "predictions.h5", "predictions") as file:
            write_columns(file, predictions.columns())
            file["subjects"] = np.array([name.encode() for name in predictions.subjects], "S")
        if save_model:
            (folder / "model").mkdir()
            save_model(folder / "model")
        files = {
            path.relative_to(folder).as_posix(): file_checksum(path)
            for path in sorted(folder.rglob("*"))
            if path.is_file()
        }
        write_json(folder / "run.json", "run", {**info.content(), "files": files})


def with_suite(stored: dict[str, Any]) -> dict[str, Any]:
    return stored | {"suite": stored.get("suite") and SuiteInfo(**stored["suite"])}


def read_run(folder: Path) -> RunInfo:
    content = read_json(folder / "run.json", "run")
    del content["files"]
    for key in ("dataset", "test_dataset"):
        content[key] = content[key] and DatasetInfo(**with_suite(content[key]))
    content.setdefault("train_seed", content["seed"] if content["budget"] else None)
    content.setdefault("undertrained", was_still_falling(content["history"]))
    with suppress(FileNotFoundError, DamagedFileError):
        content["selected"] = read_json(folder / _SELECTED, "selection")["time"]
    return RunInfo(**content)


def model_folder(workspace: Workspace, fingerprint: str) -> Path:
    """A run's saved model, once its files are found to be as they were written."""
    folder = run_folder(workspace, fingerprint)
    for name, checksum in read_json(folder / "run.json", "run")["files"].items():
        path = folder / name
        if name.startswith("model/") and not (path.is_file() and file_checksum(path) == checksum):
            raise DamagedFileError(
                f"{path} is damaged or missing.", "`bpbench verify` says what to rerun."
            )
    return folder / "model"


def list_runs(workspace: Workspace) -> list[RunInfo]:
    return [read_run(path.parent) for path in sorted(workspace.runs.glob("[!.]*/run.json"))]


def latest_replicates(runs: Iterable[RunInfo]) -> list[list[Folds]]:
    """For each model, split, budget and calibration: the latest runs of each training seed.

    Those of an earlier `setup` are left out.
    """
    places = defaultdict(list)
    for run in sorted(runs, key=lambda run: (run.last_used, run.fingerprint)):
        places[run.split, run.name, run.budget, run.calibration].append(run)
    replicates = []
    for place_runs in places.values():
        seeds: dict[int, dict[int, RunInfo]] = defaultdict(dict)
        for run in place_runs:
            if run.setup == place_runs[-1].setup:
                seeds[run.train_seed or 0][run.fold] = run
        replicates.append(
            [tuple(map(seeds[n].__getitem__, sorted(seeds[n]))) for n in sorted(seeds)]
        )
    return replicates


def latest_folds(runs: Iterable[RunInfo]) -> list[Folds]:
    return [folds for replicates in latest_replicates(runs) for folds in replicates]


def select_runs(workspace: Workspace, fingerprints: Sequence[str]) -> list[RunInfo]:
    """Return stored runs, and bring back onto its board any that a newer run has displaced.

    Someone who undoes a change and runs again expects the board to follow.
    """
    stored = {run.fingerprint: run for run in list_runs(workspace)}
    shown = {run.fingerprint for folds in latest_folds(stored.values()) for run in folds}
    for name in fingerprints:
        if name not in shown:
            stored[name] = replace(stored[name], selected=now())
            path = run_folder(workspace, name) / _SELECTED
            write_json(path, "selection", {"time": stored[name].selected})
    return [stored[name] for name in fingerprints]


def read_predictions(workspace: Workspace, fingerprint: str) -> Predictions:
    with read_hdf5(run_folder(workspace, fingerprint) / "predictions.h5", "predictions") as file:
        subjects = tuple(name.decode() for name in file["subjects"][:])
        return Predictions(subjects, **read_columns(file, set(file) - {"subjects"}))
