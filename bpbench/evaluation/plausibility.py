"""Notices predictions that are far from any real pressure, and names the likely cause."""

from dataclasses import replace
from typing import Final

import numpy as np

from bpbench.arrays import Samples
from bpbench.console import log
from bpbench.storage.runs import RunInfo

_SBP_MMHG: Final = (30, 350)
_DBP_MMHG: Final = (0, 250)
_LEAST_SHARE: Final = 0.01
"""A sound model can have a few wild answers, which its errors show well enough."""
_ABSURD_MMHG: Final = 1_000
"""But a single answer this large can spoil a mean."""


def implausibility(predicted: Samples) -> str | None:
    """Say in full sentences what is wrong with (n, 2) or (n, 3) predictions, if anything is."""
    sbp, dbp = predicted[np.isfinite(predicted).all(axis=1), :2].T
    if not len(sbp):
        return None
    medians = f"median SBP {np.median(sbp):,.1f} and DBP {np.median(dbp):,.1f}"
    if np.median(np.maximum(np.abs(sbp), np.abs(dbp))) < _SBP_MMHG[0]:
        return (
            f"Its predictions are far below any real pressure ({medians}). Its output is probably "
            "still scaled or standardised, and must be converted to mmHg."
        )
    low, high = np.minimum(sbp, dbp), np.maximum(sbp, dbp)
    is_wild = (high < _SBP_MMHG[0]) | (high > _SBP_MMHG[1])
    is_wild |= (low < _DBP_MMHG[0]) | (low > _DBP_MMHG[1])
    largest = max(high.max(), -low.min())
    if is_wild.mean() >= _LEAST_SHARE or largest > _ABSURD_MMHG:
        return (
            f"{is_wild.sum():,} of its {len(sbp):,} predictions are far outside any real pressure "
            f"({medians}; the largest is {largest:,.0f} in size). Its input is probably not "
            "scaled, filtered or ordered as in its training, or else its output is not in mmHg."
        )
    if (sbp < dbp).mean() > 0.5:
        return (
            f"Its SBP is mostly below its DBP ({medians}). Its output columns are probably "
            "swapped: the order is SBP, then DBP."
        )
    return None


def with_plausibility(run: RunInfo, predicted: Samples) -> RunInfo:
    """Warn of implausible predictions, now and on every board that shows the run."""
    if not (problem := implausibility(predicted)):
        return run
    log(f"warning: {run.model}: {problem}")
    return replace(run, caveats=[*run.caveats, problem])
