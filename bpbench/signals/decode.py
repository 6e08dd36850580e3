"""The readers' inner loops: stored counts and decimal text to values, and `.vital` packets."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import Indices, Mask, Samples
from bpbench.signals.jit import kernel, leaf

_TILE = 4096
_POWERS = np.array([float(f"1e{power}") for power in range(64)])
_MAX_MANTISSA = 10**17
_NEWLINE, _SPACE, _QUOTE, _PLUS, _MINUS, _POINT, _ZERO, _E, _N, _A = b'\n "+-.0ena'
_LOWER = 32

Text = NDArray[np.uint8]


@leaf
def _gather(counts: NDArray[Any], stride: int, out: NDArray[Any]) -> None:
    for i in range(len(out)):
        out[i] = counts[np.uint64(i * stride)]


@kernel
def decode(
    counts: NDArray[Any], stride: int, invalid: int, zero: float, gain: float, out: Samples
) -> None:
    """Fill `out` with (count − zero) ÷ gain for every `stride`-th count; NaN where invalid."""
    shift, divisor, missing = np.float32(zero), np.float32(gain), np.float32(invalid)
    # Gathered first, a tile at a time, since only a loop over neighbours vectorises.
    tile = np.empty(_TILE, counts.dtype)
    for start in range(0, len(out), _TILE):
        part = out[start : start + _TILE]
        _gather(counts[start * stride :], stride, tile[: len(part)])
        for i in range(len(part)):
            value = np.float32(tile[i])
            part[i] = np.float32(np.nan) if value == missing else (value - shift) / divisor


@leaf
def _letter(text: Text, at: int) -> int:
    return int(np.int64(text[np.uint64(at)]))


@leaf
def _digits(text: Text, at: int, number: int) -> tuple[int, int, int]:
    """Append digits while a whole number has room. Also gives where that ended, and they did."""
    while 0 <= _letter(text, at) - _ZERO < 10 and number < _MAX_MANTISSA:
        number = number * 10 + _letter(text, at) - _ZERO
        at += 1
    taken = at
    while 0 <= _letter(text, at) - _ZERO < 10:
        at += 1
    return number, taken, at


@leaf
def _cell(text: Text, at: int) -> tuple[float, int]:
    """A cell's value and its end. One that is no number ends early, at no delimiter."""
    while _letter(text, at) == _SPACE:
        at += 1
    start, negative = at, _letter(text, at) == _MINUS
    first = at + (negative | (_letter(text, at) == _PLUS))
    number, taken, at = _digits(text, first, 0)
    power, count = at - taken, at - first
    if _letter(text, at) == _POINT:
        number, taken, stop = _digits(text, at + 1, number)
        power, count, at = power - (taken - at - 1), count + stop - at - 1, stop
    if not count:
        is_nan = _letter(text, start) | _LOWER == _N and _letter(text, start + 1) | _LOWER == _A
        is_nan = is_nan and _letter(text, start + 2) | _LOWER == _N
        return np.nan, start + 3 if is_nan else start
    if _letter(text, at) | _LOWER == _E:
        sign = _letter(text, at + 1)
        first = at + 1 + ((sign == _MINUS) | (sign == _PLUS))
        exponent, _, stop = _digits(text, first, 0)
        power, at = (
            power + (-exponent if sign == _MINUS else exponent),
            stop if stop > first else at,
        )
    if abs(power) >= len(_POWERS):
        return np.nan, start
    scale = _POWERS[np.uint64(abs(power))]
    value = number / scale if power <= 0 else number * scale
    return -value if negative else value, at


@kernel
def _parse_cells(text: Text, delimiter: int, wanted: Mask, out: NDArray[np.float64]) -> int:
    """Fill `out` row by row. Return the number of rows, or −1 at anything that is not plain."""
    at = filled = rows = 0
    while at < len(text):
        start, nonblank = at, 0
        for column in range(len(wanted)):
            if wanted[column]:
                value, at = _cell(text, at)
                nonblank += at > start and _letter(text, at - 1) not in (delimiter, _SPACE)
                out[np.uint64(filled)] = value
                filled += 1
            else:
                while _letter(text, at) not in (delimiter, _NEWLINE, _QUOTE):
                    at += 1
            if _letter(text, at) != (delimiter if column + 1 < len(wanted) else _NEWLINE):
                return -1
            at += 1
        # What a blank row stands for depends on its neighbours.
        if not nonblank:
            return -1
        rows += 1
    return rows


def parse_rows(text: str, delimiter: str, wanted: Mask) -> NDArray[np.float64] | None:
    """The `wanted` columns of lines of plain decimals; None if the text holds anything else.

    An empty cell is NaN. A value of up to 15 digits is exact, and a longer one nearly.
    """
    if not (text.isascii() and text.endswith("\n") and len(delimiter) == 1 and delimiter != " "):
        return None
    data, count = np.frombuffer(text.encode(), np.uint8), np.count_nonzero(wanted)
    out = np.empty(np.count_nonzero(data == _NEWLINE) * count)
    rows = _parse_cells(data, ord(delimiter), wanted, out)
    return out[: rows * count].reshape(rows, count) if rows > 0 else None


@leaf
def _word(data: Text, at: int) -> int:
    return _letter(data, at) | _letter(data, at + 1) << 8


@kernel
def find_vital_packets(data: Text, longest: int, tracks: Mask) -> tuple[Indices, int]:
    """Return where each whole packet starts, but for the data of other tracks, and where they end.

    A packet has a byte for its type, and four for the length of its body. Type 1 holds data, with
    its track's id at byte 10 of the body. The walk ends at a length of 0 or over `longest`.
    """
    starts = np.empty(len(data) // 6, np.int64)
    at = count = 0
    while at + 5 <= len(data):
        length = _word(data, at + 1) | _word(data, at + 3) << 16
        if not 0 < length <= longest or at + 5 + length > len(data):
            break
        if _letter(data, at) != 1 or (length >= 12 and tracks[_word(data, at + 15)]):
            starts[count] = at
            count += 1
        at += 5 + length
    return starts[:count], at
