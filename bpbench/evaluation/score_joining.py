"""Putting outside predictions on a board, beside its baselines."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from bpbench.evaluation.board import Board
from bpbench.evaluation.board_rows import board_rows
from bpbench.evaluation.external import store_external_run
from bpbench.evaluation.split_settings import SplitSettings
from bpbench.evaluation.stage import baseline_runs
from bpbench.storage.datasets import Dataset
from bpbench.storage.runs import RunInfo, list_runs


def join_board(
    dataset: Dataset,
    settings: SplitSettings,
    name: str,
    window_ids: Sequence[str],
    predicted: ArrayLike,
) -> list[RunInfo]:
    """Store the predictions and any baselines that the split lacks. Return all its runs."""
    split = store_external_run(dataset, settings, name, window_ids, predicted).split
    baseline_runs(dataset, settings)
    return [run for run in list_runs(dataset.workspace) if run.split == split]


def joined_row(boards: Sequence[Board], name: str) -> dict[str, Any]:
    """Outside predictions stand on each budget's board. This is their row on the largest's."""
    return next(r for r in board_rows(boards) if (r["model"], r["kind"]) == (name, "external"))
