"""Limits of agreement for repeated measures (Bland and Altman 2007)."""

import math
from dataclasses import dataclass

import numpy as np

from bpbench.metrics.readings import Readings, ratio


@dataclass(frozen=True)
class Agreement:
    sd: float
    """Of one error, from the variance between subjects and the variance within them."""
    icc: float
    """The share of that variance which lies between subjects."""
    limits: tuple[float, float]


def agreement(readings: Readings) -> Agreement:
    """A one-way analysis of variance of the error on the subject."""
    error, counts = readings.error, readings.counts.astype(np.float64)
    windows, subjects, mean = len(error), len(counts), float(error.mean())
    means = readings.subject_means(error)
    residual = error - np.repeat(means, readings.counts)
    within = float(residual @ residual) / max(windows - subjects, 1)
    between = 0.0
    if subjects > 1:
        mean_square = counts @ (means - mean) ** 2 / (subjects - 1)
        per_subject = (windows**2 - counts @ counts) / ((subjects - 1) * windows)
        between = max(float((mean_square - within) / per_subject), 0.0)
    sd = math.sqrt(between + within) if windows > 1 else math.nan
    return Agreement(sd, ratio(between, between + within), (mean - 1.96 * sd, mean + 1.96 * sd))
