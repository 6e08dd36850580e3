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
    mae = model.stats[target].mae - other.stats[target].mae
    low, high = interval(mae, model.mae_draws[target] - other.mae_draws[target], model.subjects)
    verdict = "worse" if low > EDGE_MMHG else "better" if high < -EDGE_MMHG else "tied"
    return Difference(mae, (low, high), verdict)


def _rank_size(rows: Sequence[Scores], baseline: int) -> int:
    """How many rows share the first one's rank."""
    tied = [compare(row, rows[0], "sbp").verdict != "worse" for row in rows]
    near = rows[0].stats["sbp"].mae_ci[1]
    # A wild row ties with everything, so only a near one or the baseline may pull the rank down.
    reach = max(
        place
        for place, row in enumerate(rows)
        if tied[place] and (place in (0, baseline) or row.stats["sbp"].mae <= near)
    )
    return next((place for place in range(reach, len(rows)) if not tied[place]), len(rows))


def shared_ranks(best_first: Sequence[Scores], baseline: int = 0) -> list[int]:
    """A rank ends at a row whose SBP is worse than that of the rank's best row.

    Ties are not transitive, so such a row may lie above one that is tied. The rank then holds both,
    rather than claim a difference that was not shown. `baseline` is the best baseline's place.
    """
    ranks: list[int] = []
    while (head := len(ranks)) < len(best_first):
        ranks += [head + 1] * _rank_size(best_first[head:], baseline - head)
    return ranks
