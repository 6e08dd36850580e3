"""How many test subjects the board's paired test needs, to show a difference of a given size."""

import math
from bisect import bisect_left
from dataclasses import replace
from typing import Final

from scipy.special import stdtrit

from bpbench.metrics.intervals import ALPHA
from bpbench.metrics.ranking import Contender, training_errors
from bpbench.metrics.readings import FEWEST_SUBJECTS

POWER: Final = 0.8
DIFFERENCE_MMHG: Final = 1.0
_CANDIDATES: Final = range(FEWEST_SUBJECTS, 1_000_001)


def _with_subjects(model: Contender, subjects: int) -> Contender:
    """Rescale the spread between a model's trainings to what that many subjects would show.

    A two-way analysis of variance separates what a seed does to every subject's error, which
    stays, from what it does to each subject alone, which averages out.
    """
    maes = model.subject_maes
    trainings, tested = maes.shape
    means = maes.mean(axis=1, keepdims=True)
    if trainings < 2 or not (observed := means.var(ddof=1)):
        return model
    residuals = maes - means - maes.mean(axis=0) + maes.mean()
    individual = (residuals**2).sum() / ((trainings - 1) * (tested - 1))
    expected = max(observed - individual / tested, 0) + individual / subjects
    return replace(model, subject_maes=means * math.sqrt(expected / observed))


def subjects_needed(model: Contender, other: Contender) -> int | None:
    """Return the fewest subjects with which `compare` finds `DIFFERENCE_MMHG` with `POWER`.

    This is the usual sample size of a paired t test, with the board's term for training seeds.
    It is None if the seeds alone vary too much, or if one subject gives no spread to go by.
    """
    differences = model.subject_maes.mean(axis=0) - other.subject_maes.mean(axis=0)
    if len(differences) < 2:
        return None
    variance = float(differences.var(ddof=1))

    def is_enough(subjects: int) -> bool:
        first, second = (_with_subjects(each, subjects) for each in (model, other))
        errors = [(math.sqrt(variance / subjects), subjects - 1)]
        errors += training_errors(first, second) + training_errors(second, first)
        # The difference must clear the interval's margin even when it is drawn on the low side.
        margin, shortfall = (
            math.hypot(*(error * stdtrit(freedom, level) for error, freedom in errors))
            for level in (1 - ALPHA / 2, POWER)
        )
        return margin + shortfall <= DIFFERENCE_MMHG

    at = bisect_left(_CANDIDATES, True, key=is_enough)
    return _CANDIDATES[at] if at < len(_CANDIDATES) else None
