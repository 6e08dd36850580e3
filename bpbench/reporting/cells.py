"""Tables of text, and the way that numbers are written in them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Final

NOTHING: Final = "-"


@dataclass(frozen=True)
class TextTable:
    headings: list[str]
    align: str
    """`l` or `r` for each column."""
    rows: list[list[str]]
    """Not yet escaped."""


def number(value: float | None, digits: int = 1, signed: bool = False) -> str:
    if value is None or not math.isfinite(value):
        return NOTHING
    if abs(value) >= 1e5:
        return f"{value:.0e}"
    if round(value, digits) == 0:
        return f"{0:.{digits}f}"
    return f"{value:{'+' if signed else ''}.{digits}f}"


def span(ends: tuple[float, float], digits: int = 1, signed: bool = False) -> str:
    if not all(map(math.isfinite, ends)):
        return NOTHING
    return (" to " if signed else "–").join(number(end, digits, signed) for end in ends)


def with_interval(value: float, ends: tuple[float, float], signed: bool = False) -> str:
    inside = span(ends, signed=signed)
    return number(value, signed=signed) + ("" if inside == NOTHING else f" ({inside})")


def plus_minus(mean: float, sd: float) -> str:
    return f"{number(mean, signed=True)} ± {number(sd)}"


def in_words(items: Sequence[str]) -> str:
    """Join a list as a sentence does: a, b and c."""
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def share(fraction: float) -> str:
    """Rounded down, so that 100% means all."""
    return "100%" if fraction == 1 else f"{math.floor(fraction * 1000 + 1e-9) / 10:.1f}%"


def count(value: int | None) -> str:
    return NOTHING if value is None else f"{value:,}"


def duration(seconds: float | None) -> str:
    if seconds is None:
        return NOTHING
    if seconds < 100:
        return f"{seconds:.0f} s" if seconds >= 1 else "<1 s"
    if seconds >= 100 * 3600:
        return f"{seconds / 86400:,.0f} days"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def milliseconds(value: float | None) -> str:
    if value is not None and value < 0.01:
        return "<0.01"
    return number(value, 2 if value is None or value < 10 else 0)
