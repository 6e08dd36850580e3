"""The Python API: open a dataset, get a split's arrays, and score predictions."""

import os
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bpbench.errors import UsageError, check_choice
from bpbench.exchange.export_tables import SEGMENT_PARTS, segment_table
from bpbench.exchange.joining import join_board, joined_row
from bpbench.exchange.score_file import oddity
from bpbench.leaderboard.board import build_boards
from bpbench.metrics.scores import score_arrays
from bpbench.models.registry import load_registry
from bpbench.segmentation.spec import InputSpec
from bpbench.splitting import splits
from bpbench.splitting.assignment import PART_NAMES, Part
from bpbench.splitting.protocols import SplitSettings
from bpbench.storage import datasets
from bpbench.storage.workspace import Workspace
from bpbench.suites.suite import load_suite

PartName = Literal["train", "validation", "calibration", "test"]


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
    calibration_y: NDArray[np.float32] | None = None
    """A known pressure of the same person. This and the rest are None unless they are `paired`."""
    calibration_x: NDArray[np.float32] | None = None
    calibration_rr_s: NDArray[np.float32] | None = None
    calibration_hr: NDArray[np.float32] | None = None
    calibration_pat_s: NDArray[np.float32] | None = None
    since_calibration_s: NDArray[np.float32] | None = None

    def __len__(self) -> int:
        return len(self.x)


def _warn_if_odd(predicted: ArrayLike) -> None:
    if odd := oddity(predicted, "_pred"):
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
        names = {field.name for field in fields(Arrays)}
        return (Arrays(**{name: piece[name] for name in names & {*piece}}) for piece in pieces)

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
        return Arrays(*(np.concatenate(each) for each in columns if each[0] is not None))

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
        suite: str | os.PathLike[str] | None = None,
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


def open_dataset(
    name: str | None = None, *, workspace: str | os.PathLike[str] | None = None
) -> Dataset:
    """Open a dataset by name, or the only one. The workspace's default is the commands'."""
    root = Path(workspace or os.environ.get("BPBENCH_WORKSPACE") or "bpbench-work")
    return Dataset(datasets.open_dataset(Workspace(root.expanduser().absolute()), name))


def score(reference: ArrayLike, predicted: ArrayLike, subject: ArrayLike) -> dict[str, Any]:
    """Grade any predictions: (n, 2) or (n, 3) pressures in mmHg, and each row's subject."""
    scores = score_arrays(reference, predicted, subject)
    _warn_if_odd(predicted)
    return scores.content()
