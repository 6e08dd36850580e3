"""Times written in clock form, with or without a date, as seconds."""

import math
import re
from contextlib import suppress
from datetime import date, datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import Indices
from bpbench.errors import RecordError
from bpbench.sources.limits import MAX_DAYS
from bpbench.text.numbers import MISSING

_DAY_S = 86400
_CLOCK = re.compile(
    r"(?<![0-9:])(?:([0-9]{1,5}):)?([0-9]{1,5}):([0-9]{1,2})(?:[.,:]([0-9]{1,12}))?(?![0-9:])"
    r"(?:\s*([ap])\.?m\b)?(?:\s*([-+][0-9]{2}):?([0-9]{2})?$)?",
    re.I,
)
_ZONE = re.compile(r"(:[0-9.,]+)\s*[-+][0-9]{2}:?(?:[0-9]{2})?$")
_ISO_DATE = re.compile(r"(?<![0-9])([0-9]{4})[-/]([0-9]{1,2})[-/]([0-9]{1,2})(?![0-9])")
_ANY_DATE = re.compile(r"[0-9]{1,4}[-/.]\w{1,3}[-/.][0-9]{2,4}")
_ELAPSED_DAYS = re.compile(r"([0-9]{1,4}) ?d(?:ays?)?\b")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


def is_clock(cell: str) -> bool:
    return len(cell) < 64 and _CLOCK.search(cell) is not None


def start_time(cell: str) -> str | None:
    """ISO 8601, if the cell's date starts with the year: `01/02/2024` could be either of two."""
    text, seconds = _split(cell) or ("", math.nan)
    if not _ISO_DATE.search(text):
        return None
    try:
        start = datetime.fromordinal(_readings(text)["ymd"]) + timedelta(seconds=round(seconds, 3))
    except (KeyError, OverflowError):
        return None
    return start.isoformat(timespec="milliseconds")


def seconds_after(start: str, cell: str, early_s: float) -> float:
    """Return how long after the clock time `start` a table's clock time is. `14:05` is no `mm:ss`.

    Unless both have a date, it is the first such time of day from `early_s` before the start on.
    A time that names no zone is in the start's own.
    """
    if not (_ZONE.search(cell) or cell.endswith("Z")):
        start = _ZONE.sub(r"\1", start)
    cell = re.sub(r"(?<![0-9:+-])([0-9]{1,2}:[0-9]{2})(?![0-9:.,])", r"\1:00", cell, count=1)
    (first_day, first_s), (day, time_s) = (_split(each) or ("", math.nan) for each in (start, cell))
    days = [b - a for a in _readings(first_day).values() for b in _readings(day).values()]
    if days:
        # Of a day and a month that could be swapped, the nearer reading is meant.
        return min(days, key=abs) * _DAY_S + time_s - first_s
    return (time_s - first_s + early_s) % _DAY_S - early_s


class ClockReader:
    """Reads one column batch after batch, carrying on past midnight."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._text = ""
        self._readings: dict[str, int] = {}
        # Counting from the first day keeps the precision of a float for the fractions.
        self._day = 0
        self._last = math.nan
        self._wrapped_s = 0.0

    def seconds(self, cells: NDArray[np.object_], lines: Indices) -> NDArray[np.float64]:
        values = []
        for row, cell in enumerate(cells):
            if not (parsed := _split(cell)):
                raise RecordError(f"{self._name}, line {lines[row]}: {cell[:40]!r} is not a time")
            if parsed[0] != self._text:
                self._move_to(parsed[0], lines[row])
            values.append(self._day * _DAY_S + parsed[1])
        times = np.array(values, float)
        known = np.flatnonzero(np.isfinite(times))
        if len(known):
            wraps = self._wraps(np.r_[self._last, times[known[:-1]]], times[known])
            self._last = times[known[-1]]
            times[known] += self._wrapped_s + np.cumsum(wraps)
            self._wrapped_s += wraps.sum()
        return times

    def _wraps(self, before: NDArray[np.float64], after: NDArray[np.float64]) -> Indices:
        back = before - after
        midnight = (back > _DAY_S / 2) & (back < _DAY_S)
        if self._readings:
            # Some loggers write the first day's date on every row.
            return _DAY_S * (midnight & (back > _DAY_S - 60) & (after % _DAY_S < 60))
        # A spreadsheet shows `mm:ss.0`, which starts again each hour.
        hourly = (before < 3600) & (back > 3590)
        jitter = (-back > _DAY_S - 1) & (after < _DAY_S)
        return np.select([hourly, midnight, jitter], [3600, _DAY_S, -_DAY_S])

    def _move_to(self, text: str, line: int) -> None:
        """Count the days since the last date, in each order of day and month that fits both."""
        readings, last = _readings(text), self._readings
        if readings and last:
            moves = {order: readings[order] - last[order] for order in readings.keys() & last}
            least = min(moves.values(), key=abs, default=None)
            likely = {move for move in moves.values() if abs(move) <= MAX_DAYS}
            if least is None or (abs(least) > 1 and len(likely) > 1):
                raise RecordError(
                    f"{self._name}, line {line}: the days from {self._text!r} to {text!r} depend "
                    "on whether the day or the month comes first",
                    "Write dates as 2024-01-31.",
                )
            readings = {order: readings[order] for order in moves if moves[order] == least}
            self._day += least
        self._text, self._readings = text, readings or last


def _split(cell: str) -> tuple[str, float] | None:
    """Split a cell into the text beside its time, such as a date, and that time in seconds."""
    match = _CLOCK.search(cell) if len(cell) < 64 else None
    if not match:
        if _ANY_DATE.fullmatch(cell) or _ISO_DATE.fullmatch(cell):
            return cell, 0.0
        return ("", math.nan) if cell.casefold() in MISSING else None
    hours, minutes, seconds, fraction, half, zone_h, zone_min = match.groups()
    rest = f"{cell[: match.start()]} {cell[match.end() :]}".strip()
    if hours is None and fraction is None and (half or _ANY_DATE.search(rest)):
        hours, minutes, seconds = minutes, seconds, "0"
    hour = int(hours or 0)
    if half:
        hour = hour % 12 + (12 if half in "pP" else 0)
    if "d" in rest and (elapsed := _ELAPSED_DAYS.search(rest)):
        hour += 24 * int(elapsed[1])
    whole = hour * 3600 + int(minutes) * 60 + int(seconds)
    if zone_h:
        whole -= int(zone_h) * 3600 + int(zone_h[0] + (zone_min or "0")) * 60
    return rest, whole + float(f"0.{fraction or 0}")


def _readings(text: str) -> dict[str, int]:
    """The day's number, under each order of year, month and day that makes `text` a date."""
    iso = _ISO_DATE.search(text)
    parts = iso.groups() if iso else re.findall("|".join(("[0-9]+", *_MONTHS)), text.lower())
    readings = {}
    for order in ("ymd", "dmy", "mdy") if len(parts) == 3 else ():
        year, month, day = (parts[order.index(field)] for field in "ymd")
        with suppress(ValueError, OverflowError):
            number = _MONTHS.index(month) + 1 if month in _MONTHS else int(month)
            century = 0 if len(year) > 2 else 1900 if int(year) > 68 else 2000
            readings[order] = date(century + int(year), number, int(day)).toordinal()
    return readings
