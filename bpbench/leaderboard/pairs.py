"""Two rows of one board, compared by the test that gives the board its ranks."""

from dataclasses import dataclass

from bpbench.leaderboard.board import Board, Row
from bpbench.metrics.power import subjects_needed
from bpbench.metrics.ranking import Difference, compare
from bpbench.metrics.readings import Values


@dataclass(frozen=True)
class Pair:
    board: Board
    a: Row
    b: Row

    def subject_maes(self, target: str) -> list[Values]:
        """A's and B's MAE for each subject, as the mean over the row's trainings."""
        return [row.scores.subject_maes[target].mean(axis=0) for row in (self.a, self.b)]

    def difference(self, target: str) -> Difference:
        """A's subject MAE less B's."""
        return compare(self.a.contender(target), self.b.contender(target))

    def subjects_needed(self, target: str) -> int | None:
        """None unless the rows are tied, and some number of subjects is enough."""
        if self.difference(target).verdict != "tied":
            return None
        return subjects_needed(self.a.contender(target), self.b.contender(target))
