"""What a row of a board predicted for one window, or why it has no prediction there."""

from dataclasses import dataclass, replace
from typing import Final

import numpy as np

from bpbench.arrays import Indices, Samples
from bpbench.leaderboard.board import Row
from bpbench.splitting.assignment import PART_NAMES, Part
from bpbench.splitting.protocols import split_settings
from bpbench.splitting.split_file import setting_keys
from bpbench.splitting.splits import Split
from bpbench.storage.datasets import Dataset
from bpbench.storage.runs import RunInfo, read_predictions
from bpbench.storage.windows import key_record, locate

_MOST_TELLING_FIRST: Final = ("calibration", "gap", "test", "train", "validation", "unused")
"""With folds a window has several parts. That of the fold which scores its subject is reported."""


@dataclass(frozen=True)
class WindowPrediction:
    model: str
    part: str | None
    """None for a window that curation dropped."""
    run: RunInfo | None = None
    """The run that scored the window. If none did, there are no pressures either."""
    predicted: Samples | None = None
    reference: Samples | None = None
    """SBP, DBP and MAP as the board scores them."""
    answered: bool = False
    calibration: Samples | None = None
    """The reading at the subject's latest calibration, under the `calibrated` protocol."""
    since_calibration_s: float | None = None


def _split_of(run: RunInfo, tested: Dataset) -> Split:
    """Rebuild the side of a run's split that it was tested on."""
    stored = setting_keys(run.split_settings)
    settings = split_settings(**stored, test_dataset=run.test_dataset and tested.name)
    split = Split(tested, settings, tested if run.test_dataset else None, train_subjects=run.subset)
    return split.on_validation() if run.on == "validation" else split


def _part(split: Split, fold: int, kept: Indices, at: int) -> str:
    """Name the part of one of a shard's `kept` windows."""
    part = split.testing(fold).parts(kept)[at]
    if split.validates and part in (Part.TEST, Part.UNUSED):
        # Such a split scores the validation part as if it were the test part.
        part = split.training(fold).parts(kept)[at]
    return PART_NAMES[part]


def window_prediction(tested: Dataset, row: Row, key: int) -> WindowPrediction:
    """Look up the window `key` of the dataset that the row was tested on, in its first training."""
    wanted = np.array([key], np.int64)
    kept = tested.shard_windows(int(tested.shard_of(key_record(wanted))[0])).key
    (at,), (is_kept,) = locate(kept, wanted)
    if not is_kept:
        return WindowPrediction(row.label, None)
    split, parts = _split_of(row.run, tested), []
    for run in row.replicates[0]:
        parts.append(_part(split, run.fold, kept, at))
        stored = read_predictions(tested.workspace, run.stored_as)
        rows, (is_scored,) = locate(stored.key, split.testing(run.fold).timeline.scored_key(wanted))
        if not is_scored:
            continue
        one = stored.take(rows).with_derived_map()
        pressures = one.predicted[0], one.reference[0]
        scored = WindowPrediction(row.label, parts[-1], run, *pressures, bool(one.answered[0]))
        # A run of format 1 has no `reading`, because its calibrations were exact.
        reading = one.at_calibration if one.reading is None else one.reading
        if reading is None:
            return scored
        since_s = float(one.since_calibration_s[0])
        return replace(scored, calibration=reading[0], since_calibration_s=since_s)
    return WindowPrediction(row.label, min(parts, key=_MOST_TELLING_FIRST.index))
