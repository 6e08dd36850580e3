"""Typical beats of made-up people, who differ about as much as ICU patients do."""

import numpy as np

from bpbench.signals.likeness import BEAT_SAMPLES, typical_beat


def beats_of(people, seed=0):
    """One beat for each entry of `people`. Equal entries are one person, on another day."""
    rng, time = np.random.default_rng(seed), np.linspace(0, np.pi, BEAT_SAMPLES)
    waves = np.sin(np.arange(1, 9)[:, None] * time)
    shapes = rng.normal(size=(max(people) + 1, 8))[people] + rng.normal(0, 0.03, (len(people), 8))
    return np.array([typical_beat(np.tile(shape @ waves, (3, 1))) for shape in shapes])
