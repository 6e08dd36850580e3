"""Judges each window beside the others: its pulses may look sound, and still be too small."""

import numpy as np

from bpbench.arrays import Mask, Samples
from bpbench.signals.jit import kernel
from bpbench.signals.order import median_of

REACH = 24
"""The windows on each side that can bear on one: two minutes."""
_INFLATION = 2
_GROWING = 0.97
_MIN_NEIGHBOURS, _NEAR = 3, 9


@kernel
def running_median(values: Samples, otherwise: float) -> Samples:
    """Of the finite values within three windows, or `otherwise` if there are none."""
    out, scratch = np.empty(len(values), np.float32), np.empty(7, np.float32)
    for window in range(len(values)):
        count = 0
        for value in values[max(window - 3, 0) : window + 4]:
            scratch[count] = value
            count += np.isfinite(value)
        out[window] = median_of(scratch, count) if count else otherwise
    return out


@kernel
def _mark_regrowth(sbp: Samples, stopped: Mask, longest: int, out: Samples) -> None:
    for start in range(1, len(sbp)):
        if stopped[start] or not stopped[start - 1]:
            continue
        stop, least, full = start, np.float32(np.inf), np.float32(0)
        while stop < min(start + longest, len(sbp)):
            ahead = np.float32(0)
            for value in sbp[stop + 1 : stop + 4]:
                ahead = value if value > ahead else ahead
            # Where the record ends, the growth so far is all there is to go by.
            growing = (
                sbp[stop] < _GROWING * ahead if ahead else sbp[stop - 1] < _GROWING * sbp[stop]
            )
            if not growing and sbp[stop] > 0:
                break
            least = sbp[stop] if sbp[stop] < least else least
            stop, full = stop + 1, max(full, ahead)
        for window in range(start, stop if least < full else start):
            out[window] = max(out[window], 1 - least / full)


def regrowth(sbp: Samples, stopped: Mask) -> Samples:
    """Where SBP climbs steadily after the pulse has stopped, the share that it first lacked.

    So it does under a cuff that deflates above the line. The few seconds in which it sinks into
    a stop count likewise. A true fall or rise has no stop, and gives 0. An unsure SBP is NaN.
    """
    out = np.zeros(len(sbp), np.float32)
    _mark_regrowth(sbp, stopped, REACH - 4, out)
    backwards = np.zeros(len(sbp), np.float32)
    _mark_regrowth(sbp[::-1].copy(), stopped[::-1].copy(), _INFLATION, backwards)
    return np.maximum(out, backwards[::-1])


@kernel
def damping(pp: Samples, dbp: Samples, rise_s: Samples, bpm: Samples, sound: Mask) -> Samples:
    """The share of its pulse pressure that a window has lost, in the way that a damped line does.

    Damping squeezes the pulse from both ends, and mostly slows its rise. In a true fall, DBP
    falls too. Three sound neighbours at the same heart rate must show the loss: within 45 s, or on
    both sides, since a slow drift one way may be the patient's own.
    """
    out, losses = np.zeros(len(pp), np.float32), np.empty(2 * REACH + 1, np.float32)
    for window in range(len(pp)):
        count = before = near = 0
        for other in range(max(window - REACH, 0), min(window + REACH + 1, len(pp))):
            lost, raised = pp[other] - pp[window], dbp[window] - dbp[other]
            if not (lost > 0.15 * pp[other] and sound[other]):
                continue
            slowed = rise_s[window] > 1.2 * rise_s[other] and raised > -0.2 * lost
            squeezed = 0.2 * lost < raised < 0.6 * lost
            if (slowed or squeezed) and abs(bpm[window] - bpm[other]) < 0.1 * bpm[other]:
                losses[count] = lost / pp[other]
                count, before = count + 1, before + (other < window)
                near += abs(other - window) <= _NEAR
        if count >= _MIN_NEIGHBOURS and (near >= _MIN_NEIGHBOURS or 0 < before < count):
            median_of(losses, count)
            out[window] = losses[count - _MIN_NEIGHBOURS]
    # Damping starts and ends inside a window, which then shows only part of the loss.
    whole = out.copy()
    for window in range(1, len(pp) - 1):
        for side in (-1, 1):
            if pp[window] < 0.93 * pp[window - side]:
                out[window] = max(out[window], whole[window + side])
    return out
