"""What the tables of a board hold, whatever the format."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Final

from bpbench.arrays import TARGETS
from bpbench.leaderboard.board import Board, Row
from bpbench.leaderboard.seeds import SeedSummary
from bpbench.metrics.breakdown import CHANGES
from bpbench.metrics.error_stats import ErrorStats
from bpbench.metrics.scores import Scores
from bpbench.reporting import cells, notes
from bpbench.reporting.cells import TextTable, number, with_interval

BoardColumn = tuple[str, str, Callable[[Row], str]]
"""The heading, the alignment, and how to write a row's cell."""

_AAMI_WORST_FIRST: Final = {"fail": "fail", "insufficient": "n<85", "pass": "pass"}


def marked_label(label: str, cut_short: bool) -> str:
    return f"{label} {notes.CUT_SHORT_MARK}" if cut_short else label


def _mae(target: str) -> BoardColumn:
    def cell(row: Row) -> str:
        stats = row.scores.stats[target]
        return with_interval(stats.subject_mae, stats.subject_mae_ci)

    return f"{target.upper()} MAE (95% CI)", "r", cell


def _skill(target: str) -> BoardColumn:
    return "Skill", "r", lambda row: number(row.subject_skill[target], 2, signed=True)


def _grade(name: str) -> BoardColumn:
    def cell(row: Row) -> str:
        grades = [getattr(row.scores.stats[t], name.lower()) for t in ("sbp", "dbp")]
        return "/".join(grades) if row.competes else cells.NOTHING

    return name, "l", cell


def _aami(row: Row) -> str:
    grades = {row.scores.stats[target].aami for target in ("sbp", "dbp")}
    return next(
        (text for grade, text in _AAMI_WORST_FIRST.items() if grade in grades), cells.NOTHING
    )


def _grades(row: Row) -> str:
    return " ".join(COLUMNS[name][2](row) for name in ("bhs", "ieee", "aami"))


def _vs_baseline(row: Row) -> str:
    comparison = row.vs_baseline.get("sbp")
    if comparison is None or not row.enough_subjects:
        return cells.NOTHING
    if comparison.model == row.run.name:
        return "(best)"
    verdict = comparison.difference.verdict
    return verdict if comparison.corrected in (None, verdict) else f"{verdict}?"


def _fidelity(row: Row) -> str:
    """A user's own model has the kind `published`, and may be no paper's."""
    return row.run.fidelity or (cells.NOTHING if row.run.kind == "published" else row.run.kind)


def _rank(row: Row) -> str:
    return cells.count(row.rank if row.enough_subjects else None)


def _model(row: Row) -> str:
    trainings = f"×{len(row.replicates)}" if len(row.replicates) > 1 else None
    name = marked_label(row.label, row.cut_short)
    mark = notes.UNDERTRAINED_MARK if row.undertrained else None
    tried = f"(best of {row.run.trials})" if row.run.trials else None
    return " ".join(filter(None, [name, mark, tried, row.progress, trainings]))


def _validation(row: Row) -> str:
    maes = row.validation_mae
    return "/".join(number(maes[target]) for target in maes) or cells.NOTHING


COLUMNS: Final[dict[str, BoardColumn]] = {
    "rank": ("#", "r", _rank),
    "model": ("Model", "l", _model),
    "name": ("Model", "l", lambda row: marked_label(row.label, row.cut_short)),
    **{target: _mae(target) for target in TARGETS},
    **{f"{target}_short": (f"{target.upper()} MAE", *_mae(target)[1:]) for target in TARGETS},
    **{f"{target}_skill": _skill(target) for target in TARGETS},
    "map_mae": ("MAP MAE", "r", lambda row: number(row.scores.stats["map"].subject_mae)),
    "validation": ("Validation SBP/DBP MAE", "r", _validation),
    "train_subjects": ("Training subjects", "r", lambda row: cells.count(row.train_subjects)),
    "vs_baseline": ("SBP vs baseline", "l", _vs_baseline),
    "bhs": _grade("BHS"),
    "ieee": _grade("IEEE"),
    "aami": ("AAMI", "l", _aami),
    "grades": ("BHS IEEE AAMI", "l", _grades),
    "coverage": ("Cover", "r", lambda row: cells.share(row.coverage)),
    "fidelity": ("Fidelity", "l", _fidelity),
    "parameters": ("Params", "r", lambda row: cells.count(row.run.parameters)),
    "train": ("Train", "r", lambda row: cells.duration(row.per_fold("train_s"))),
    "estimate": ("ms/est", "r", lambda row: cells.milliseconds(row.per_fold("estimate_ms"))),
}
GRADES_LEGEND: Final = (
    "Grades are for SBP/DBP: BHS 1993 and IEEE 1708-2014. AAMI is criterion 1 for both, and n<85 "
    "means within its limits on too few subjects."
)
VERDICT_LEGEND: Final = "A verdict with ? does not survive the correction for multiple comparisons."


def shown_columns(board: Board, names: str) -> list[str]:
    """Split keys of `COLUMNS` at spaces. The validation error is shown only if it says more."""
    has_validation = board.sample.on == "test" and any(row.validation_mae for row in board.rows)
    return [name for name in names.split() if name != "validation" or has_validation]


def board_table(board: Board, names: str) -> TextTable:
    columns = [COLUMNS[name] for name in shown_columns(board, names)]
    return TextTable(
        [heading for heading, _, _ in columns],
        "".join(align for _, align, _ in columns),
        [[cell(row) for _, _, cell in columns] for row in board.rows],
    )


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
        f"In mmHg. {listed} Papers weight every {board.unit} equally: compare them with a row's "
        f"MAE over {board.unit}s, which the page, the JSON and `leaderboard --model NAME` give."
    )


def seeds_title(summary: SeedSummary) -> str:
    board, seeds = summary.boards[0], ", ".join(map(str, summary.seeds))
    return f"{notes.data_name(board)}: {notes.terms(board)}, over seeds {seeds}"


SEEDS_LEGEND: Final = (
    "Mean ± SD of the pooled MAE, in mmHg. Each seed has its own split, so none is ranked."
)


def seeds_table(summary: SeedSummary) -> TextTable:
    rows = [
        [
            marked_label(model.label, model.cut_short),
            *(f"{number(model.mae_mean[t])} ± {number(model.mae_sd[t])}" for t in TARGETS),
        ]
        for model in summary.models
    ]
    return TextTable(["Model", *(f"{target.upper()} MAE" for target in TARGETS)], "lrrr", rows)


_STATS: Final[dict[str, Callable[[ErrorStats], str]]] = {
    "MAE over windows": lambda f: with_interval(f.mae, f.mae_ci),
    "MAE over subjects": lambda f: with_interval(f.subject_mae, f.subject_mae_ci),
    "Mean error ± SD": lambda f: f"{number(f.md, signed=True)} ± {number(f.sd)}",
    "  its 95% CI": lambda f: cells.span(f.md_ci, signed=True),
    "Limits of agreement": lambda f: cells.span(f.limits_of_agreement, signed=True),
    "RMSE": lambda f: number(f.rmse),
    "MAPE, %": lambda f: number(f.mape),
    "Within 5/10/15, %": lambda f: "/".join(number(cp) for cp in (f.cp5, f.cp10, f.cp15)),
    "Pearson's r": lambda f: number(f.r, 2),
    "R² / adjusted": lambda f: f"{number(f.r2, 2)} / {number(f.r2_adjusted, 2)}",
    "Durbin–Watson": lambda f: number(f.durbin_watson, 2),
    "SD of the labels": lambda f: number(f.label_sd),
    "BHS 1993": lambda f: f.bhs or cells.NOTHING,
    "IEEE 1708-2014": lambda f: f.ieee or cells.NOTHING,
    "AAMI criterion 1": lambda f: f.aami or cells.NOTHING,
}


def stats_table(scores: Scores, skill: dict[str, float]) -> TextTable:
    rows = [[name, *(cell(scores.stats[t]) for t in TARGETS)] for name, cell in _STATS.items()]
    rows[0][0] = f"MAE over {scores.unit}s"
    rows.insert(1, ["  its skill", *(number(skill[target], 2, signed=True) for target in TARGETS)])
    if not math.isnan(scores.change_slope["sbp"]):
        rows.append(["Slope of changes", *(number(scores.change_slope[t], 2) for t in TARGETS)])
    return TextTable(["mmHg", *map(str.upper, TARGETS)], "lrrr", rows)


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


def comparisons_table(row: Row) -> TextTable:
    rows = [
        [
            f"{role}: {comparison.model}",
            target.upper(),
            with_interval(comparison.difference.mae, comparison.difference.ci, signed=True),
            comparison.difference.verdict,
        ]
        for role, against in (("best baseline", row.vs_baseline), ("leader", row.vs_leader))
        for target, comparison in against.items()
        if comparison.model != row.run.name
    ]
    return TextTable(["Against", "", "MAE less theirs (95% CI)", ""], "llrl", rows)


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
        ["Errors by", "Subjects", f"{scores.unit.title()}s", "SBP MAE", "DBP MAE", "MAP MAE"],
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


def grouped_title(by: str) -> str:
    slope = ", and the slope of predicted against true change" if by == CHANGES[0] else ""
    return f"SBP/DBP MAE by {by}{slope}"
