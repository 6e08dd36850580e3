"""Paired comparisons of models that were scored on the same windows."""

from collections.abc import Sequence
from dataclasses import dataclass

from bpbench.metrics.bootstrap import Interval, interval
from bpbench.metrics.readings import EDGE_MMHG
from bpbench.metrics.scores import Scores


@dataclass(frozen=True)
class Difference:
    """One model's MAE less another's: below zero is better."""

    mae: float
    ci: Interval
    verdict: str
    """`better`, `worse`, or `tied` when the interval holds zero."""


def compare(model: Scores, other: Scores, target: str) -> Difference:
    mae = model.figures[target].mae - other.figures[target].mae
    low, high = interval(mae, model.mae_draws[target] - other.mae_draws[target], model.subjects)
    verdict = "worse" if low > EDGE_MMHG else "better" if high < -EDGE_MMHG else "tied"
    return Difference(mae, (low, high), verdict)


def shared_ranks(best_first: Sequence[Scores], baseline: int = 0) -> list[int]:
    """A new rank begins at the first row whose SBP is worse than that of the rank's best row.

    Ties are not transitive, so that alone could rank a model above a baseline which it has not been
    shown to beat. A rank therefore reaches down to the place `baseline` if its best row ties there.
    """
    ranks, head = [], 0

    def is_worse(place: int) -> bool:
        return compare(best_first[place], best_first[head], "sbp").verdict == "worse"

    for place in range(len(best_first)):
        if is_worse(place) and (place > baseline or is_worse(baseline)):
            head = place
        ranks.append(head + 1)
    return ranks
