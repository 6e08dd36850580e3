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


def shared_ranks(best_first: Sequence[Scores]) -> list[int]:
    """A rank runs from its best row down to the last whose SBP cannot be told from that row's.

    Ties are not transitive. To stop at the first row that is worse would put a network above a
    baseline which it has not been shown to beat.
    """
    ranks: list[int] = []
    while (head := len(ranks)) < len(best_first):
        last = max(
            place
            for place in range(head, len(best_first))
            if compare(best_first[place], best_first[head], "sbp").verdict != "worse"
        )
        ranks += [head + 1] * (last + 1 - head)
    return ranks
