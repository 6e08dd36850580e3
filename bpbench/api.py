"""The Python API: curate or open a dataset, evaluate models on a split, and read its board."""

import os
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bpbench.errors import BpbenchError, UsageError, check_choice
from bpbench.exchange.export_tables import SEGMENT_PARTS, segment_table
from bpbench.exchange.joining import join_board, joined_row
from bpbench.exchange.score_file import pressure_problem
from bpbench.execution.cores import allowed_cores
from bpbench.execution.run import raise_failures
from bpbench.execution.tasks import Execution
from bpbench.leaderboard.board import build_boards
from bpbench.leaderboard.rows import board_rows
from bpbench.metrics.scores import score_arrays
from bpbench.models.protocol import BUDGETS
from bpbench.models.registry import load_registry
from bpbench.segmentation.spec import InputSpec
from bpbench.sources.channels import parse_signals
from bpbench.sources.databases import database
from bpbench.sources.limits import given_rate
from bpbench.splitting import splits
from bpbench.splitting.assignment import PART_NAMES, Part
from bpbench.splitting.protocols import SplitSettings
from bpbench.storage import datasets
from bpbench.storage.runs import list_runs
from bpbench.storage.workspace import Workspace
from bpbench.suites.suite import load_suite

PartName = Literal["train", "validation", "calibration", "test"]
PathLike = str | os.PathLike[str]

_KEYWORDS = (
    "db|recipe|name|fs|signals|subjects-from|workspace|jobs|protocol|seed|folds|calibration-s|"
    "test-dataset|cuff-error|calibration-gap-s|recalibrate-min|suite|budget|registry|dataset|from"
)
_RENAMED = {"dataset": "name", "from": "source"}


@contextmanager
def _in_python_words() -> Iterator[None]:
    """An error names the argument, where the command line's would name a flag."""

    def argument(found: re.Match[str]) -> str:
        if not found[1]:
            return found[0]
        return _RENAMED.get(found[1], found[1].replace("-", "_")) + "="

    try:
        yield
    except BpbenchError as error:
        flag = rf"`bpbench [^`]*`|--({_KEYWORDS})(?![\w-])(?: (?=[\dA-Z]))?"
        error.cause, error.fix = (re.sub(flag, argument, t) for t in (error.cause, error.fix))
        raise


@dataclass(frozen=True)
class Arrays:
    """Segments, one to a row. The names are those of `bpbench export --what segments`."""

    x: NDArray[np.float32]
    """(n, length, signals); by default 5 s of ECG and PPG at 125 Hz, each scaled to −1..1."""
    y: NDArray[np.float32]
    """(n, 3): SBP, DBP and MAP in mmHg. NaN in the test part, unless asked for."""
    window_id: NDArray[np.str_]
    subject: NDArray[np.str_]
    rr_s: NDArray[np.float32]
    hr: NDArray[np.float32]
    pat_s: NDArray[np.float32]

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


class Split:
    """The same split that the commands make from the same flags. `Dataset.split` gives one."""

    def __init__(self, split: splits.Split) -> None:
        self._split = split

    def __repr__(self) -> str:
        return f"<bpbench.Split {self.fingerprint}: {self._split.settings.protocol}>"

    @property
    def fingerprint(self) -> str:
        return self._split.fingerprint

    def batches(
        self,
        part: PartName,
        *,
        model: str | None = None,
        fold: int = 0,
        test_labels: bool = False,
        paired: bool = False,
    ) -> Iterator[Arrays]:
        """A part's segments in order, a few hundred at a time. `model` chooses that one's input.

        `paired` adds a calibration to each, as does a `model` that takes one.
        """
        check_choice("part", part, [PART_NAMES[each] for each in SEGMENT_PARTS])
        self._split.settings.check_fold(fold)
        spec = InputSpec() if model is None else load_registry().input_of(model)
        segments = (model and load_registry().get(model).paired) or int(paired)
        pieces = segment_table(self._split, fold, spec, test_labels, [Part[part.upper()]], segments)
        kind = PairedArrays if segments else Arrays
        return (kind(*(piece[field.name] for field in fields(kind))) for piece in pieces)

    @_in_python_words()
    def arrays(
        self,
        part: PartName,
        *,
        model: str | None = None,
        fold: int = 0,
        test_labels: bool = False,
        paired: bool = False,
    ) -> Arrays:
        """All that `batches` gives, in memory."""
        pieces = list(
            self.batches(part, model=model, fold=fold, test_labels=test_labels, paired=paired)
        )
        if not pieces:
            raise UsageError(
                f"the {part} part of this {self._split.settings.protocol} split has no segment."
            )
        columns = zip(*(vars(piece).values() for piece in pieces), strict=True)
        return type(pieces[0])(*map(np.concatenate, columns))

    @_in_python_words()
    def evaluate(
        self,
        *models: str,
        budget: Literal["quick", "standard", "paper"] = "standard",
        registry: PathLike | None = None,
        jobs: int | None = None,
    ) -> list[dict[str, Any]]:
        """Train the models that have no run yet, and return their rows and the baselines'."""
        from bpbench.evaluation.jobs import TrainingOptions
        from bpbench.evaluation.stage import evaluate, models_to_evaluate

        check_choice("budget", budget, BUDGETS)
        known = load_registry([Path(registry)] if registry else ())
        entries = models_to_evaluate(known, models, self._split.settings.protocol)
        done = evaluate([self._split], entries, TrainingOptions(budget), _execution(jobs))
        raise_failures("evaluate", done.outcome)
        return board_rows(build_boards(self._split.dataset.workspace, done.runs))

    def board(self) -> list[dict[str, Any]]:
        """Every row that this split has, as `bpbench leaderboard --json` gives them."""
        workspace = self._split.dataset.workspace
        runs = [run for run in list_runs(workspace) if run.split == self.fingerprint]
        return board_rows(build_boards(workspace, runs))

    @_in_python_words()
    def score(self, window_id: Iterable[str], predicted: ArrayLike, *, name: str) -> dict[str, Any]:
        """Join this split's board as `name`, and return the row.

        `predicted` has one row per test window: SBP and DBP. The board derives MAP from them.
        """
        dataset, ids = self._split.dataset, list(map(str, window_id))
        runs = join_board(dataset, self._split.settings, name, ids, predicted)
        _warn_if_odd(predicted)
        return joined_row(build_boards(dataset.workspace, runs), name)


class Dataset:
    """A curated dataset. `open_dataset` gives one."""

    def __init__(self, dataset: datasets.Dataset) -> None:
        self._dataset = dataset

    def __repr__(self) -> str:
        return f"<bpbench.Dataset {self.name}: {self.fingerprint}>"

    @property
    def name(self) -> str:
        return self._dataset.name

    @property
    def fingerprint(self) -> str:
        return self._dataset.fingerprint

    @property
    def subjects(self) -> tuple[str, ...]:
        return self._dataset.subjects

    @property
    def simulated(self) -> bool:
        return self._dataset.simulated

    @_in_python_words()
    def split(
        self,
        protocol: Literal["subject", "calibrated", "temporal", "random"] = "subject",
        *,
        seed: int = 0,
        folds: int = 1,
        calibration_s: float = 60.0,
        test_dataset: str | None = None,
        cuff_error: float = 0.0,
        calibration_gap_s: float = 0.0,
        recalibrate_min: float = 0.0,
        suite: PathLike | None = None,
    ) -> Split:
        """A `suite`, by its name or its file, sets everything but the protocol."""
        settings = SplitSettings(
            protocol,
            int(seed),
            int(folds),
            calibration_s,
            test_dataset,
            cuff_error=cuff_error,
            calibration_gap_s=calibration_gap_s,
            recalibrate_min=recalibrate_min,
        )
        if suite is not None:
            if settings != SplitSettings(protocol):
                raise UsageError("a suite sets its own split.", "Give only the protocol with it.")
            settings = load_suite(os.fspath(suite)).settings_for(self._dataset, protocol)
        return Split(splits.make_split(self._dataset, settings))


def _workspace(given: PathLike | None) -> Workspace:
    root = Path(given or os.environ.get("BPBENCH_WORKSPACE") or "bpbench-work")
    return Workspace(root.expanduser().absolute())


def _execution(jobs: int | None) -> Execution:
    return Execution(max(jobs or allowed_cores(), 1))


@_in_python_words()
def curate(
    source: PathLike,
    *,
    db: str = "local",
    recipe: PathLike = "standard",
    name: str | None = None,
    fs: float | None = None,
    signals: str | None = None,
    subjects_from: PathLike | None = None,
    workspace: PathLike | None = None,
    jobs: int | None = None,
) -> Dataset:
    """Curate a folder, a ZIP or one file, as `bpbench curate --from` does with the same flags."""
    from bpbench.curation import stage
    from bpbench.curation.recipe import load_recipe

    place, rules = _workspace(workspace), load_recipe(os.fspath(recipe))
    who = None if subjects_from is None else os.fspath(subjects_from)
    reading = stage.SourceSettings(given_rate(fs and float(fs)), parse_signals(signals), who)
    name = stage.dataset_name(place, name, database(db).name, rules)
    request = stage.CurationRequest(name, db, Path(source), rules, reading)
    dataset = stage.curate_and_log(place, request, _execution(jobs))
    assert dataset
    return Dataset(dataset)


@_in_python_words()
def open_dataset(name: str | None = None, *, workspace: PathLike | None = None) -> Dataset:
    """Open a dataset by name, or the only one. The workspace's default is the commands'."""
    return Dataset(datasets.open_dataset(_workspace(workspace), name))


def score(reference: ArrayLike, predicted: ArrayLike, subject: ArrayLike) -> dict[str, Any]:
    """Grade any predictions: (n, 2) or (n, 3) pressures in mmHg, and each row's subject."""
    scores = score_arrays(reference, predicted, subject)
    _warn_if_odd(predicted)
    return scores.content()
