"""The tables that go with a board's main one, whatever the format."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Final

from bpbench.arrays import TARGETS
from bpbench.leaderboard.board import Board, Comparison, Row
from bpbench.leaderboard.seeds import SeedSummary
from bpbench.metrics.breakdown import CHANGES
from bpbench.metrics.error_stats import ErrorStats
from bpbench.metrics.scores import Scores
from bpbench.reporting import cells, notes
from bpbench.reporting.cells import TextTable, number, plus_minus, with_interval
from bpbench.reporting.columns import marked_label

REPORTED_TITLE: Final = "As reported by others, and not ranked"


def reported_table(board: Board) -> TextTable:
    figures = [
        (target, name)
        for name in ("mae", "md", "sd")
        for target in ("sbp", "dbp")
        if any(name in each[target] for each in board.reported)
    ]
    sources = list(dict.fromkeys(each["source"] for each in board.reported))
    rows = [
        [
            each["model"],
            f"reported [{sources.index(each['source']) + 1}]",
            *(f"{each[t][n]:g}" if n in each[t] else cells.NOTHING for t, n in figures),
        ]
        for each in board.reported
    ]
    headings = ["Model", "Figures", *(f"{target} {name}".upper() for target, name in figures)]
    return TextTable(headings, "ll" + "r" * len(figures), rows)


def reported_legend(board: Board) -> str:
    sources = dict.fromkeys(each["source"].rstrip(".") for each in board.reported)
    listed = " ".join(f"[{number}] {source}." for number, source in enumerate(sources, 1))
    return (
        f"In mmHg. {listed} Papers weight every {board.unit} equally, so compare these figures "
        f"with a row's MAE over {board.unit}s. The HTML page, the JSON and `leaderboard --model "
        "NAME` give that MAE."
    )


def seeds_title(summary: SeedSummary) -> str:
    board, seeds = summary.boards[0], ", ".join(map(str, summary.seeds))
    return f"{notes.data_name(board)}: {notes.terms(board)}, over seeds {seeds}"


SEEDS_LEGEND: Final = (
    "Each figure is the mean ± SD of the MAE across the seeds, in mmHg. Each seed has its own "
    "split, so the rows are not ranked."
)


def seeds_table(summary: SeedSummary) -> TextTable:
    rows = [
        [
            marked_label(model.label, model.cut_short),
            *(
                f"{number(each['subject_mae_mean'])} ± {number(each['subject_mae_sd'])}"
                for each in model.figures.values()
            ),
        ]
        for model in summary.models
    ]
    return TextTable(["Model", *(f"{target.upper()} MAE" for target in TARGETS)], "lrrr", rows)


_Figures = dict[str, Callable[[ErrorStats], str]]
_OVER_WINDOWS: Final[_Figures] = {
    "MAE (95% CI)": lambda f: with_interval(f.mae, f.mae_ci),
    "Mean error ± SD": lambda f: plus_minus(f.md, f.sd),
    "95% CI of the mean": lambda f: cells.span(f.md_ci, signed=True),
    "Limits of agreement": lambda f: cells.span(f.limits_of_agreement, signed=True),
    "RMSE": lambda f: number(f.rmse),
    "MAPE, %": lambda f: number(f.mape),
    "Within 5/10/15, %": lambda f: "/".join(number(cp) for cp in (f.cp5, f.cp10, f.cp15)),
    "Pearson's r": lambda f: number(f.r, 2),
    "R² / adjusted": lambda f: f"{number(f.r2, 2)} / {number(f.r2_adjusted, 2)}",
    "Durbin–Watson": lambda f: number(f.durbin_watson, 2),
    "SD of the labels": lambda f: number(f.label_sd),
}
_OVER_SUBJECTS: Final[_Figures] = {
    "MAE (95% CI)": lambda f: with_interval(f.subject_mae, f.subject_mae_ci),
    "Mean error ± SD": lambda f: plus_minus(f.subject_md, f.subject_sd),
    "BHS 1993": lambda f: f.bhs or cells.NOTHING,
    "IEEE 1708-2014": lambda f: f.ieee or cells.NOTHING,
    "AAMI criterion 1": lambda f: f.aami or cells.NOTHING,
}


def stats_table(scores: Scores, skill: dict[str, float]) -> TextTable:
    """Tabulate one model's figures in two groups, by how they weight subjects and windows."""

    def lines(heading: str, figures: _Figures) -> list[list[str]]:
        return [[heading, "", "", ""]] + [
            [f"  {name}", *(cell(scores.stats[t]) for t in TARGETS)]
            for name, cell in figures.items()
        ]

    rows = lines("Over subjects", _OVER_SUBJECTS)
    if not math.isnan(scores.change_slope["sbp"]):
        rows.append(["  Slope of changes", *(number(scores.change_slope[t], 2) for t in TARGETS)])
    over_windows = lines(f"Over {scores.unit}s", _OVER_WINDOWS)
    over_windows.insert(2, ["  Skill", *(number(skill[t], 2, signed=True) for t in TARGETS)])
    return TextTable(["mmHg", *map(str.upper, TARGETS)], "lrrr", rows + over_windows)


STANDARDS_TITLE: Final = "Standards, judged over subjects: each subject is weighted equally"


def models_table(models: Mapping[str, Scores]) -> TextTable:
    """Tabulate the MAE over rows of each model in a scored file."""
    rows = [
        [
            name,
            cells.count(scores.windows),
            cells.count(scores.subjects),
            *(number(scores.stats[target].mae, 2) for target in TARGETS),
        ]
        for name, scores in models.items()
    ]
    headings = ["Model", "Rows", "Subjects", *(f"{target.upper()} MAE" for target in TARGETS)]
    return TextTable(headings, "lrrrrr", rows)


def _same_rival(comparison: Comparison, other: Comparison | None) -> bool:
    return other is not None and other.model == comparison.model


def comparisons_table(board: Board, row: Row) -> TextTable:
    rows = [
        [
            f"{role}: {board.label_of(comparison)}",
            target.upper(),
            with_interval(comparison.difference.mae, comparison.difference.ci, signed=True),
            comparison.difference.verdict,
        ]
        for role, against in (("best baseline", row.vs_baseline), ("leader", row.vs_leader))
        for target, comparison in against.items()
        if comparison.model != row.run.name
        if against is row.vs_baseline or not _same_rival(comparison, row.vs_baseline.get(target))
    ]
    return TextTable(["Against", "", "MAE difference (95% CI)", ""], "llrl", rows)


def groups_table(scores: Scores) -> TextTable:
    rows, previous = [], None
    for group in scores.groups:
        if group.by != previous:
            rows.append([group.by, "", "", "", "", ""])
            previous = group.by
        sbp, dbp, mean = (group.errors[target] for target in TARGETS)
        errors = [with_interval(sbp.mae, sbp.mae_ci), with_interval(dbp.mae, dbp.mae_ci)]
        sizes = [cells.count(group.subjects), cells.count(group.windows)]
        rows.append([f"  {group.name}", *sizes, *errors, number(mean.mae)])
    return TextTable(
        [
            f"Over {scores.unit}s, by",
            "Subjects",
            f"{scores.unit.title()}s",
            "SBP MAE",
            "DBP MAE",
            "MAP MAE",
        ],
        "lrrrrr",
        rows,
    )


def grouped_tables(board: Board, by: str, most_groups: int) -> Sequence[TextTable]:
    """Every model's SBP / DBP MAE in each group, a few groups to a table."""
    shown = [row for row in board.rows if any(group.by == by for group in row.scores.groups)]
    groups = [[group for group in row.scores.groups if group.by == by] for row in shown]
    tables = []
    for first in range(0, len(groups[0]) if groups else 0, most_groups):
        part = [each[first : first + most_groups] for each in groups]
        rows = [["(subjects)", *(cells.count(group.subjects) for group in part[0])]]
        for row, each in zip(shown, part, strict=True):
            maes = ["/".join(number(g.errors[t].mae) for t in ("sbp", "dbp")) for g in each]
            rows.append([marked_label(row.label, row.cut_short), *maes])
        headings = ["Model", *(group.name for group in part[0])]
        if by == CHANGES[0]:
            slopes = (number(row.scores.change_slope["sbp"], 2) for row in shown)
            for line, slope in zip([headings, *rows], ["Slope", "", *slopes], strict=True):
                line.append(slope)
        tables.append(TextTable(headings, "l" + "r" * (len(headings) - 1), rows))
    return tables


def grouped_title(board: Board, by: str) -> str:
    slope = ", and the slope of predicted against true change" if by == CHANGES[0] else ""
    return f"SBP/DBP MAE by {by}, over {board.unit}s{slope}"
