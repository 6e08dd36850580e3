"""How much a model's error moves from seed to seed. Each has its own split and board."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean, stdev

from bpbench.arrays import TARGETS
from bpbench.leaderboard.board import Board, Row


@dataclass(frozen=True)
class SeedSpread:
    label: str
    figures: dict[str, dict[str, float]]
    """For each target, the mean and the SD of `subject_mae` and of `mae`, as in `mae_sd`."""
    cut_short: bool


@dataclass(frozen=True)
class SeedSummary:
    boards: list[Board]
    """They differ in their seed alone."""
    models: list[SeedSpread]
    """Those that stand on every one of the boards, best first."""

    @property
    def seeds(self) -> list[int]:
        return [board.sample.seed for board in self.boards]


def all_but_seed(board: Board) -> str:
    settings = sorted((board.sample.split_settings | {"seed": None, "validates": None}).items())
    data = [dataset.fingerprint for dataset in board.datasets]
    return repr((data, settings, board.budget, board.calibration, board.sample.origin))


def _spread(rows: list[Row]) -> SeedSpread:
    figures = {
        target: {
            f"{figure}_{name}": summarise([getattr(r.scores.stats[target], figure) for r in rows])
            for figure in ("subject_mae", "mae")
            for name, summarise in (("mean", fmean), ("sd", stdev))
        }
        for target in TARGETS
    }
    return SeedSpread(rows[0].label, figures, any(row.cut_short for row in rows))


def _summaries(boards: list[Board]) -> list[SeedSummary]:
    """Summarise each set of seeds that some model has, so that no mean is over easier splits."""
    rows: dict[str, dict[int, Row]] = defaultdict(dict)
    for index, board in enumerate(boards):
        for row in board.rows:
            rows[row.label][index] = row
    summaries = []
    for chosen in sorted({tuple(by_board) for by_board in rows.values() if len(by_board) > 1}):
        complete = [by_board for by_board in rows.values() if set(chosen) <= set(by_board)]
        spreads = [_spread([by_board[index] for index in chosen]) for by_board in complete]
        spreads.sort(key=lambda each: (each.cut_short, each.figures["sbp"]["subject_mae_mean"]))
        summaries.append(SeedSummary([boards[index] for index in chosen], spreads))
    return summaries


def summarise_seeds(boards: Sequence[Board]) -> list[SeedSummary]:
    alike = defaultdict(list)
    for board in boards:
        alike[all_but_seed(board)].append(board)
    return [summary for group in alike.values() for summary in _summaries(group)]
