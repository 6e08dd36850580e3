"""The predictions of a split's folds, joined as if one model had made them all."""

from collections.abc import Iterable, Sequence
from dataclasses import fields, replace

import numpy as np

from bpbench.storage.runs import Predictions, RunInfo, read_predictions
from bpbench.storage.workspace import Workspace


def pool(folds: Sequence[Predictions]) -> Predictions:
    """A subject who is tested in several folds, as under `random`, stays one subject."""
    if len(folds) == 1:
        return folds[0]
    subjects = tuple(sorted({name for fold in folds for name in fold.subjects}))
    number = {name: index for index, name in enumerate(subjects)}
    folds = [
        replace(fold, subject=np.array([number[s] for s in fold.subjects], np.int32)[fold.subject])
        for fold in folds
    ]
    order = np.argsort(np.concatenate([fold.key for fold in folds]), kind="stable")
    names = [column.name for column in fields(Predictions) if column.name != "subjects"]
    columns = {name: np.concatenate([getattr(f, name) for f in folds])[order] for name in names}
    return Predictions(subjects, **columns)


def pooled_predictions(workspace: Workspace, runs: Sequence[RunInfo]) -> Predictions:
    return pool([read_predictions(workspace, run.fingerprint) for run in runs])


def subjects_tested(workspace: Workspace, runs: Iterable[RunInfo]) -> set[str]:
    one_each = {(run.split, run.fold): run.fingerprint for run in runs}
    return {name for run in one_each.values() for name in read_predictions(workspace, run).subjects}
