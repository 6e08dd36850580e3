"""Training examples held in memory, with pressure written into the pulse's delay and shape."""

from dataclasses import dataclass, replace

import numpy as np

from bpbench.arrays import FS_HZ
from bpbench.models.protocol import Batch, Calibration, Inputs


@dataclass(frozen=True)
class ArrayExamples:
    all: Batch

    def __len__(self):
        return len(self.all.y)

    def take(self, rows):
        whole = self.all
        abp, person = (None if each is None else each[rows] for each in (whole.abp, whole.person))
        return Batch(whole.inputs.take(rows), whole.y[rows], abp, person)

    def label_moments(self):
        return self.all.y.mean(axis=0), self.all.y.std(axis=0)

    def shuffled(self, size, seed, skip=0):
        random, waiting = np.random.default_rng(seed), np.empty(0, int)
        while True:
            while len(waiting) < skip + size:
                waiting = np.concatenate([waiting, random.permutation(len(self))])
            yield self.take(waiting[skip : skip + size])
            waiting, skip = waiting[skip + size :], 0

    def sweep(self, size, limit=None):
        count = min(limit or len(self), len(self))
        rows = np.arange(count) * len(self) // max(count, 1)
        for start in range(0, count, size):
            yield self.take(rows[start : start + size])


def simulated_examples(spec, count, seed=0, offset_mmhg=0.0):
    random = np.random.default_rng(seed)
    level = random.uniform(-1, 1, (count, 1))
    rr_s = random.uniform(0.7, 0.9, (count, 1))
    pat_s = 0.3 - 0.08 * level
    sbp, dbp = 125 + 30 * level + offset_mmhg, 70 + 15 * level + offset_mmhg
    x, abp = np.empty((count, 0, 0)), None
    if spec:
        time_s = np.arange(spec.length) / FS_HZ
        if spec.mode == "window":
            time_s = np.arange(spec.length) * spec.seconds / spec.length + random.uniform(
                0, 1, (count, 1)
            )
        elif spec.fit == "interpolate":
            time_s = np.linspace(0, 2, spec.length) * rr_s

        def bumps(at_s, width_s):
            return np.exp(-((((time_s - at_s + rr_s / 2) % rr_s - rr_s / 2) / width_s) ** 2))

        pulse = bumps(pat_s + 0.1, 0.08) + (0.45 + 0.25 * level) * bumps(pat_s + 0.33, 0.09)
        waves = {"ecg": bumps(0, 0.02) + (0.25 + 0.15 * level) * bumps(0.28, 0.05), "ppg": pulse}
        x = np.stack([2 * waves[name] - 1 for name in spec.signals], axis=-1)
        x += random.normal(0, 0.002, x.shape)
        if spec.mode == "beatpair" and spec.fit != "interpolate":
            x *= (time_s < 2 * rr_s)[:, :, None]
        if spec.waveform:
            abp = (dbp + (sbp - dbp) * pulse).astype(np.float32)
    measured = (x, np.hstack([rr_s, rr_s]), 60 / rr_s[:, 0], pat_s[:, 0])
    inputs = Inputs(*(value.astype(np.float32) for value in measured))
    y = np.hstack([sbp, dbp, (sbp + 2 * dbp) / 3]).astype(np.float32)
    return ArrayExamples(Batch(inputs, y, abp))


def examples_for(entry, count, seed=0):
    """A calibration is another example's, so that holding it is worse than the mean."""
    own = simulated_examples(entry.input, count, seed).all
    if entry.calibration:
        then = simulated_examples(entry.input, count, seed + 1000).all
        inputs = replace(then.inputs, x=np.tile(then.inputs.x, (1, entry.paired, 1)))
        calibration = Calibration(then.y, np.full(count, 300, np.float32), inputs)
        own = replace(own, inputs=replace(own.inputs, calibration=calibration))
    return ArrayExamples(own)
