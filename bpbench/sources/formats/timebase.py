"""From a column of times to a sampling rate and the gaps.

Times are often rounded, so that steps repeat or alternate, and the median step is wrong (BIDMC's
CSV files would give 100 Hz for 125). The rate is therefore the rows over the time that they span.
"""

import math
import re
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from bpbench.arrays import Indices, Mask
from bpbench.console import log
from bpbench.errors import RecordError
from bpbench.sources import limits
from bpbench.text.headings import column_key, split_units

Floats = NDArray[np.float64]
NO_RATE_FIX = "Give it with --fs HZ, or add a time column."

_UNITS_S = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "millisec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "μs", "usec", "micros", "microsec", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nanoseconds"), 1e-9),
    **dict.fromkeys(("min", "mins", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hours"), 3600.0),
}
_UNIT = "|".join(_UNITS_S)
_TIME_NAMES = (
    rf"(elapsed_?|rel(ative)?_?)?(time|t|tm|elapsed|zeit|temps|tiempo|tempo)(_?in)?(_?({_UNIT}))?",
    rf"(unix_?|epoch_?)?(time_?stamps?|ts|times)(_?({_UNIT}))?|sample_interval",
    r"date_?time|time_and_date|date_and_time|clock(_time)?|sec(ond)?s?|m(illi)?sec(ond)?s?|ms|millis|micros",
    r"samples?(_(no|number|index))?",
)
"""Best first."""
_GUESSED_FS_HZ = (20, 4000)
"""A unit that the file does not name is the one that puts the rate in this range."""
_NEIGHBOURS = 4
_JITTER_S = 0.1
"""How far time may step back, as it does where packets are stamped on arrival."""
_JITTER_STEPS = 12
"""The same, while the times have no known unit."""


def time_column(names: list[str]) -> int | None:
    keys = [column_key(name[:100]) for name in names]
    for pattern in _TIME_NAMES:
        for index, key in enumerate(keys):
            if re.fullmatch(pattern, key):
                return index
    return None


def time_unit_s(name: str, units: str = "") -> float | None:
    """Read `Time [ms]`, `time_ms`, or a units row's `ms` or `0.008 sec`."""
    key = column_key(name)
    suffix = re.sub(r"^.*_|^(time_?stamp|time|t)(?=[mun]s$|m?sec)", "", key)
    for text in (split_units(name)[1], units, suffix):
        match = re.fullmatch(rf"(?:in )?([0-9]*[.,]?[0-9]+)? *({_UNIT})\.?", text.casefold())
        if match and (count := float((match[1] or "1").replace(",", "."))):
            return count * _UNITS_S[match[2]]
    return None


def unix_s(value: float) -> float | None:
    """Return a Unix time in seconds, if the value is one in s, ms, µs or ns from 2001 to 2096."""
    return next((value / unit for unit in (1, 1e3, 1e6, 1e9) if 1e9 <= value / unit < 4e9), None)


@cache
def _warn_of_rate(given_hz: float, measured_hz: int) -> None:
    log(
        f"warning: a time column gives {measured_hz} Hz, so the stated {given_hz:g} Hz is not used."
    )


class Timebase:
    """Takes the rate from the first batch of times, then finds the gaps in every batch."""

    def __init__(self, name: str, unit_s: float | None, given_hz: float | None) -> None:
        self.fs_hz = math.nan
        self._name = name
        self._unit_s = unit_s
        self._given_hz = given_hz
        self._step = math.nan
        self._noise = 0.0
        self._rows_seen = 0
        self._recent_times: Floats = np.empty(0)
        self._recent_rows: Indices = np.empty(0, np.int64)

    @property
    def unit_s(self) -> float:
        """What the times count, once the first batch has been seen."""
        return self._unit_s or 1.0

    def gaps(self, times: Floats, lines: Indices) -> list[tuple[int, int]]:
        """Give each row of this batch that follows a gap, and the samples missing before it."""
        first = self._rows_seen
        if self._is_steady(times):
            self._rows_seen += len(times)
            self._recent_times, self._noise = times[-_NEIGHBOURS - 1 :], 0.0
            self._recent_rows = np.arange(self._rows_seen - _NEIGHBOURS - 1, self._rows_seen)
            return []
        known = np.flatnonzero(np.isfinite(times))
        stamps = np.r_[self._recent_times, times[known]]
        rows = np.r_[self._recent_rows, known + first]
        if np.abs(stamps).max(initial=0) > 1e30:
            raise RecordError(f"{self._name} has a time of {np.abs(stamps).max():g}")
        back = self._steps_back(stamps)
        if back is not None:
            raise RecordError(
                f"{self._name}, line {lines[max(rows[back] - first, 0)]}: time goes backwards",
                "Sort the rows by time, and save each recording in a file of its own.",
            )
        changed = np.diff(stamps, prepend=-np.inf) != 0
        stamps, rows = stamps[changed], rows[changed]
        self._recent_times, self._recent_rows = stamps[-_NEIGHBOURS - 1 :], rows[-_NEIGHBOURS - 1 :]
        self._rows_seen += len(times)
        if math.isnan(self.fs_hz):
            self._set_rate(stamps, rows)
        if len(stamps) < 2 or math.isnan(self._step):
            return []
        spans, counts = np.diff(stamps), np.diff(rows)
        is_gap = self._find_gaps(spans, counts)
        self._check_steady(spans[~is_gap], counts[~is_gap])
        missing = np.rint(spans / self._step - counts)
        limits.check_duration(float(missing[is_gap].sum()) / self.fs_hz)
        return [
            (int(rows[index + 1] - first), int(missing[index]))
            for index in np.flatnonzero(is_gap & (rows[1:] >= first))
        ]

    def _is_steady(self, times: Floats) -> bool:
        """Every row, the last batch's last too, is one step after the one before."""
        if (
            len(times) < 20
            or math.isnan(self._step)
            or self._recent_rows[-1] != self._rows_seen - 1
        ):
            return False
        steps = np.diff(times, prepend=self._recent_times[-1])
        return bool(0.99 * self._step < steps.min() and steps.max() < 1.01 * self._step)

    def _steps_back(self, stamps: Floats) -> int | None:
        """Find the first time that is earlier than jitter explains."""
        steps = np.diff(stamps)
        if not (steps < 0).any():
            return None
        usual = float(np.median(steps))
        most = _JITTER_S / self._unit_s if self._unit_s else _JITTER_STEPS * max(usual, 0)
        behind = np.maximum.accumulate(stamps) - stamps
        if behind.max() > most:
            return int(np.argmax(behind > most))
        # Jitter is made up for. Rows that are repeated again and again would raise the rate.
        ordinary = steps[(steps >= 0) & (steps <= 2 * usual)]
        lost = len(steps) > 100 and usual > 0 and steps.mean() < 0.98 * ordinary.mean()
        return int(np.argmax(behind > 0)) if lost else None

    def _find_gaps(self, spans: Floats, counts: Indices) -> Mask:
        excess = spans - counts * self._step
        if len(spans) >= 20:
            usual = np.quantile(np.abs(excess), 0.95, method="lower")
            # Only a packet's first row shows its jitter. If some come early, others come late.
            early = min(np.partition(excess, 2)[2], excess[spans < 0].min(initial=0))
            self._noise = float(max(usual, -early))
        is_gap = excess > max(0.75 * self._step, 3 * self._noise)
        if is_gap.any():
            # Where the times become coarser, a long step is followed by more as long.
            padding = np.full(_NEIGHBOURS, np.inf)
            least = sliding_window_view(np.r_[padding, spans, padding], _NEIGHBOURS).min(axis=1)
            before, after = least[: len(spans)], least[_NEIGHBOURS + 1 :]
            is_gap &= spans > 1.5 * np.where(np.isinf(after), before, after)
        return is_gap

    def _set_rate(self, stamps: Floats, rows: Indices) -> None:
        if len(stamps) > 1 and rows[1] - rows[0] > 1:
            # The file may begin part-way through its first rounded time.
            stamps, rows = stamps[1:], rows[1:]
        if len(stamps) < 2 or stamps[-1] <= stamps[0]:
            if self._given_hz is None:
                raise RecordError(
                    f"the times in {self._name} are too coarse to give a sampling rate",
                    "Give it with --fs HZ.",
                )
            self.fs_hz = self._given_hz
            return
        lag = max(1, min(len(stamps) // 4, 256))
        self._step = float(np.median((stamps[lag:] - stamps[:-lag]) / (rows[lag:] - rows[:-lag])))
        spans, counts = np.diff(stamps), np.diff(rows)
        for _ in range(2):
            steady = ~self._find_gaps(spans, counts)
            # The one step at which times become coarser is out by half of their new spacing.
            errors = np.abs(spans - counts * self._step)
            steady &= errors <= max(2 * self._step, 3 * self._noise, errors[steady].min())
            self._step = float(spans[steady].sum() / counts[steady].sum())
        worst = np.abs(spans - counts * self._step)[steady].max()
        tolerance = (
            2 * worst * math.sqrt(1 + np.count_nonzero(~steady)) / spans[steady].sum() + 1e-7
        )
        unit_s = self._unit_s or self._guess_unit_s()
        measured_hz = 1 / max(self._step * unit_s, 1e-12)
        roundest = [self._given_hz, *(round(measured_hz, digits) for digits in range(7))]
        self.fs_hz = next(
            (fs for fs in roundest if fs and abs(fs / measured_hz - 1) <= tolerance), measured_hz
        )
        limits.check_rate(self.fs_hz, self._name)
        if self._given_hz and abs(self._given_hz / self.fs_hz - 1) > 0.01:
            _warn_of_rate(self._given_hz, round(self.fs_hz))
        self._unit_s = unit_s
        self._step = 1 / (self.fs_hz * unit_s)

    def _guess_unit_s(self) -> float:
        counts_rows = abs(self._step - 1) < 1e-3
        if self._given_hz:
            for unit_s in (*_UNITS_S.values(), 86400.0):
                if abs(self._step * unit_s * self._given_hz - 1) < 0.02:
                    return unit_s
        low, high = _GUESSED_FS_HZ
        for unit_s in (1.0, 1e-3, 1e-6, 1e-9):
            if 1 / high <= self._step * unit_s <= 1 / low and not counts_rows:
                return unit_s
        if self._given_hz:
            return 1 / (self._step * self._given_hz)
        raise RecordError(
            f"the times in {self._name} have no unit and rise by {self._step:.4g} a row, "
            "which gives no certain sampling rate",
            "Give it with --fs HZ, or name the unit in the header, as in `time [ms]`.",
        )

    def _check_steady(self, spans: Floats, counts: Indices) -> None:
        if not len(spans):
            return
        size = max(20, round(20 * self.fs_hz / counts.mean()))
        whole = len(spans) // size * size
        steps = spans[:whole].reshape(-1, size).sum(1) / counts[:whole].reshape(-1, size).sum(1)
        if len(steps) and np.abs(steps / self._step - 1).max() > 0.1:
            rates = self.fs_hz * self._step / np.r_[steps, self._step]
            raise RecordError(
                f"the sampling rate of {self._name} changes, "
                f"between {rates.min():.4g} and {rates.max():.4g} Hz",
                "Save each part in a file of its own, or resample it to one rate.",
            )
