"""Picks heartbeats among the peaks of a detection curve sampled at 125 Hz.

These are the decision rules of Pan and Tompkins (1985): a threshold between the signal and
noise levels, a refractory period, a test for the weaker wave that follows a beat, and a search
back over long pauses. The signal level here is a median over the seconds on both sides, not a
running average, so a flat start or a burst of noise is forgotten as soon as it ends.
"""

from typing import NamedTuple

import numpy as np

from bpbench.arrays import FS_HZ, Indices, Mask, Samples
from bpbench.signals.jit import compilable, kernel, leaf
from bpbench.signals.order import median_of

_CELL = 2 * FS_HZ  # holds a beat at any rate from 30 a minute
_CELLS_EACH_SIDE = 3
_LONG_PAUSE = 1.5
_EXTRA_BEAT = 1.25
_HIGHEST_THRESHOLD = 0.6


class Rules(NamedTuple):
    """Times are in samples; strengths are fractions of the beats around."""

    refractory: int
    threshold: float
    search_back: float
    echo_before: int
    echo_after: int
    """How far from a beat its own smaller waves lie: P and T, or the dicrotic wave."""
    echo: float


@kernel
def _is_summit(curve: Samples) -> Mask:
    out = np.zeros(len(curve), np.bool_)
    before, here, after, inner = curve[:-2], curve[1:-1], curve[2:], out[1:]
    for i in range(len(here)):
        inner[i] = (here[i] > before[i]) & (here[i] >= after[i]) & (here[i] > 0)
    return out


@kernel
def _candidates(curve: Samples, summits: Indices, refractory: int) -> Indices:
    """Keep the highest summit of each refractory period. Branches here would be mispredicted."""
    peaks = np.empty(len(summits) + 1, np.int64)
    count, best, highest = np.uint64(0), -refractory, np.float32(0)
    for at in summits:
        height = curve[np.uint64(at)]
        apart = at - best >= refractory
        better = apart | (height > highest)
        best, highest = at if better else best, height if better else highest
        count += np.uint64(apart)
        peaks[count] = best
    return peaks[1 : np.int64(count) + 1]


@kernel
def _beat_levels(peaks: Indices, strength: Samples, cells: int) -> Samples:
    """The typical strength of a beat around each cell. Cells with no peak have no say."""
    highest = np.zeros(cells, np.float32)
    for i in range(len(peaks)):
        cell = peaks[i] // _CELL
        highest[cell] = max(highest[cell], strength[i])
    levels = np.zeros(cells, np.float32)
    scratch = np.empty(2 * _CELLS_EACH_SIDE + 1, np.float32)
    for cell in range(cells):
        count = 0
        for near in range(max(cell - _CELLS_EACH_SIDE, 0), min(cell + _CELLS_EACH_SIDE + 1, cells)):
            if highest[near] > 0:
                scratch[count] = highest[near]
                count += 1
        levels[cell] = median_of(scratch, count)
    return levels


@kernel
def _noise_levels(peaks: Indices, between: Samples, cells: int) -> Samples:
    """The mean strength halfway between peaks, in each cell."""
    total, count = np.zeros(cells, np.float32), np.zeros(cells, np.float32)
    for i in range(len(between)):
        total[peaks[i] // _CELL] += between[i]
        count[peaks[i] // _CELL] += 1
    for cell in range(cells):
        total[cell] /= max(count[cell], np.float32(1))
    return total


@kernel
def _strong_peaks(
    peaks: Indices, strength: Samples, levels: Samples, noise: Samples, rules: Rules
) -> Indices:
    chosen = np.empty(len(peaks), np.int64)
    count = 0
    for i in range(len(peaks)):
        level = levels[peaks[i] // _CELL]
        needed = rules.threshold * level + noise[peaks[i] // _CELL]
        if strength[i] < min(needed, _HIGHEST_THRESHOLD * level):
            continue
        if count:
            last = chosen[count - 1]
            apart = peaks[i] - peaks[last]
            if apart < rules.echo_after and strength[i] < rules.echo * min(strength[last], level):
                continue
            if apart < rules.echo_before and strength[last] < rules.echo * min(strength[i], level):
                count -= 1
        chosen[count] = i
        count += 1
    return chosen[:count]


@leaf
def _usual_interval(peaks: Indices, chosen: Indices, at: int, scratch: Samples) -> float:
    count = 0
    for i in range(max(at - 4, 1), min(at + 5, len(chosen))):
        scratch[count] = peaks[chosen[i]] - peaks[chosen[i - 1]]
        count += 1
    return median_of(scratch, count)


@kernel
def _correct_rhythm(
    peaks: Indices, strength: Samples, levels: Samples, chosen: Indices, rules: Rules
) -> Indices:
    """Drop a weak peak that splits an ordinary interval, and look again in long pauses."""
    beats = np.empty(len(peaks), np.int64)
    scratch = np.empty(9, np.float32)
    count, last = 0, -1
    usual = 0.0
    for k in range(len(chosen)):
        i = chosen[k]
        if k % 4 == 1:
            usual = _usual_interval(peaks, chosen, k + 1, scratch)
        if last >= 0 and k + 1 < len(chosen):
            following = chosen[k + 1]
            splits = peaks[following] - peaks[last] < _EXTRA_BEAT * usual
            if splits and strength[i] < rules.echo * min(strength[last], strength[following]):
                continue
        while last >= 0 and peaks[i] - peaks[last] > _LONG_PAUSE * usual:
            best = -1
            for j in range(last + 1, i):
                after, before = peaks[j] - peaks[last], peaks[i] - peaks[j]
                if best >= 0 and after > _LONG_PAUSE * usual:
                    break
                clear = after >= max(rules.echo_after, 0.5 * usual) and before >= 0.5 * usual
                strong_enough = strength[j] >= rules.search_back * levels[peaks[j] // _CELL]
                if clear and strong_enough and (best < 0 or strength[j] > strength[best]):
                    best = j
            if best < 0:
                break
            beats[count], last = peaks[best], best
            count += 1
        beats[count], last = peaks[i], i
        count += 1
    return beats[:count]


@compilable
def pick_beats(curve: Samples, rules: Rules, is_energy: bool = False) -> Indices:
    """The samples at which `curve` peaks because of a heartbeat."""
    peaks = _candidates(curve, np.flatnonzero(_is_summit(curve)), rules.refractory)
    strength = np.sqrt(curve[peaks]) if is_energy else curve[peaks]
    levels = _beat_levels(peaks, strength, len(curve) // _CELL + 1)
    noise = np.zeros_like(levels)
    if is_energy:
        noise = _noise_levels(peaks, np.sqrt(curve[(peaks[1:] + peaks[:-1]) // 2]), len(levels))
    chosen = _strong_peaks(peaks, strength, levels, noise, rules)
    return _correct_rhythm(peaks, strength, levels, chosen, rules)
