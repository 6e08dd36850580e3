"""Scores of errors that a test chooses."""

import numpy as np

from bpbench.exchange.score_columns import read_predictions_file, split_models, with_reference
from bpbench.exchange.score_file import score_models
from bpbench.metrics.scores import score_arrays


def score_errors(errors, subject=None, sbp=120.0, **options):
    """The same errors for every pressure. By default, each is from its own subject."""
    errors = np.asarray(errors, float)
    reference = np.broadcast_to(sbp, errors.shape)[:, None] * [1, 0.625, 0.75]
    subject = np.arange(len(errors)) if subject is None else subject
    return score_arrays(reference, reference + errors[:, None], subject, **options)


def with_moments(mean, sd, count):
    pattern = np.resize([1.0, -1.0], count)
    return mean + sd * (pattern - pattern.mean()) / pattern.std(ddof=1)


def score_file(path):
    """The scores of a table that holds one model's predictions and their references."""
    (scores,) = score_models(split_models(with_reference(read_predictions_file(path)))).values()
    return scores
