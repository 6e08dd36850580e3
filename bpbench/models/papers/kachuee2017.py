"""Kachuee et al. 2017, in outline: ten features of a beat, and AdaBoost."""

import numpy as np

from bpbench.arrays import FS_HZ, Samples
from bpbench.models.boosting import BoostedTrees
from bpbench.models.protocol import Inputs
from bpbench.models.pulse_features import describe_pulses
from bpbench.segmentation.spec import InputSpec


def features(inputs: Inputs) -> Samples:
    """Of the pulse that follows the R peak at which a beat pair starts."""
    count = len(inputs.x)
    first, second = np.rint(inputs.rr_s * FS_HZ).T
    pulses = describe_pulses(
        inputs.x[:, :, 0], np.arange(count), np.zeros(count), first, first + second
    )
    arrivals = (pulses.foot_s, pulses.steepest_s, pulses.peak_s)
    stiffness = 1 / (pulses.inflection_s - pulses.peak_s)
    return np.column_stack([*arrivals, pulses.hr_bpm, pulses.reflection, stiffness, pulses.areas])


def build(spec: InputSpec) -> BoostedTrees:
    return BoostedTrees(features)
