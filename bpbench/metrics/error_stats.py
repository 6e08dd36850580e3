"""The error statistics of one pressure."""

import math
from dataclasses import dataclass

import numpy as np

from bpbench.metrics.grades import aami_grade, bhs_grade, ieee_grade
from bpbench.metrics.intervals import Interval, interval, mean_interval, resampled_means
from bpbench.metrics.readings import EDGE_MMHG, Readings, Values, percent, ratio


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


@dataclass(frozen=True)
class WeightedStats:
    """What grades and standards judge: the errors, with each subject weighted equally."""

    mae: float
    md: float
    sd: float
    within: tuple[float, float, float]
    """Per cent within 5, 10 and 15 mmHg."""
    subject_md_sd: float
    repeated_sd: float
    icc: float


def weigh(readings: Readings) -> WeightedStats:
    """With equal numbers of readings, these are the figures of `ErrorStats`."""
    error, size, subjects = readings.error, np.abs(readings.error), len(readings.first)
    means, each = readings.subject_means(error), readings.usual_count
    spread = float(means.var())
    inside = readings.equal_mean((error - np.repeat(means, readings.counts)) ** 2)
    of_means = spread * ratio(subjects, subjects - 1)
    within = ratio(inside * each, each - 1) if each > 1 else 0.0
    between = max(of_means - within / each, 0.0) if subjects > 1 else 0.0
    cp5, cp10, cp15 = (readings.equal_percent(size <= limit + EDGE_MMHG) for limit in (5, 10, 15))
    return WeightedStats(
        mae=float(readings.subject_maes.mean()),
        md=float(means.mean()),
        sd=math.sqrt((spread + inside) * ratio(subjects * each, subjects * each - 1)),
        within=(cp5, cp10, cp15),
        subject_md_sd=math.sqrt(of_means),
        repeated_sd=math.sqrt(between + within) if len(error) > 1 else math.nan,
        icc=ratio(between, between + within),
    )


@dataclass(frozen=True)
class ErrorStats:
    """In mmHg or per cent; NaN where undefined. docs/leaderboard.md defines each."""

    subject_mae: float
    """First, because it is the figure that boards show and rank by."""
    subject_mae_ci: Interval
    subject_md: float
    subject_sd: float
    mae: float
    mae_ci: Interval
    md: float
    md_ci: Interval
    sd: float
    rmse: float
    r: float
    r2: float
    r2_adjusted: float
    mape: float
    cp5: float
    cp10: float
    cp15: float
    label_sd: float
    durbin_watson: float
    subject_md_sd: float
    repeated_sd: float
    icc: float
    limits_of_agreement: Interval
    bhs: str | None
    ieee: str | None
    aami: str | None
    """The grades are None for a model whose training was cut short."""


def _centred(values: Values) -> Values:
    """All zeros for a constant, whose rounding noise would otherwise pass for a correlation."""
    constant = np.ptp(values) <= EDGE_MMHG
    return np.zeros_like(values) if constant else values - values.mean()


def _durbin_watson(readings: Readings) -> float:
    """With the steps from one subject to the next left out, and the rest scaled up to match."""
    windows, subjects = len(readings.error), len(readings.first)
    steps = np.diff(readings.error)
    steps[readings.first[1:] - 1] = 0
    scale = ratio(windows - 1, windows - subjects)
    return scale * ratio(float(steps @ steps), float(readings.error @ readings.error))


def error_stats(readings: Readings, weighed: WeightedStats) -> ErrorStats:
    error, size = readings.error, np.abs(readings.error)
    windows, subjects = len(error), len(readings.first)
    mae, md, squares = float(size.mean()), float(error.mean()), float(error @ error)
    sd = float(error.std(ddof=1)) if windows > 1 else math.nan
    reference, predicted = _centred(readings.reference), _centred(readings.reference + error)
    spread = float(reference @ reference)
    r = ratio(float(reference @ predicted), math.sqrt(spread * float(predicted @ predicted)))
    unexplained = ratio(squares, spread)
    cp5, cp10, cp15 = (percent(size <= limit + EDGE_MMHG) for limit in (5, 10, 15))
    mae_draws, md_draws = resampled_means(
        [readings.subject_sums(size), readings.subject_sums(error)], readings.counts
    )
    offsets = readings.subject_means(error) - md
    repeated, positive = agreement(readings), readings.reference.min() > 0
    return ErrorStats(
        mae=mae,
        mae_ci=interval(mae, mae_draws, subjects, lowest=0.0),
        md=md,
        md_ci=interval(md, md_draws, subjects),
        sd=sd,
        rmse=math.sqrt(squares / windows),
        r=float(np.clip(r, -1, 1)),
        r2=1 - unexplained,
        r2_adjusted=1 - unexplained * ratio(windows - 1, windows - 2),
        mape=100 * float(np.mean(size / readings.reference)) if positive else math.nan,
        cp5=cp5,
        cp10=cp10,
        cp15=cp15,
        label_sd=math.sqrt(ratio(spread, windows - 1)),
        durbin_watson=_durbin_watson(readings),
        subject_mae=weighed.mae,
        subject_mae_ci=mean_interval(readings.subject_maes, lowest=0.0),
        subject_md=weighed.md,
        subject_sd=weighed.sd,
        subject_md_sd=math.sqrt(ratio(float(offsets @ offsets), subjects - 1)),
        repeated_sd=repeated.sd,
        icc=repeated.icc,
        limits_of_agreement=repeated.limits,
        bhs=bhs_grade(*weighed.within),
        ieee=ieee_grade(weighed.mae),
        aami=aami_grade(weighed.md, weighed.sd, subjects),
    )
