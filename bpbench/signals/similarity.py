"""Whether two stretches of ECG, PPG and ABP are the same samples, whatever their gains."""

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import FS_HZ, WINDOW_SAMPLES, Mask, Samples

SEARCH = 4
"""`find_shift` looks this many samples each way."""

_FEWEST_SAMPLES = 12 * FS_HZ
# Two 8-bit copies of a weak pulse differ by about this share of its SD.
_MOST_RESIDUAL = 0.08
_BELOW_SELF_LIKENESS = 0.6
_WORTH_FITTING = 0.75
_MOST_DRIFT = 0.4
_MOST_WINDOW_RESIDUAL = 0.25

Series = NDArray[np.float64]


def _fit(target: Series, source: Series) -> tuple[float, float, float]:
    """The unexplained share of `target`'s SD, the fractional shift, and its drift in samples."""
    slope, bend = (source[2:] - source[:-2]) / 2, np.diff(source, 2)
    ramp = np.linspace(-0.5, 0.5, len(slope))
    rows = np.stack([target[1:-1], source[1:-1], slope, bend, slope * ramp])
    rows = rows[:, np.isfinite(rows).all(axis=0)]
    if rows.shape[1] < _FEWEST_SAMPLES or not np.ptp(rows[:2], axis=1).all():
        return 1.0, 0.0, 0.0
    products = np.cov(rows)
    weights = np.linalg.lstsq(products[1:, 1:], products[1:, 0], rcond=None)[0]
    residual = np.sqrt(max(1 - weights @ products[1:, 0] / products[0, 0], 0))
    gain = weights[0] or 1.0
    return float(residual), float(weights[1] / gain), float(weights[3] / gain)


def _centred(trace: Series) -> Series:
    valid = np.isfinite(trace)
    return np.where(valid, trace - (trace[valid].mean() if valid.any() else 0), 0)


def _self_residual(trace: Series) -> float:
    """How well the trace fits itself a beat later. Any steady rhythm fits another that well."""
    spectrum = np.fft.rfft(_centred(trace), 8192)
    likeness = np.fft.irfft(spectrum * spectrum.conj())
    lag = 30 + int(likeness[30 : 2 * FS_HZ + 30].argmax())
    return _fit(trace[lag:], trace[:-lag])[0]


def find_shift(target: Samples, source: Samples, needed: int = 2) -> float | None:
    """Where `target` lies in `source`, which has `SEARCH` more samples at each end.

    Returns its distance from the middle in samples, or None unless `needed` of the signals agree.
    """
    shifts = []
    for wanted, wide in zip(target.astype(np.float64), source.astype(np.float64), strict=True):
        if np.isnan(wanted).all() or np.isnan(wide).all():
            continue
        a, b = _centred(wide), _centred(wanted)
        likeness = np.abs(np.correlate(a, b))
        whole = int(likeness.argmax())
        gapless = np.isfinite(wide.sum() + wanted.sum())
        if gapless and likeness[whole] ** 2 < _WORTH_FITTING * (a @ a) * (b @ b):
            continue
        residual, fraction, drift = _fit(wanted, wide[whole : whole + len(wanted)])
        close = residual < _MOST_RESIDUAL and abs(drift) < _MOST_DRIFT and abs(fraction) < 1
        if close and residual < _BELOW_SELF_LIKENESS * _self_residual(wanted):
            shifts.append(whole - SEARCH + fraction)
    agree = len(shifts) >= needed and np.ptp(shifts) < 1
    return float(np.mean(shifts)) if agree else None


def same_windows(target: Samples, source: Samples, needed: int = 2) -> tuple[Mask, Mask]:
    """For aligned (3, n × 625) signals: the windows that agree, and those that overlap at all."""
    shape = (len(target), -1, WINDOW_SAMPLES)
    valid = (np.isfinite(target) & np.isfinite(source)).reshape(shape)
    count = valid.sum(axis=2)
    a, b = (np.where(valid, signals.reshape(shape), 0) for signals in (target, source))
    with np.errstate(all="ignore"):
        a, b = ((x - (x.sum(axis=2) / count).astype(x.dtype)[..., None]) * valid for x in (a, b))
        ab, aa, bb = (
            np.einsum("cwi,cwi->cw", x, y).astype(float) for x, y in ((a, b), (a, a), (b, b))
        )
        alike = (count >= FS_HZ) & (1 - ab * ab / (aa * bb) < _MOST_WINDOW_RESIDUAL**2)
    return alike.sum(axis=0) >= needed, (count > 1).any(axis=0)
