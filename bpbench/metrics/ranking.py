"""Paired comparisons of models that were scored on the same windows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from bpbench.metrics.intervals import ALPHA, Interval, mean_interval, training_standard_error
from bpbench.metrics.readings import EDGE_MMHG, FEWEST_SUBJECTS, Values


@dataclass(frozen=True)
class Contender:
    subject_maes: Values
    """(trainings, subjects), for one pressure."""
    is_stochastic: bool = False
    """Another seed would train another model."""


@dataclass(frozen=True)
class Difference:
    """One model's mean of subjects' MAEs less another's: below zero is better."""

    mae: float
    ci: Interval
    verdict: str
    """`better`, `worse`, or `tied` when the interval holds zero or there is none."""


def training_errors(model: Contender, other: Contender) -> list[tuple[float, int]]:
    """Return the standard error due to the training seed, with its degrees of freedom.

    A model that was trained once is assumed to vary as much as the other model's trainings do.
    """
    if len(model.subject_maes) > 1 or not model.is_stochastic:
        return training_standard_error(model.subject_maes)
    return [
        (error * math.sqrt(n + 1), n) for error, n in training_standard_error(other.subject_maes)
    ]


def compare(model: Contender, other: Contender, alpha: float = ALPHA) -> Difference:
    differences = model.subject_maes.mean(axis=0) - other.subject_maes.mean(axis=0)
    low = high = math.nan
    if len(differences) >= FEWEST_SUBJECTS:
        low, high = mean_interval(
            differences, training_errors(model, other) + training_errors(other, model), alpha
        )
    verdict = "worse" if low > EDGE_MMHG else "better" if high < -EDGE_MMHG else "tied"
    return Difference(float(differences.mean()), (low, high), verdict)


def rank(model: Contender, everyone: Sequence[Contender]) -> int:
    """One more than the number that are better, so it depends on no model that is not."""
    return 1 + sum(compare(other, model).verdict == "better" for other in everyone)


def corrected_verdicts(models: Sequence[Contender], other: Contender) -> list[str]:
    """Compare each model with `other`, with the family-wise error rate held at 5 % (Holm 1979)."""
    verdicts = ["tied"] * len(models)
    while tied := [at for at, verdict in enumerate(verdicts) if verdict == "tied"]:
        for at in tied:
            verdicts[at] = compare(models[at], other, ALPHA / len(tied)).verdict
        if verdicts.count("tied") == len(tied):
            break
    return verdicts
