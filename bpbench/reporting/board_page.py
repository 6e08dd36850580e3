"""Boards as one HTML page that needs no network."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Final

from bpbench.arrays import TARGETS
from bpbench.errors import counted
from bpbench.leaderboard.board import BASELINE_KINDS, Board, Row
from bpbench.leaderboard.seeds import all_but_seed, summarise_seeds
from bpbench.metrics.breakdown import RHYTHM, shown_groupings
from bpbench.reporting import methods, notes, tables
from bpbench.reporting.pages import render_page
from bpbench.reporting.plots.leak_chart import HOW_TO_GET, find_leaks, leak_caption, leak_figure
from bpbench.reporting.plots.model_figures import draw_rows, sheet
from bpbench.reporting.plots.model_plots import Panel, learning
from bpbench.reporting.plots.plotting import data_uri, new_figure
from bpbench.reporting.plots.subjects_curve import CAPTION, curve_figure, find_curves
from bpbench.storage.runs import DatasetInfo
from bpbench.storage.workspace import Workspace

_COLUMNS: Final = (
    "rank model fidelity sbp sbp_skill vs_baseline dbp dbp_skill map_mae validation bhs ieee aami "
    "coverage parameters train estimate"
)
_GROUPS_ACROSS: Final = 10
_SHEET_DPI: Final = 92


@dataclass(frozen=True)
class _Whisker:
    """An SBP interval, in per cent of the width of its cell."""

    low: float
    mae: float
    high: float
    naive: float | None


def _whiskers(board: Board) -> list[_Whisker]:
    stats = [row.scores.stats["sbp"] for row in board.rows]
    spans = [
        (f.subject_mae,) * 2 if math.isnan(f.subject_mae_ci[0]) else f.subject_mae_ci for f in stats
    ]
    highs = sorted(high for _, high in spans)
    start = min(low for low, _ in spans)
    # One diverged model must not squeeze the rest into a dot.
    width = max(min(highs[-1], 4 * highs[len(highs) // 2]) - start, 1e-6)

    def place(value: float) -> float:
        return round(4 + 92 * min((value - start) / width, 1), 1)

    naive = place(board.best_naive.scores.stats["sbp"].subject_mae) if board.best_naive else None
    return [
        _Whisker(place(low), place(errors.subject_mae), place(high), naive)
        for errors, (low, high) in zip(stats, spans, strict=True)
    ]


def _sort_keys(row: Row, place: int) -> dict[str, float | None]:
    """For the columns whose text does not sort as their value does."""
    baseline = row.vs_baseline.get("sbp")
    keys = {
        "rank": place,
        **{target: row.scores.stats[target].subject_mae for target in TARGETS},
        **{f"{target}_skill": row.subject_skill[target] for target in TARGETS},
        "vs_baseline": baseline.difference.mae if baseline else None,
        "validation": row.validation_mae.get("sbp"),
        "coverage": row.coverage,
        "parameters": row.run.parameters,
        "train": row.per_fold("train_s"),
        "estimate": row.per_fold("estimate_ms"),
    }
    return {name: None if key is None or math.isnan(key) else key for name, key in keys.items()}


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


def _write_sheet(path: Path, board: Board, row: Row, shown: list[Panel]) -> None:
    with sheet(board, row, shown) as figure:
        path.write_text(data_uri(figure, _SHEET_DPI))


def _sheets(workspace: Workspace, boards: Sequence[Board]) -> dict[tuple[int, str], str]:
    """By board and label. Only a model's first seed is drawn, which keeps the page small."""
    first: dict[tuple[str, str], tuple[int, Row]] = {}
    for index, board in enumerate(boards):
        for row in board.rows:
            first.setdefault((all_but_seed(board), row.label), (index, row))
    with TemporaryDirectory() as folder:
        rows = [(index, row, Path(folder, str(n))) for n, (index, row) in enumerate(first.values())]
        draw_rows(workspace, [(boards[i], row, partial(_write_sheet, to)) for i, row, to in rows])
        return {(index, row.label): path.read_text() for index, row, path in rows}


def _curves(row: Row) -> str:
    """Of its first training. A user's model may keep a history of another kind, or none."""
    history = [each for each in row.run.history if {"examples", "loss"} <= each.keys()]
    if len(history) < 2 or row.run.origin:
        return ""
    with new_figure(5.5, 2.4) as figure:
        learning(figure.subplots(), history)
        return data_uri(figure, _SHEET_DPI)


def _subjects_curve(board: Board) -> str:
    if not find_curves(board):
        return ""
    with curve_figure(board, titled=False) as figure:
        return data_uri(figure)


def _leaks(boards: Sequence[Board]) -> list[tuple[str, str]]:
    charts = []
    for leak in find_leaks(boards):
        with leak_figure(leak) as figure:
            charts.append((data_uri(figure, 160), leak_caption(leak)))
    return charts


def format_page(workspace: Workspace, boards: Sequence[Board], by: Sequence[str]) -> str:
    alike: dict[str, list[Board]] = {}
    for board in boards:
        if board.rows:
            alike.setdefault(all_but_seed(board), []).append(board)
    return render_page(
        "leaderboard.html",
        boards=boards,
        columns_of=partial(tables.shown_columns, names=_COLUMNS),
        subjects_curve=_subjects_curve,
        curve_caption=CAPTION,
        baseline_kinds=BASELINE_KINDS,
        groupings=(*shown_groupings(by), RHYTHM),
        groups_across=_GROUPS_ACROSS,
        sheets=_sheets(workspace, boards),
        leaks=_leaks(boards),
        no_leak_chart=HOW_TO_GET,
        summaries=summarise_seeds(boards),
        alike=list(alike.values()),
        curves=_curves,
        whiskers=_whiskers,
        sort_keys=_sort_keys,
        board_facts=_board_facts,
        row_facts=_row_facts,
        notes=notes,
        tables=tables,
        methods=methods,
    ).removesuffix("\n")
