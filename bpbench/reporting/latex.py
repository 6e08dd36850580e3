"""Boards as LaTeX tables that can go into a journal's paper as they are."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Final

from bpbench.errors import counted
from bpbench.leaderboard.board import Board
from bpbench.reporting import methods, notes
from bpbench.reporting.cells import TextTable
from bpbench.reporting.columns import board_table, legend
from bpbench.reporting.documents import Exhibit, seeds_exhibits, side_exhibits
from bpbench.reporting.finding import finding, tested_on
from bpbench.text.escape import latex_text

_COLUMNS: Final = "position model sbp sbp_error dbp dbp_error bhs aami"
_GROUPS_ACROSS: Final = 3
_NARROW_CHARACTERS: Final = 40
"""The figures of a table that fits one of a page's two columns take no more than this."""
_ROWS_ON_A_PAGE: Final = 40


def _main_exhibit(board: Board, names: Sequence[str]) -> Exhibit:
    size = counted(board.rows[0].scores.windows, board.unit)
    title = (
        f"Errors of blood-pressure estimation on {tested_on(board)} ({size}), from "
        f"{methods.data_source(board.datasets[-1])}"
    )
    searches = map(notes.search_note, board.rows)
    hidden = f"The ranks count {counted(len(board.hidden), 'further row')}." if board.hidden else ""
    source = f"Computed with bpbench, on {notes.title(board)}."
    about = [finding(board), legend(board, names), *searches, hidden, source]
    table = board_table(board, names)
    return Exhibit(
        title, notes.caveats(board, for_paper=True), table, " ".join(filter(None, about))
    )


def _heading(text: str) -> str:
    """Break a long heading before its bracket or after its pressure, to keep the column narrow."""
    lines = re.split(r" (?=\(|ME |vs )", text)
    return (
        "\\shortstack[r]{" + r"\\".join(map(latex_text, lines)) + "}"
        if lines[1:]
        else latex_text(text)
    )


def _row(cells: Sequence[str], align: str) -> str:
    texts = (
        re.sub(r"-(?=\d)", "−", cell) if side == "r" else cell
        for cell, side in zip(cells, align, strict=True)
    )
    return " & ".join(map(latex_text, texts)) + r" \\"


def _table(exhibit: Exhibit, label: str) -> str:
    table = exhibit.table
    widths = [max(map(len, column)) for column in zip(*table.rows, strict=True)]
    names = table.headings.index("Model")
    environment = "table" if sum(widths) - widths[names] <= _NARROW_CHARACTERS else "table*"
    # The names wrap, so that the table takes the width that it is given with its type unshrunk.
    align = rf"{table.align[:names]}>{{\raggedright\arraybackslash}}X{table.align[names + 1 :]}"
    caption = " ".join([f"{exhibit.title}.", *exhibit.warnings])
    lines = [
        rf"\begin{{{environment}}}[tp]",
        rf"\caption{{{latex_text(caption)}}}",
        rf"\label{{tab:{label}}}",
        r"\smallskip\scriptsize\setlength{\tabcolsep}{3pt}",
        rf"\begin{{tabularx}}{{\linewidth}}{{@{{}}{align}@{{}}}}",
        r"\toprule",
        " & ".join(map(_heading, table.headings)) + r" \\",
        r"\midrule",
        *(_row(row, table.align) for row in table.rows),
        r"\bottomrule",
        r"\end{tabularx}",
        rf"\par\smallskip {latex_text(exhibit.legend)}",
        rf"\end{{{environment}}}",
    ]
    return "\n".join(lines)


def _pages(exhibit: Exhibit) -> Iterator[Exhibit]:
    """Divide a table that is too long for one page, since a float cannot break."""
    table = exhibit.table
    for first in range(0, len(table.rows), _ROWS_ON_A_PAGE):
        part = TextTable(table.headings, table.align, table.rows[first : first + _ROWS_ON_A_PAGE])
        title = f"{exhibit.title} (continued)" if first else exhibit.title
        yield replace(exhibit, title=title, table=part)


def format_latex(boards: Sequence[Board], by: Sequence[str], columns: Sequence[str] = ()) -> str:
    """Write each table with a label of its own, and the methods paragraphs as comments."""
    named = []
    for board in (board for board in boards if board.rows):
        name = f"{board.datasets[-1].name}-{board.sample.protocol}"
        sides = side_exhibits(board, by, _GROUPS_ACROSS, notes.caveats(board, for_paper=True))
        named += [(name, _main_exhibit(board, columns or _COLUMNS.split()))]
        named += [(f"{name}-details", exhibit) for exhibit in sides]
    named += [("seeds", exhibit) for exhibit in seeds_exhibits(boards, for_paper=True)]
    blocks, used = ["% Needs the packages booktabs and tabularx."], Counter[str]()
    for name, exhibit in named:
        label = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")
        for page in _pages(exhibit):
            used[label] += 1
            blocks.append(_table(page, label if used[label] == 1 else f"{label}:{used[label]}"))
    for group in methods.alike_but_for_seed(boards):
        about = latex_text(f"{notes.data_name(group[0])}: {notes.terms(group[0])}")
        blocks.append(f"% Methods for {about}\n% {latex_text(methods.methods_paragraph(group))}")
    return "\n\n".join(blocks)
