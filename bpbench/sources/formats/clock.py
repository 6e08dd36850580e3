"""Times written in clock form, with or without a date, as seconds."""

import math
import re
from datetime import date, datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import Indices
from bpbench.errors import RecordError
from bpbench.text.numbers import MISSING

_DAY_S = 86400
_CLOCK = re.compile(
    r"(?<![0-9:])(?:([0-9]{1,5}):)?([0-9]{1,5}):([0-9]{1,2})(?:[.,:]([0-9]{1,12}))?(?![0-9:])"
    r"(?:\s*([ap])\.?m\b)?(?:\s*([-+][0-9]{2}):?([0-9]{2})?$)?",
    re.I,
)
_ISO_DATE = re.compile(r"(?<![0-9])([0-9]{4})[-/]([0-9]{1,2})[-/]([0-9]{1,2})(?![0-9])")
_ANY_DATE = re.compile(r"[0-9]{1,4}[-/.]\w{1,3}[-/.][0-9]{2,4}")
_ELAPSED_DAYS = re.compile(r"([0-9]{1,4}) ?d(?:ays?)?\b")


def is_clock(cell: str) -> bool:
    return len(cell) < 64 and _CLOCK.search(cell) is not None


def start_time(cell: str) -> str | None:
    """ISO 8601, if the cell's date starts with the year: `01/02/2024` could be either of two."""
    seconds = _seconds(cell, {}, 0)
    if seconds is None or not seconds >= _DAY_S or not _ISO_DATE.search(cell):
        return None
    try:
        start = datetime.min + timedelta(seconds=round(seconds - _DAY_S, 3))
    except OverflowError:
        return None
    return start.isoformat(timespec="milliseconds")


class ClockReader:
    """Reads one column batch after batch, carrying on past midnight."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._days: dict[str, int] = {}
        self._first_day: int | None = None
        self._last = math.nan
        self._wrapped_s = 0.0

    def seconds(self, cells: NDArray[np.object_], lines: Indices) -> NDArray[np.float64]:
        if self._first_day is None:
            # Counting from the first day keeps the precision of a float for the fractions.
            self._first_day = next((_day(cell, self._days) for cell in cells if is_clock(cell)), 0)
        values = [_seconds(cell, self._days, self._first_day) for cell in cells]
        if None in values:
            row = values.index(None)
            raise RecordError(f"{self._name}, line {lines[row]}: {cells[row][:40]!r} is no time")
        times = np.array(values, float)
        known = np.flatnonzero(np.isfinite(times))
        if len(known):
            before = np.r_[self._last, times[known[:-1]]]
            back = before - times[known]
            # A spreadsheet shows `mm:ss.0`, which starts again each hour.
            hourly = (before < 3600) & (back > 3590)
            wraps = np.where(hourly, 3600, _DAY_S * ((back > _DAY_S / 2) & (back < _DAY_S)))
            self._last = times[known[-1]]
            times[known] += self._wrapped_s + np.cumsum(wraps)
            self._wrapped_s += wraps.sum()
        return times


def _seconds(cell: str, days: dict[str, int], first_day: int) -> float | None:
    found = _CLOCK.search(cell) if len(cell) < 64 else None
    if not found:
        if _ISO_DATE.fullmatch(cell):
            return float((_day(cell, days) - first_day) * _DAY_S)
        return math.nan if cell.casefold() in MISSING else None
    hours, minutes, seconds, fraction, half, zone_h, zone_min = found.groups()
    rest = cell[: found.start()] + " " + cell[found.end() :]
    if hours is None and fraction is None and (half or _ANY_DATE.search(rest)):
        hours, minutes, seconds = minutes, seconds, "0"
    hour = int(hours or 0)
    if half:
        hour = hour % 12 + 12 * (half in "pP")
    whole = (_day(rest, days) - first_day) * _DAY_S + hour * 3600 + int(minutes) * 60 + int(seconds)
    if zone_h:
        whole -= int(zone_h) * 3600 + int(zone_h[0] + (zone_min or "0")) * 60
    return whole + float(f"0.{fraction or 0}")


def _day(text: str, days: dict[str, int]) -> int:
    if text not in days:
        if len(days) > 1000:
            days.clear()
        iso, elapsed = _ISO_DATE.search(text), _ELAPSED_DAYS.search(text)
        try:
            days[text] = date(*map(int, iso.groups())).toordinal() if iso else 0
        except ValueError:
            days[text] = 0
        days[text] += int(elapsed[1]) if elapsed else 0
    return days[text]
