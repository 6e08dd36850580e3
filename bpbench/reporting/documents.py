"""Boards as one flat CSV, and as Markdown to paste into a document."""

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
from bpbench.reporting.columns import WIDE_COLUMNS, board_table, legend
from bpbench.reporting.finding import finding
from bpbench.text.escape import csv_text, markdown_text, one_line

_DECIMALS: Final = 4
_GROUPS_ACROSS: Final = 8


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
class Exhibit:
    """A table with all that must go with it, since it may be pasted alone."""

    title: str
    warnings: list[str]
    table: TextTable
    legend: str
    opening: str = ""


def side_exhibits(
    board: Board, by: Sequence[str], groups_across: int, caveats: list[str]
) -> Iterator[Exhibit]:
    """Yield the tables that follow a board's main one."""
    if board.reported:
        table, text = tables.reported_table(board), tables.reported_legend(board)
        yield Exhibit(f"{tables.REPORTED_TITLE}: {notes.title(board)}", [], table, text)
    for name in shown_groupings(by):
        for table in tables.grouped_tables(board, name, groups_across):
            text = f"In mmHg, on {notes.title(board)}."
            yield Exhibit(tables.grouped_title(board, name), caveats, table, text)


def seeds_exhibits(boards: Sequence[Board], for_paper: bool = False) -> Iterator[Exhibit]:
    for summary in summarise_seeds(boards):
        caveats, table = notes.caveats(summary.boards[0], for_paper), tables.seeds_table(summary)
        yield Exhibit(tables.seeds_title(summary), caveats, table, tables.SEEDS_LEGEND)


def _markdown(exhibit: Exhibit) -> str:
    table = exhibit.table
    lines = [[markdown_text(cell) for cell in row] for row in (table.headings, *table.rows)]
    lines.insert(1, ["---:" if side == "r" else ":---" for side in table.align])
    blocks = [
        f"### {markdown_text(exhibit.title)}",
        markdown_text(exhibit.opening),
        "> " + " ".join(map(markdown_text, exhibit.warnings)) if exhibit.warnings else "",
        "\n".join(f"| {' | '.join(line)} |" for line in lines),
        markdown_text(exhibit.legend),
    ]
    return "\n\n".join(filter(None, blocks))


def format_markdown(boards: Sequence[Board], by: Sequence[str], columns: Sequence[str] = ()) -> str:
    exhibits, names = [], columns or WIDE_COLUMNS.split()
    for board in boards:
        about = [notes.row_notes(board), notes.describe_test_set(board), legend(board, names)]
        table, text = board_table(board, names), " ".join(about).strip()
        exhibits.append(
            Exhibit(notes.title(board), notes.warnings(board), table, text, finding(board))
        )
        exhibits += side_exhibits(board, by, _GROUPS_ACROSS, notes.caveats(board))
    return "\n\n".join(map(_markdown, [*exhibits, *seeds_exhibits(boards)]))
