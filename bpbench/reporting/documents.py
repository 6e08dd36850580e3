"""Boards as one flat CSV, and as Markdown and LaTeX to paste into a document."""

import csv
import io
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Final

from bpbench.arrays import TARGETS
from bpbench.leaderboard.board import Board
from bpbench.leaderboard.rows import board_rows
from bpbench.leaderboard.seeds import summarise_seeds
from bpbench.metrics.breakdown import shown_groupings
from bpbench.reporting import notes, tables
from bpbench.reporting.cells import TextTable
from bpbench.text.escape import csv_text, latex_text, markdown_text, one_line

_DECIMALS: Final = 4
_COLUMNS: Final = (
    "rank model fidelity sbp sbp_skill vs_baseline dbp dbp_skill map_mae validation grades "
    "coverage parameters train estimate"
)
_GROUPS_ACROSS: Final = 8
_LATEX_COLUMNS: Final = "rank model sbp_short sbp_skill dbp_short"
_LATEX_GROUPS_ACROSS: Final = 3


def _flat(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _flat(f"{name}_{key}" if name else key, item)
    elif isinstance(value, tuple):
        yield from zip((f"{name}_low", f"{name}_high"), value, strict=True)
    else:
        yield name, " ".join(map(str, value)) if isinstance(value, list) else value


def _cell(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return round(value, _DECIMALS) + 0.0 if math.isfinite(value) else ""
    return csv_text(one_line(value)) if isinstance(value, str) else value


def _line(row: dict[str, Any], by: Sequence[str]) -> dict[str, Any]:
    standards, groups, runs = row.pop("standards"), row.pop("breakdowns"), row.pop("runs")
    del row["reported"]
    row["recipe"] = row["recipe"].get("name")
    row["runs"] = [run["fingerprint"] for run in runs]
    row["versions"] = ["=".join(pair) for pair in runs[0].get("versions", {}).items()]
    row["hardware"] = runs[0].get("hardware")
    row["across_seeds"] = row["across_seeds"] or {}
    row["audit"] = {key: value for key, value in (row["audit"] or {}).items() if key != "examples"}
    for verdict in standards:
        source = " (second-hand)" if verdict["second_hand"] else ""
        row[verdict["standard"] + source] = verdict["outcome"]
    for target in TARGETS:
        for nested in ("vs_baseline", "vs_leader", "interval"):
            row[target][nested] = row[target][nested] or {}
        for group in groups:
            if group["by"] in by:
                row[f"{target}_mae ({group['by']}: {group['name']})"] = group[target]["mae"]
    return {one_line(name): _cell(value) for name, value in _flat("", row)}


def format_csv(boards: Sequence[Board], by: Sequence[str]) -> str:
    lines = [_line(row, shown_groupings(by)) for row in board_rows(boards)]
    text = io.StringIO()
    names = list(dict.fromkeys(name for line in lines for name in line))
    writer = csv.DictWriter(text, names, lineterminator="\n")
    writer.writeheader()
    writer.writerows(lines)
    return text.getvalue().removesuffix("\n")


@dataclass(frozen=True)
class _Exhibit:
    """A table with all that must go with it, since it may be pasted alone."""

    title: str
    warnings: list[str]
    table: TextTable
    legend: str


def _exhibits(
    boards: Sequence[Board], by: Sequence[str], narrow: bool = False
) -> Iterator[_Exhibit]:
    for board in boards:
        about = [notes.finding(board), notes.describe_test_set(board), notes.legend(board)]
        about += [] if narrow else [tables.VERDICT_LEGEND, tables.GRADES_LEGEND]
        legend = " ".join(about).strip()
        table = tables.board_table(board, _LATEX_COLUMNS if narrow else _COLUMNS)
        yield _Exhibit(notes.title(board), notes.warnings(board), table, legend)
        if board.reported:
            table, legend = tables.reported_table(board), tables.reported_legend(board)
            yield _Exhibit(f"{tables.REPORTED_TITLE}: {notes.title(board)}", [], table, legend)
        for name in shown_groupings(by):
            for table in tables.grouped_tables(
                board, name, _LATEX_GROUPS_ACROSS if narrow else _GROUPS_ACROSS
            ):
                legend = f"In mmHg, on {notes.title(board)}."
                yield _Exhibit(tables.grouped_title(name), notes.caveats(board), table, legend)
    for summary in summarise_seeds(boards):
        caveats, table = notes.caveats(summary.boards[0]), tables.seeds_table(summary)
        yield _Exhibit(tables.seeds_title(summary), caveats, table, tables.SEEDS_LEGEND)


def _markdown(exhibit: _Exhibit) -> str:
    table = exhibit.table
    lines = [[markdown_text(cell) for cell in row] for row in (table.headings, *table.rows)]
    lines.insert(1, ["---:" if side == "r" else ":---" for side in table.align])
    blocks = [
        f"### {markdown_text(exhibit.title)}",
        "> " + " ".join(map(markdown_text, exhibit.warnings)) if exhibit.warnings else "",
        "\n".join(f"| {' | '.join(line)} |" for line in lines),
        markdown_text(exhibit.legend),
    ]
    return "\n\n".join(filter(None, blocks))


def _latex_row(row: list[str], align: str) -> str:
    cells = [
        latex_text(cell.replace("-", "−") if side == "r" and cell[-1:] in "0123456789)" else cell)
        for cell, side in zip(row, align, strict=True)
    ]
    return " & ".join(cells) + r" \\"


def _latex(exhibit: _Exhibit) -> str:
    table = exhibit.table
    caption = " ".join([f"{exhibit.title}.", *exhibit.warnings])
    # The names wrap, so that the table is one column wide with its type unshrunk.
    align = table.align.replace("l", r">{\raggedright\arraybackslash}X", 1)
    lines = [
        r"\begin{table}",
        rf"\caption{{{latex_text(caption)}}}",
        r"\footnotesize\setlength{\tabcolsep}{3pt}",
        rf"\begin{{tabularx}}{{\linewidth}}{{@{{}}{align}@{{}}}}",
        r"\toprule",
        _latex_row(table.headings, "l" * len(table.align)),
        r"\midrule",
        *(_latex_row(row, table.align) for row in table.rows),
        r"\bottomrule",
        r"\end{tabularx}",
        rf"\par\smallskip {latex_text(exhibit.legend)}",
        r"\end{table}",
    ]
    return "\n".join(lines)


def format_markdown(boards: Sequence[Board], by: Sequence[str]) -> str:
    return "\n\n".join(map(_markdown, _exhibits(boards, by)))


def format_latex(boards: Sequence[Board], by: Sequence[str]) -> str:
    needs = "% Needs the packages booktabs and tabularx."
    return "\n\n".join([needs, *map(_latex, _exhibits(boards, by, narrow=True))])
