"""Each test subject's errors, as a table for other tools."""

from collections.abc import Iterator, Sequence

import numpy as np

from bpbench.arrays import TARGETS
from bpbench.evaluation.example_sources import Columns
from bpbench.leaderboard.board import Row
from bpbench.leaderboard.scored import pooled_predictions
from bpbench.storage.runs import SEXES, Predictions
from bpbench.storage.workspace import Workspace


def _errors(predictions: Predictions) -> Columns:
    """Return one training's figures for each subject. An SD of one value is NaN."""
    subject = predictions.subject
    counts = np.bincount(subject)

    def means(values: np.ndarray) -> np.ndarray:
        return np.bincount(subject, values) / counts

    columns = {"coverage": means(predictions.answered)}
    for at, target in enumerate(TARGETS):
        reference = predictions.reference[:, at].astype(np.float64)
        error = predictions.predicted[:, at] - reference
        squares = np.bincount(subject, (error - means(error)[subject]) ** 2)
        columns |= {
            f"{target}_mae": means(np.abs(error)),
            f"{target}_md": means(error),
            f"{target}_sd": np.sqrt(squares / np.where(counts > 1, counts - 1, np.nan)),
            f"{target}_reference": means(reference),
        }
    return columns


def _traits(predictions: Predictions) -> Columns:
    """Return each subject's age and sex, from the first of their windows that gives one."""
    count = len(predictions.subjects)
    age_years, sex = np.full(count, np.nan, np.float32), np.full(count, SEXES.index(None))
    for column, values in ((age_years, predictions.age_years), (sex, predictions.sex)):
        if values is not None:
            known = np.isfinite(values) if column is age_years else values != SEXES.index(None)
            subjects, first = np.unique(predictions.subject[known], return_index=True)
            column[subjects] = values[known][first]
    return {"age_years": age_years, "sex": np.array([each or "" for each in SEXES])[sex]}


def subject_table(workspace: Workspace, rows: Sequence[Row]) -> Iterator[Columns]:
    """Yield a line for each subject of each row, with the mean figures of the row's trainings."""
    for row in rows:
        trainings = []
        for folds in row.replicates:
            predictions = pooled_predictions(workspace, folds)
            trainings.append(_errors(predictions))
        count = len(predictions.subjects)
        yield {
            "model": np.full(count, row.label),
            "subject": np.array(predictions.subjects, str),
            "windows": np.bincount(predictions.subject),
            "trainings": np.full(count, len(trainings)),
            **{name: np.mean([each[name] for each in trainings], axis=0) for name in trainings[0]},
            **_traits(predictions),
        }
