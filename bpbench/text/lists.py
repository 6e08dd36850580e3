"""Lists of record names or ids, as typed or as saved from a spreadsheet."""

import re
from pathlib import Path

from bpbench.errors import UsageError
from bpbench.text.decoding import display_name, joined
from bpbench.text.headings import split_cells
from bpbench.text.sheets import open_text

_HEADING = re.compile(r"(record|subject|patient|case|file)s?[ _-]?(id|name)?s?|ids?|names?", re.I)
_COMMENT = re.compile(r"(^|\s)#.*")


def read_list(source: Path | str) -> list[str]:
    """Read one name a line (`-`: standard input), in order and without repeats.

    Blank lines, `#` comments, quotes and a heading such as `record` are left out. Of a table the
    first column is taken, and a single line may hold several names between commas.
    """
    name = display_name(source)
    with open_text(source) as blocks:
        lines = [_COMMENT.sub("", line).strip() for line in joined(blocks, name).split("\n")]
    lines = [line for line in lines if line.strip(",;") and not line.lower().startswith("sep=")]
    rows = [_cells(line) for line in lines]
    headings = [index for index, row in enumerate(rows[:4]) if _HEADING.fullmatch(row[0])]
    if headings:
        names = [row[0] for row in rows[headings[0] + 1 :]]
    else:
        names = rows[0] if len(rows) == 1 else [row[0] for row in rows]
    if not any(names):
        raise UsageError(f"{name} lists nothing.", "Give one name on each line.")
    return list(dict.fromkeys(filter(None, names)))


def _cells(line: str) -> list[str]:
    return split_cells(line, next((mark for mark in "\t;" if mark in line), ","))
