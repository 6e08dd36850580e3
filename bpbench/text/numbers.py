"""Numbers as people write them: decimal commas, grouped thousands, many words for missing."""

import math
import re
from collections.abc import Iterable

MISSING = frozenset(
    {"", "-", "--", "---", "–", "—", ".", "?", "na", "n/a", "n.a.", "nan", "-nan", "null", "none"}
    | {"#n/a", "#nv", "<na>", "\\n", "missing", "-nan(ind)", "nan(ind)"}
    | {"#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"}
)
_PLAIN = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|[-+]?inf(inity)?")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9][0-9]{{0,2}}([{mark}][0-9]{{3}})+([{other}][0-9]*)?")
    for mark, other in (",.", ".,")
}
_SPACED = re.compile(r"[-+]?[0-9]{1,3}([ \xa0\u202f\u2009'’][0-9]{3})+([.,][0-9]*)?")
_MAX_CHARS = 64


def clean_cell(cell: str) -> str:
    """Remove spaces and quotes, and the `="007"` that keeps zeros in a spreadsheet."""
    cell = cell.strip()
    if cell.startswith('="'):
        cell = cell[1:]
    if len(cell) > 1 and cell[0] + cell[-1] in ('""', "''", "“”", "‘’"):
        return cell[1:-1].strip()
    return cell


def parse_number(cell: str, decimal: str = "") -> float | None:
    """Give NaN for a missing value and None for what is no number.

    `decimal` is the file's decimal mark, if known: it decides what `1,234` and `1.234` mean.
    """
    text = clean_cell(cell).casefold().removeprefix("'")
    if text in MISSING:
        return math.nan
    if len(text) > _MAX_CHARS:
        return None
    text = text.replace("−", "-").replace("–", "-")
    if _SPACED.fullmatch(text):
        text = re.sub(r"[^-+0-9.,]", "", text)
    for mark, grouped in _GROUPED.items():
        alone = text.count(".") + text.count(",") == 1
        if grouped.fullmatch(text) and (not alone or decimal not in ("", mark)):
            text = text.replace(mark, "")
            break
    text = text.replace(",", ".")
    return float(text) if _PLAIN.fullmatch(text) else None


def is_number(cell: str) -> bool:
    value = parse_number(cell)
    return value is not None and not math.isnan(value)


def could_be_grouped(cell: str) -> bool:
    """Tell whether a cell such as `1,234` reads either way."""
    text = clean_cell(cell)
    return text.count(".") + text.count(",") == 1 and any(
        grouped.fullmatch(text) for grouped in _GROUPED.values()
    )


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks of the cells that can be read in only one way."""
    marks = set()
    for cell in cells:
        mark = "," if cell.rfind(",") > cell.rfind(".") else "."
        if mark in marks or cell.count(mark) != 1:
            continue
        if is_number(cell) and not could_be_grouped(cell):
            marks.add(mark)
    return marks
