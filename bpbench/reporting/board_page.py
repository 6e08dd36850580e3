"""Boards as one HTML page that needs no network."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Final

from bpbench.arrays import TARGETS
from bpbench.errors import counted
from bpbench.leaderboard.board import BASELINE_KINDS, Board, Row
from bpbench.leaderboard.seeds import all_but_seed, summarise_seeds
from bpbench.metrics.breakdown import RHYTHM, shown_groupings
from bpbench.reporting import columns, methods, notes, tables
from bpbench.reporting.finding import finding
from bpbench.reporting.pages import render_page
from bpbench.reporting.plots.chart import Chart
from bpbench.reporting.plots.leak_chart import HOW_TO_GET, find_leaks, leak_charts
from bpbench.reporting.plots.model_plots import PLOTS, learning, row_panels
from bpbench.reporting.plots.plotting import data_uri
from bpbench.reporting.plots.row_charts import difference_charts
from bpbench.reporting.plots.subjects_curve import CAPTION, curve_figure, find_curves
from bpbench.reporting.plots.svg import chart_svg
from bpbench.storage.runs import DatasetInfo
from bpbench.storage.workspace import Workspace

_GROUPS_ACROSS: Final = 10


def _sort_key(row: Row, column: str) -> float | str | None:
    """Return None if a column sorts by its text, and an empty text if the row has no value."""
    if (key_of := columns.COLUMNS[column].sort_key) is None:
        return None
    key = key_of(row)
    return "" if key is None or math.isnan(key) else round(key, 4)


def _settings(values: dict[str, Any]) -> str:
    return ", ".join(
        f"{key} ({_settings(value)})" if isinstance(value, dict) else f"{key} {value}"
        for key, value in values.items()
        if value is not None
    )


def _data_facts(role: str, dataset: DatasetInfo) -> dict[str, str]:
    size = f"{counted(dataset.windows, 'window')}, {counted(dataset.subjects, 'subject')}"
    return {
        role: f"{dataset.name} ({dataset.db}), {size}, fingerprint {dataset.fingerprint}",
        f"{role}'s recipe": _settings(dataset.recipe),
    }


def _board_facts(board: Board) -> dict[str, str]:
    facts: dict[str, str] = {}
    for role, dataset in zip(("Dataset", "Test dataset"), board.datasets, strict=False):
        facts |= _data_facts(role, dataset)
    return facts | {"Split": f"{board.sample.split}: {_settings(board.sample.split_settings)}"}


def _reported(entry: dict[str, Any]) -> str:
    reported = entry.get("reported") or {}
    maes = {target: (reported.get(target) or {}).get("mae") for target in TARGETS}
    given = ", ".join(f"{target.upper()} {mae:g}" for target, mae in maes.items() if mae)
    return given and f"MAE {given} mmHg, on the paper's own data and split, so not comparable"


def _row_facts(row: Row) -> dict[str, str]:
    run = row.run

    def recorded(key: str) -> str:
        values = (each.provenance.get(key) for each in row.runs)
        texts = (_settings(v) if isinstance(v, dict) else str(v) for v in values if v)
        return "; ".join(dict.fromkeys(texts))

    facts = {
        "About": run.entry.get("summary", ""),
        "Paper": run.entry.get("citation", ""),
        "As reported": _reported(run.entry),
        "Assumptions": " ".join(run.entry.get("assumptions", ())),
        "Results file": run.origin or "",
        "Runs": ", ".join(each.fingerprint for each in row.runs),
        "Made": max(each.created for each in row.runs)[:19].replace("T", " ") + " UTC",
        "Data, split, seed": f"{run.dataset.fingerprint}, {run.split}, {run.seed}",
        "Training seeds": ", ".join(map(str, row.train_seeds)),
        "Examples seen": f"{row.examples:,}" if row.examples else "",
        "Scored on" if run.kind == "external" else "Hardware": recorded("hardware"),
        "Device": "" if run.kind == "external" else recorded("device"),
        "Backend": recorded("backend"),
        "Threads": recorded("threads"),
        "Versions": recorded("versions"),
    }
    return {name: text for name, text in facts.items() if text}


def _plots(workspace: Workspace, row: Row) -> dict[str, list[Chart]]:
    panels = row_panels(workspace, row)
    return {title: list(map(chart_of, panels)) for title, chart_of in PLOTS.values()}


def _first_seeds(boards: Sequence[Board]) -> set[tuple[int, str]]:
    """Return the board and label of each row to plot. One seed for each keeps the page small."""
    first = {
        (all_but_seed(board), row.label): (index, row.label)
        for index, board in reversed(list(enumerate(boards)))
        for row in board.rows
    }
    return set(first.values())


def _learning_chart(row: Row) -> Chart | None:
    """Of its first training."""
    return None if row.run.origin else learning(row.run.history)


def _subjects_curve(board: Board) -> str:
    if not find_curves(board):
        return ""
    with curve_figure(board, titled=False) as figure:
        return data_uri(figure)


def format_page(
    workspace: Workspace, boards: Sequence[Board], by: Sequence[str], names: Sequence[str] = ()
) -> str:
    return render_page(
        "leaderboard.html",
        boards=boards,
        names=names or columns.WIDE_COLUMNS.split(),
        columns=columns,
        finding=finding,
        svg=chart_svg,
        difference_charts=difference_charts,
        subjects_curve=_subjects_curve,
        curve_caption=CAPTION,
        baseline_kinds=BASELINE_KINDS,
        groupings=(*shown_groupings(by), RHYTHM),
        groups_across=_GROUPS_ACROSS,
        plots=partial(_plots, workspace),
        plotted=_first_seeds(boards),
        leaks=[(leak, leak_charts(leak)) for leak in find_leaks(boards)],
        no_leak_chart=HOW_TO_GET,
        summaries=summarise_seeds(boards),
        learning_chart=_learning_chart,
        sort_key=_sort_key,
        board_facts=_board_facts,
        row_facts=_row_facts,
        notes=notes,
        tables=tables,
        methods=methods,
    ).removesuffix("\n")
