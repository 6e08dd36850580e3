"""Predictions made by another tool, stored as a run so that they join a board."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, Final

import numpy as np
import xxhash
from numpy.typing import ArrayLike

from bpbench.arrays import WINDOW_S, Indices, Mask, Samples, with_map
from bpbench.console import log
from bpbench.errors import UsageError, first_few
from bpbench.evaluation.inference import as_scored, unanswered, with_answers
from bpbench.evaluation.provenance import new_run, provenance
from bpbench.evaluation.stage import run_baselines
from bpbench.leaderboard.board import Board
from bpbench.leaderboard.rows import board_rows
from bpbench.spelling import setting
from bpbench.splitting.splits import Split
from bpbench.storage.damage import set_damage_aside
from bpbench.storage.datasets import Dataset
from bpbench.storage.fingerprint import fingerprint
from bpbench.storage.runs import Predictions, RunInfo, has_run, list_runs, select_runs, write_run
from bpbench.storage.windows import locate
from bpbench.text.escape import csv_text, from_csv_text

_NO_WINDOW: Final = -1
_SAME_FLAGS: Final = "Give the dataset and the split flags that you gave `bpbench export`."


def _parse_ids(dataset: Dataset, window_ids: Sequence[str]) -> Indices:
    # A name may come back as an exported CSV spelt it, or as a reader then tidied it.
    number = {
        spelt(record.record): index
        for spelt in (str.lstrip, from_csv_text, csv_text, str)
        for index, record in enumerate(dataset.records)
    }

    def key(window_id: str) -> int:
        record, _, start = window_id.rpartition("@")
        if record not in number or not start.isdecimal() or len(start) > 10:
            return _NO_WINDOW
        index, rest = divmod(int(start), WINDOW_S)
        return _NO_WINDOW if rest else number[record] << 32 | index

    return np.fromiter(map(key, window_ids), np.int64, len(window_ids))


def _named(window_ids: Sequence[str], marked: Mask) -> str:
    return first_few([f"'{name}'" for name in dict.fromkeys(compress(window_ids, marked))])


def _known_keys(dataset: Dataset, window_ids: Sequence[str]) -> Indices:
    key = _parse_ids(dataset, window_ids)
    known = np.concatenate([windows.key for windows in dataset.iter_windows()])
    unknown = ~locate(known, key)[1]
    repeated = ~unknown
    repeated[np.unique(key, return_index=True)[1]] = False
    causes, fixes = [], []
    if unknown.any():
        causes.append(f"unknown in dataset '{dataset.name}': {_named(window_ids, unknown)}")
        fixes.append("Use the ids that `bpbench export` wrote for this dataset.")
    if repeated.any():
        causes.append(f"repeated: {_named(window_ids, repeated)}")
        fixes.append("Give one row per window: average the predictions of its segments.")
    if causes:
        raise UsageError(f"some window ids are {'; and some are '.join(causes)}.", " ".join(fixes))
    return key


def _three_pressures(predicted: ArrayLike, rows: int) -> Samples:
    values = np.asarray(predicted, np.float32)
    if values.shape not in ((rows, 2), (rows, 3)):
        raise UsageError(
            f"the predictions have the shape {values.shape}, for {rows} window ids.",
            "Give one row per id, with SBP, DBP and, if you have it, MAP.",
        )
    return with_map(values[:, :2])


def match_predictions(
    split: Split, window_ids: Sequence[str], predicted: ArrayLike
) -> list[Predictions]:
    """Lay predictions on the test windows of each fold."""
    values = _three_pressures(predicted, len(window_ids))
    key = _known_keys(split.datasets[-1], window_ids)
    folds, untested = [], np.ones(len(key), bool)
    for fold in range(split.settings.folds):
        blank = unanswered(split, fold)
        if blank.reading is not None:
            # As for a registry's calibrated model, a window with no answer gets the reading.
            blank = replace(blank, predicted=blank.reading)
        rows, is_tested = locate(blank.key, key)
        answers = np.full_like(blank.predicted, np.nan)
        answers[rows[is_tested]] = values[is_tested]
        folds.append(with_answers(blank, answers))
        untested &= ~is_tested
    if untested.any():
        cause = f"some windows are not in the split's test set: {_named(window_ids, untested)}"
        # Other windows in place of test windows point to another split, and so to a leak.
        if (~untested).sum() < sum(len(fold.key) for fold in folds):
            raise UsageError(f"{cause}.", _SAME_FLAGS)
        log(f"{cause}. They are not scored.")
    if not any(fold.answered.any() for fold in folds):
        raise UsageError("no test window has a prediction.", _SAME_FLAGS)
    return [as_scored(each, split.testing(n)).with_derived_map() for n, each in enumerate(folds)]


def _check_name(name: str) -> None:
    from bpbench.models.registry import load_registry

    if not name.strip():
        raise UsageError("the model's name is empty.", f"Give one with {setting('name')}.")
    if name in {entry.name for entry in load_registry().entries}:
        raise UsageError(
            f"'{name}' is already the name of a model in the registry, and your model would "
            "replace its row.",
            f"Choose another {setting('name')}.",
        )


def join_board(
    split: Split, name: str, window_ids: Sequence[str], predicted: ArrayLike
) -> list[RunInfo]:
    """Store the predictions as one run for each fold, and run any baselines that the split lacks.

    `predicted` is (n, 2) or (n, 3) in mmHg. A NaN for SBP or DBP is no answer. A MAP is not used,
    since a board derives every row's. Return all the runs of the split.
    """
    _check_name(name)
    workspace, stored = split.dataset.workspace, []
    set_damage_aside(workspace, ("splits", "runs"))
    for fold, predictions in enumerate(match_predictions(split, window_ids, predicted)):
        answers = predictions.predicted.tobytes() + predictions.answered.tobytes()
        identity = fingerprint(split.fingerprint, fold, name, xxhash.xxh3_128_hexdigest(answers))
        if not has_run(workspace, identity):
            info = new_run(identity, name, "external", split, fold)
            write_run(workspace, replace(info, provenance=provenance("external", 1)), predictions)
        stored.append(identity)
    select_runs(workspace, stored)
    run_baselines(split)
    return [run for run in list_runs(workspace) if run.split == split.fingerprint]


def joined_row(boards: Sequence[Board], name: str) -> dict[str, Any]:
    """Outside predictions stand on each budget's board. This is their row on the largest's."""
    return next(r for r in board_rows(boards) if (r["model"], r["kind"]) == (name, "external"))
