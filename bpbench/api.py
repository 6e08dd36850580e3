"""The Python API: run a whole experiment, or curate, split, evaluate and score step by step."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import KW_ONLY, dataclass, field, fields
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bpbench.errors import UsageError, check_choice
from bpbench.evaluation.stage import Evaluated
from bpbench.exchange.export_tables import SEGMENT_PARTS, segment_table
from bpbench.exchange.joining import join_board, joined_row
from bpbench.exchange.score_file import pressure_problem
from bpbench.execution.cores import allowed_cores
from bpbench.execution.run import raise_failures
from bpbench.execution.tasks import Execution
from bpbench.experiment import runner
from bpbench.experiment.build import build_experiment, override
from bpbench.experiment.datasets import only_split
from bpbench.experiment.model_object import registry_of
from bpbench.experiment.settings import Experiment
from bpbench.leaderboard.board import build_boards
from bpbench.leaderboard.rows import board_rows
from bpbench.metrics.scores import score_arrays
from bpbench.models.protocol import Inputs
from bpbench.models.registry import load_registry
from bpbench.segmentation.spec import InputSpec
from bpbench.segmentation.stage import with_inputs_of
from bpbench.spelling import keyword_spelling
from bpbench.splitting import splits
from bpbench.splitting.assignment import PART_NAMES, Part
from bpbench.splitting.protocols import CalibrationPlan, SplitSettings
from bpbench.storage import datasets
from bpbench.storage.runs import list_runs
from bpbench.storage.workspace import Workspace

PartName = Literal["train", "validation", "calibration", "test"]
PathLike = str | os.PathLike[str]
Bounds = tuple[float | None, float | None] | str


class _Default(str):
    """A default value that gives way to a suite's, unlike the same text from the caller."""


_SUBJECT: Any = _Default("subject")
_STANDARD: Any = _Default("standard")


def _given(**keywords: Any) -> dict[str, Any]:
    """Collect the keywords that were given, and make a list of a setting that can repeat."""
    given = {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in keywords.items()
        if not (value is None or value is False or isinstance(value, _Default))
    }
    numbers = dict.fromkeys(("seed", "train_seeds", "train_subjects"), int)
    for name, kind in {"models": str, "registry": Path, **numbers}.items():
        values = given.pop(name, ())
        is_one = isinstance(values, str) or not isinstance(values, Iterable)
        if values := list(map(kind, [values] if is_one else values)):
            given[name] = values
    return given


def _nothing() -> NDArray[np.float32]:
    return np.empty(0, np.float32)


@dataclass(frozen=True)
class Arrays:
    """Segments, one to a row. The names are those of `bpbench export --what segments`."""

    x: NDArray[np.float32]
    """(n, length, signals); by default 5 s of each input at 125 Hz, scaled to −1..1."""
    y: NDArray[np.float32]
    """(n, 3): SBP, DBP and MAP in mmHg. NaN in the test part, unless asked for."""
    window_id: NDArray[np.str_]
    subject: NDArray[np.str_]
    rr_s: NDArray[np.float32]
    hr: NDArray[np.float32]
    pat_s: NDArray[np.float32]
    _: KW_ONLY
    age_years: NDArray[np.float32] = field(default_factory=_nothing)
    sex: NDArray[np.float32] = field(default_factory=_nothing)
    """0 for female and 1 for male."""
    bmi: NDArray[np.float32] = field(default_factory=_nothing)
    """Each of these three is NaN where the data does not give it."""

    def __len__(self) -> int:
        return len(self.x)


@dataclass(frozen=True)
class PairedArrays(Arrays):
    """With a calibration of the same person for each segment: its pressure, and its inputs."""

    calibration_y: NDArray[np.float32]
    calibration_x: NDArray[np.float32]
    calibration_rr_s: NDArray[np.float32]
    calibration_hr: NDArray[np.float32]
    calibration_pat_s: NDArray[np.float32]
    since_calibration_s: NDArray[np.float32]


def _warn_if_odd(predicted: ArrayLike) -> None:
    if odd := pressure_problem(predicted, "_pred"):
        warnings.warn(" ".join(odd), stacklevel=3)


def _free_name(name: str, registry_files: Iterable[PathLike]) -> str:
    if name in {entry.name for entry in load_registry(map(Path, registry_files)).entries}:
        raise UsageError(
            f"'{name}' is already the name of a model in the registry, and your model would "
            "replace its row.",
            "Choose another name=.",
        )
    return name


class Split:
    """A dataset's windows, divided into training, validation and test. `Dataset.split` gives one.

    It is the same split that the commands make from the same settings.
    """

    def __init__(self, split: splits.Split, experiment: Experiment) -> None:
        self._split, self._experiment = split, experiment

    def __repr__(self) -> str:
        return f"<bpbench.Split {self.fingerprint}: {self._split.settings.protocol}>"

    @property
    def fingerprint(self) -> str:
        """An identity that is the same wherever the same data is split in the same way."""
        return self._split.fingerprint

    @keyword_spelling()
    def batches(
        self,
        part: PartName,
        *,
        model: str | None = None,
        fold: int = 0,
        test_labels: bool = False,
        paired: bool = False,
    ) -> Iterator[Arrays]:
        """Yield the segments of one part in order, a few hundred at a time.

        `model` cuts and scales them as that model's input. `fold` counts from 0. The labels of the
        test part are NaN unless `test_labels` is set. `paired` adds a calibration of the same
        person to each segment, as does a `model` that takes one.
        """
        check_choice("part", part, [PART_NAMES[each] for each in SEGMENT_PARTS])
        self._split.settings.check_fold(fold)
        dataset = self._split.dataset
        spec = (
            load_registry().input_of(model, dataset)
            if model
            else with_inputs_of(dataset, InputSpec())
        )
        segments = (model and load_registry().get(model).paired) or int(paired)
        pieces = segment_table(self._split, fold, spec, test_labels, [Part[part.upper()]], segments)
        kind = PairedArrays if segments else Arrays
        return (kind(**{each.name: piece[each.name] for each in fields(kind)}) for piece in pieces)

    @keyword_spelling()
    def arrays(
        self,
        part: PartName,
        *,
        model: str | None = None,
        fold: int = 0,
        test_labels: bool = False,
        paired: bool = False,
    ) -> Arrays:
        """Return all the segments of one part in memory. The arguments are those of `batches`."""
        pieces = list(
            self.batches(part, model=model, fold=fold, test_labels=test_labels, paired=paired)
        )
        if not pieces:
            raise UsageError(
                f"the {part} set of this {self._split.settings.protocol} split has no segment."
            )
        names = vars(pieces[0])
        columns = {name: np.concatenate([vars(each)[name] for each in pieces]) for name in names}
        return type(pieces[0])(**columns)

    @keyword_spelling()
    def evaluate(
        self,
        *models: str | object,
        budget: Literal["quick", "standard", "paper"] = _STANDARD,
        registry: PathLike | None = None,
        jobs: int | None = None,
        name: str | None = None,
        features: Callable[[Inputs], ArrayLike] | None = None,
        input: Mapping[str, Any] | None = None,
        on: Literal["test", "validation"] = "test",
        train_subjects: int | Iterable[int] | None = None,
    ) -> list[dict[str, Any]]:
        """Train and test the models, and return their rows beside the baselines' rows.

        A model that has a stored run is not trained again. If the split is a suite's, then the
        suite's models, budget and training seeds are the defaults. `registry` is a file of your
        own models, and `jobs` is the number of cores to use. While you are choosing a model, give
        `on="validation"`, which never runs it on the test part. `train_subjects` trains it on each
        of these numbers of subjects.

        Each model is a name, except that one may be a scikit-learn estimator or any object with
        `fit` and `predict`. A copy of it is trained. `name` labels its row, and defaults to its
        class's name. `features` and `input` are as in a registry entry, and the default input is
        5 s of each of the dataset's signals.

        >>> rows = split.evaluate(Ridge(), name="ridge", features=lambda inputs: inputs.hr_bpm)
        """
        names = [model for model in models if isinstance(model, str)]
        objects = [model for model in models if not isinstance(model, str)]
        if len(objects) > 1:
            raise UsageError(f"{len(objects)} model objects were given.", "Evaluate one at a time.")
        if not objects and (name, features, input) != (None, None, None):
            raise UsageError(
                "name=, features= and input= describe a model object, and none was given.",
                "Pass the object as the first argument, or leave them out.",
            )
        files = [registry] if registry else list(self._experiment.training.registry)
        dataset = self._split.dataset
        with ExitStack() as stack:
            for model in objects:
                names.append(_free_name(type(model).__name__ if name is None else name, files))
                spec = {
                    "signals": with_inputs_of(dataset, InputSpec()).signals,
                    **dict(input or {}),
                }
                files.append(stack.enter_context(registry_of(model, names[-1], features, spec)))
            given = _given(models=names, budget=budget, registry=files)
            given |= _given(on=on, train_subjects=train_subjects)
            done = runner.evaluate(override(self._experiment, given), dataset, _execution(jobs))
        return _rows(dataset.workspace, done)

    def board(self) -> list[dict[str, Any]]:
        """Return every row of this split, as `bpbench leaderboard --json` gives them."""
        workspace = self._split.dataset.workspace
        runs = [run for run in list_runs(workspace) if run.split == self.fingerprint]
        return board_rows(build_boards(workspace, runs))

    @keyword_spelling()
    def score(self, window_id: Iterable[str], predicted: ArrayLike, *, name: str) -> dict[str, Any]:
        """Add your own predictions to this split's board as `name`, and return their row.

        `predicted` has one row for each test window in `window_id`: SBP and DBP in mmHg. The board
        derives MAP from them. A window with no prediction gets the training mean, or under the
        `calibrated` protocol the calibration's reading.
        """
        runs = join_board(self._split, name, list(map(str, window_id)), predicted)
        _warn_if_odd(predicted)
        return joined_row(build_boards(self._split.dataset.workspace, runs), name)


class Dataset:
    """The labelled 5 s windows of a database. `curate` and `open_dataset` give one."""

    def __init__(self, dataset: datasets.Dataset) -> None:
        self._dataset = dataset

    def __repr__(self) -> str:
        return f"<bpbench.Dataset {self.name}: {self.fingerprint}>"

    @property
    def name(self) -> str:
        """Its name in the workspace."""
        return self._dataset.name

    @property
    def fingerprint(self) -> str:
        """An identity that is the same wherever the same records are curated in the same way."""
        return self._dataset.fingerprint

    @property
    def subjects(self) -> tuple[str, ...]:
        """The sorted ids of the subjects who have a kept window."""
        return self._dataset.subjects

    @property
    def simulated(self) -> bool:
        """Whether any of its records is simulated."""
        return self._dataset.simulated

    @keyword_spelling()
    def split(
        self,
        protocol: Literal["subject", "calibrated", "temporal", "random"] = _SUBJECT,
        *,
        seed: int = SplitSettings.seed,
        folds: int = SplitSettings.folds,
        calibration_s: float = CalibrationPlan.calibration_s,
        test_dataset: str | None = None,
        cuff_error: float = CalibrationPlan.cuff_error,
        calibration_gap_s: float = CalibrationPlan.calibration_gap_s,
        recalibrate_min: float = CalibrationPlan.recalibrate_min,
        suite: PathLike | None = None,
    ) -> Split:
        """Divide the dataset as `bpbench split` does with the flags of the same names.

        The four calibration settings need the `calibrated` protocol. `cuff_error` is in mmHg.
        A `suite`, by its name or its file, sets everything but the protocol, and the default
        protocol is then the suite's first.
        """
        numbers = {
            "seed": int(seed),
            "folds": int(folds),
            "calibration_s": calibration_s,
            "cuff_error": cuff_error,
            "calibration_gap_s": calibration_gap_s,
            "recalibrate_min": recalibrate_min,
        }
        defaults = vars(SplitSettings()) | vars(CalibrationPlan())
        changed = {name: value for name, value in numbers.items() if value != defaults[name]}
        given = _given(protocol=protocol, test_dataset=test_dataset, suite=suite, **changed)
        experiment = build_experiment(given, stored_in=self._dataset.workspace)
        return Split(only_split(experiment, self._dataset), experiment)


def _workspace(given: PathLike | None) -> Workspace:
    root = Path(given or os.environ.get("BPBENCH_WORKSPACE") or "bpbench-work")
    return Workspace(root.expanduser().absolute())


def _execution(jobs: int | None, slurm: Mapping[str, Any] | None = None) -> Execution:
    cores = max(jobs or allowed_cores(), 1)
    if slurm is None:
        return Execution(cores)
    from bpbench.execution.slurm.settings import slurm_settings

    values = dict(slurm)
    profile, detach = values.pop("profile", None), values.pop("detach", False)
    return Execution(cores, slurm=slurm_settings(profile and Path(profile), values, detach))


def _rows(workspace: Workspace, done: Evaluated) -> list[dict[str, Any]]:
    raise_failures("evaluate", done.outcome)
    return board_rows(build_boards(workspace, done.runs, among=list_runs(workspace)))


@keyword_spelling()
def run(
    source: PathLike | None = None,
    *,
    suite: PathLike | None = None,
    db: str | None = None,
    name: str | None = None,
    recipe: PathLike | None = None,
    inputs: str | Iterable[str] | None = None,
    labels: PathLike | None = None,
    label_span_s: float | None = None,
    sbp: Bounds | None = None,
    dbp: Bounds | None = None,
    pp: Bounds | None = None,
    fs: float | None = None,
    signals: str | None = None,
    subjects_from: PathLike | None = None,
    records: PathLike | Iterable[str] | None = None,
    subjects: int | None = None,
    max_hours: float | None = None,
    everything: bool = False,
    mirror: str | None = None,
    connections: int | None = None,
    timeout: float | None = None,
    protocol: str | None = None,
    seed: int | Iterable[int] | None = None,
    folds: int | None = None,
    calibration: str | None = None,
    calibration_s: float | None = None,
    cuff_error: float | None = None,
    calibration_gap_s: float | None = None,
    recalibrate_min: float | None = None,
    test_dataset: str | None = None,
    split: PathLike | None = None,
    models: str | Iterable[str] | None = None,
    registry: PathLike | Iterable[PathLike] | None = None,
    budget: str | None = None,
    train_seeds: int | Iterable[int] | None = None,
    max_minutes: float | None = None,
    threads: int | None = None,
    train_subjects: int | Iterable[int] | None = None,
    on: str | None = None,
    workspace: PathLike | None = None,
    jobs: int | None = None,
    slurm: Mapping[str, Any] | None = None,
) -> list[dict[str, Any]]:
    """Download or read a database, curate it, evaluate models, and return the board's rows.

    This does what `bpbench run` does, and the rows are those of its `--json`. Each keyword is the
    flag of the same name, with the same default. The exceptions are `source` for `--from`,
    `models` for `--model`, `train_seeds` for `--train-seed`, and `everything` for `--all`.
    With no `source`, the database is downloaded.

    `sbp`, `dbp` and `pp` are (low, high) in mmHg. `records` is a file of names, or the names.
    `slurm` submits the work to a cluster. It takes the keys of a SLURM profile, and `profile`
    and `detach`. While detached jobs are still running, the result is empty or partial.

    Finished work is reused. If a model fails, the others are stored and `BpbenchError` is raised.

    >>> rows = bpbench.run("my-recordings", models=["bpbench2026"], budget="quick")
    >>> {row["model"]: row["sbp"]["subject_mae"] for row in rows}
    """
    given = _given(**locals())
    place = _workspace(given.pop("workspace", None))
    execution = _execution(given.pop("jobs", None), given.pop("slurm", None))
    done = runner.run(place, build_experiment(given, every_protocol=True), execution)
    return _rows(place, done) if done else []


@keyword_spelling()
def curate(
    source: PathLike,
    *,
    db: str = "local",
    recipe: PathLike = "standard",
    name: str | None = None,
    inputs: str | Iterable[str] | None = None,
    labels: PathLike | None = None,
    label_span_s: float | None = None,
    fs: float | None = None,
    signals: str | None = None,
    subjects_from: PathLike | None = None,
    workspace: PathLike | None = None,
    jobs: int | None = None,
) -> Dataset:
    """Find and label the usable 5 s windows of a folder, a ZIP or one file, and store a dataset.

    This does what `bpbench curate --from` does with the flags of the same names. `fs` is the
    sampling rate in Hz, for files that do not give one. `inputs="ppg"` takes the PPG alone, and
    `labels` is a table of cuff readings. Finished work is reused.
    """
    reading = _given(fs=fs, signals=signals, subjects_from=subjects_from)
    reading |= _given(inputs=inputs, labels=labels, label_span_s=label_span_s)
    experiment = build_experiment(
        _given(db=db, recipe=recipe, name=name, **reading) | {"source": source}
    )
    dataset = runner.curate_and_log(_workspace(workspace), experiment, _execution(jobs))
    assert dataset
    return Dataset(dataset)


@keyword_spelling()
def open_dataset(name: str | None = None, *, workspace: PathLike | None = None) -> Dataset:
    """Open a stored dataset by its name, or the workspace's only one.

    As for the commands, the default workspace is `BPBENCH_WORKSPACE`, or else `./bpbench-work`.
    """
    return Dataset(datasets.open_dataset(_workspace(workspace), name))


def score(reference: ArrayLike, predicted: ArrayLike, subject: ArrayLike) -> dict[str, Any]:
    """Compute the errors, grades and standards' verdicts of any predictions, with no workspace.

    `reference` and `predicted` are (n, 2) or (n, 3): SBP, DBP and optionally MAP, in mmHg.
    `subject` says whose each row is.

    >>> score([[120, 80], [140, 90]], [[122, 80], [136, 91]], ["a", "b"])["sbp"]["mae"]
    3.0
    """
    scores = score_arrays(reference, predicted, subject)
    _warn_if_odd(predicted)
    return scores.content()
