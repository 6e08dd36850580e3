"""Boards as plain text, 80 columns wide."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Final

from rich.cells import cell_len, chop_cells

from bpbench.errors import counted
from bpbench.exchange.score_file import FileScores
from bpbench.leaderboard.board import Board
from bpbench.leaderboard.seeds import summarise_seeds
from bpbench.metrics.breakdown import shown_groupings
from bpbench.metrics.scores import Scores
from bpbench.reporting import notes, tables
from bpbench.reporting.cells import TextTable, share
from bpbench.reporting.columns import board_table, legend
from bpbench.reporting.finding import finding
from bpbench.text.escape import one_line

WIDTH: Final = 80
_TABLES: Final = (
    "position model sbp sbp_skill dbp dbp_skill beaten_by",
    "name difference verdict map_mae bhs ieee aami",
    "name validation coverage fidelity parameters train estimate",
)
_GROUPS_ACROSS: Final = 5


def wrap(text: str, indent: str = "") -> str:
    return textwrap.fill(
        one_line(text),
        WIDTH,
        initial_indent=indent,
        subsequent_indent=indent,
        break_on_hyphens=False,
    )


def format_table(table: TextTable) -> str:
    """A name that is too long for its column stands on lines of its own, never cut off."""
    rows = [[one_line(cell) for cell in row] for row in (table.headings, *table.rows)]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    gap = "  " if sum(widths) + 2 * (len(widths) - 1) <= WIDTH else " "
    names = table.align.index("l")
    excess = sum(widths) + len(gap) * (len(widths) - 1) - WIDTH
    widths[names] = max(widths[names] - max(excess, 0), cell_len(rows[0][names]))

    def padded(row: list[str]) -> str:
        fills = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=False)]
        parts = zip(row, fills, table.align, strict=False)
        return gap.join(cell + fill if side == "l" else fill + cell for cell, fill, side in parts)

    lines = []
    for row in rows:
        if cell_len(row[names]) > widths[names]:
            lines += chop_cells(padded(row[: names + 1]), WIDTH)
            row = [""] * (names + 1) + row[names + 1 :]
        lines.append(padded(row))
    lines.insert(1, gap.join("-" * width for width in widths))
    return "\n".join(line.rstrip() for line in lines)


def heading(title: str, *paragraphs: str, warnings: Sequence[str] = ()) -> str:
    return "\n".join(map(wrap, [title, *paragraphs, *(f"! {text}" for text in warnings)]))


def format_scores(scores: Scores, skill: dict[str, float]) -> list[str]:
    """One model in full, as blocks of lines."""
    verdicts = [tables.STANDARDS_TITLE]
    for verdict in scores.standards:
        source = " (from a second-hand account)" if verdict.second_hand else ""
        verdicts += [
            wrap(f"{verdict.standard}{source}: {verdict.outcome}"),
            wrap(verdict.why, "  "),
        ]
    return [
        format_table(tables.stats_table(scores, skill)),
        format_table(tables.groups_table(scores)),
        "\n".join(verdicts),
    ]


def _format_file_model(name: str, file_scores: FileScores) -> str:
    scores = file_scores.scores
    size = f"{counted(scores.windows, 'row')} of {counted(scores.subjects, 'subject')}"
    top = heading(
        f"{name}: {size}, coverage {share(file_scores.coverage)}", " ".join(file_scores.notes)
    )
    return "\n\n".join([top, *format_scores(scores, file_scores.skill)])


def format_file_scores(models: Mapping[str, FileScores]) -> str:
    """Format each model of a scored table in full, below a summary if there are several."""
    sections = [_format_file_model(name, scores) for name, scores in models.items()]
    if len(models) > 1:
        table = tables.models_table({name: each.scores for name, each in models.items()})
        top = heading(f"{len(models)} models, each scored on its own rows. MAE is in mmHg.")
        sections.insert(0, f"{top}\n\n{format_table(table)}")
    return f"\n\n{'=' * WIDTH}\n\n".join(sections)


def _board_blocks(
    board: Board, by: Sequence[str], details: Sequence[str], columns: Sequence[str]
) -> list[str]:
    about = heading(
        notes.title(board), notes.describe_test_set(board), warnings=notes.warnings(board)
    )
    if not board.rows:
        return [about]
    parts = [columns] if columns else [names.split() for names in _TABLES]
    first, *others = (format_table(board_table(board, names)) for names in parts)
    blocks = [wrap(finding(board)), about, first]
    blocks += filter(None, [wrap(notes.row_notes(board)), *others])
    if board.reported:
        figures, sources = format_table(tables.reported_table(board)), tables.reported_legend(board)
        blocks.append(f"{tables.REPORTED_TITLE}\n{figures}\n{wrap(sources)}")
    for name in shown_groupings(by):
        for table in tables.grouped_tables(board, name, _GROUPS_ACROSS):
            blocks.append(f"{wrap(tables.grouped_title(board, name))}\n{format_table(table)}")
    blocks.append(wrap(legend(board, [name for names in parts for name in names])))
    for row in board.rows:
        if row.run.model in details:
            blocks.append(heading(f"{row.label} in full"))
            if (comparisons := tables.comparisons_table(board, row)).rows:
                blocks.append(format_table(comparisons))
            blocks += format_scores(row.scores, row.skill)
    return blocks


def format_boards(
    boards: Sequence[Board],
    by: Sequence[str] = (),
    details: Sequence[str] = (),
    columns: Sequence[str] = (),
) -> str:
    """`by` names the user's groupings to show, and `details` the models to show in full."""
    sections = ["\n\n".join(_board_blocks(board, by, details, columns)) for board in boards]
    for summary in summarise_seeds(boards):
        caveats = notes.caveats(summary.boards[0])
        top = heading(tables.seeds_title(summary), tables.SEEDS_LEGEND, warnings=caveats)
        sections.append(f"{top}\n\n{format_table(tables.seeds_table(summary))}")
    return f"\n\n{'=' * WIDTH}\n\n".join(sections)
