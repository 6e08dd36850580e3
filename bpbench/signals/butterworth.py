"""Zero-phase Butterworth filters, equal to SciPy's `sosfiltfilt`.

Importing `scipy.signal` takes as long as filtering 100 hours here, and one kernel runs two signals
through two sections at once, where a lone recursion leaves most of the CPU waiting.
"""

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import FS_HZ, Indices, Samples
from bpbench.signals.jit import kernel

Sections = NDArray[np.float64]
"""Rows of b0, b1, b2, a1, a2."""

PAD = FS_HZ
NO_FILTER: Sections = np.empty((0, 5))


def butterworth(order: int, low_hz: float | None, high_hz: float | None) -> Sections:
    """A filter that passes from `low_hz` to `high_hz`. Leave out an edge to leave it open."""
    prototype = np.exp(1j * np.pi * (2 * np.arange(order) + order + 1) / (2 * order))
    low, high = (np.tan(np.pi * (edge or 0) / FS_HZ) for edge in (low_hz, high_hz))
    if low and high:
        half = prototype * (high - low) / 2
        root = np.sqrt(half**2 - low * high)
        analog, zeros = np.concatenate([half + root, half - root]), [1.0, -1.0]
        unit_gain_at = np.exp(2j * np.arctan(np.sqrt(low * high)))
    else:
        analog = low / prototype if low else high * prototype
        zeros, unit_gain_at = ([1.0, 1.0], -1) if low else ([-1.0, -1.0], 1)
    poles = (1 + analog) / (1 - analog)
    groups = [[pole, pole.conjugate()] for pole in poles[poles.imag > 1e-9]]
    if real := list(poles[abs(poles.imag) <= 1e-9]):
        groups.append(real)
    sections = []
    for group in groups:
        b, a = (np.append(np.poly(roots).real, 0)[:3] for roots in (zeros[: len(group)], group))
        gain = abs(np.polyval(b, unit_gain_at) / np.polyval(a, unit_gain_at))
        sections.append([*b / gain, *a[1:]])
    return np.array(sections)


@kernel
def _settled(section: Sections, level: float) -> tuple[float, float, float]:
    """The output and the two states of a section whose input has always been `level`."""
    out = level * (section[0] + section[1] + section[2]) / (1 + section[3] + section[4])
    return out, out - section[0] * level, section[2] * level - section[4] * out


@kernel
def _sweep(pair: NDArray[np.float64], sections: Sections, first: int, step: int) -> None:
    """Run both columns of `pair`, in place, through their two sections."""
    p, q, r, s = sections[0, 0], sections[0, 1], sections[1, 0], sections[1, 1]
    p0, p1, p2, p3, p4 = p[0], p[1], p[2], p[3], p[4]
    q0, q1, q2, q3, q4 = q[0], q[1], q[2], q[3], q[4]
    r0, r1, r2, r3, r4 = r[0], r[1], r[2], r[3], r[4]
    s0, s1, s2, s3, s4 = s[0], s[1], s[2], s[3], s[4]
    level, pa, pb = _settled(p, pair[first, 0])
    _, qa, qb = _settled(q, level)
    level, ra, rb = _settled(r, pair[first, 1])
    _, sa, sb = _settled(s, level)
    for k in range(len(pair)):
        i = np.uint64(first + k * step)
        x, u = pair[i, 0], pair[i, 1]
        y, v = p0 * x + pa, r0 * u + ra
        pa, pb = p1 * x + pb - p3 * y, p2 * x - p4 * y
        ra, rb = r1 * u + rb - r3 * v, r2 * u - r4 * v
        z, w = q0 * y + qa, s0 * v + sa
        qa, qb = q1 * y + qb - q3 * z, q2 * y - q4 * z
        sa, sb = s1 * v + sb - s3 * w, s2 * v - s4 * w
        pair[i, 0], pair[i, 1] = z, w


@kernel
def _filter(a: Samples, b: Samples, starts: Indices, stops: Indices, stages: Sections) -> None:
    scratch = np.empty((len(a) + 2 * PAD, 2))
    for k in range(len(starts)):
        x, u = a[starts[k] : stops[k]], b[starts[k] : stops[k]]
        count, pad = len(x), min(PAD, len(x) - 1)
        pair = scratch[: count + 2 * pad]
        inner = pair[pad:]
        for i in range(count):
            inner[i, 0], inner[i, 1] = x[i], u[i]
        for i in range(1, pad + 1):
            for c in range(2):
                pair[pad - i, c] = 2 * inner[0, c] - inner[i, c]
                inner[count - 1 + i, c] = 2 * inner[count - 1, c] - inner[count - 1 - i, c]
        for stage in range(len(stages)):
            _sweep(pair, stages[stage], 0, 1)
        for stage in range(len(stages)):
            _sweep(pair, stages[stage], len(pair) - 1, -1)
        for i in range(count):
            x[i], u[i] = inner[i, 0], inner[i, 1]


def filter_stretches(
    signals: Samples, filters: list[Sections], starts: Indices, stops: Indices
) -> None:
    """Filter one or two rows in place, each stretch by itself."""
    count = (max(map(len, filters)) + 1) // 2
    if not count:
        return
    stages = np.zeros((2, 2 * count, 5))
    stages[:, :, 0] = 1
    for row, sections in zip(stages, (filters[0], filters[-1]), strict=True):
        row[: len(sections)] = sections
    stages = np.ascontiguousarray(stages.reshape(2, count, 2, 5).transpose(1, 0, 2, 3))
    _filter(signals[0], signals[-1], starts, stops, stages)
