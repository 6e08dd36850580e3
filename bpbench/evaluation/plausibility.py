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


def _diagnosis(sbp: Samples, dbp: Samples) -> str | None:
    if np.median(np.maximum(np.abs(sbp), np.abs(dbp))) < _SBP_MMHG[0]:
        return (
            "Its predictions are far below any real pressure. Its output is probably still scaled "
            "or standardised, and must be converted to mmHg."
        )
    low, high = np.minimum(sbp, dbp), np.maximum(sbp, dbp)
    is_wild = (high < _SBP_MMHG[0]) | (high > _SBP_MMHG[1])
    is_wild |= (low < _DBP_MMHG[0]) | (low > _DBP_MMHG[1])
    if is_wild.mean() >= _LEAST_SHARE or max(high.max(), -low.min()) > _ABSURD_MMHG:
        return (
            f"{'Most' if is_wild.mean() > 0.5 else 'Some'} of its predictions are far outside any "
            "real pressure. Its input is probably not scaled, filtered or ordered as in its "
            "training, or else its output is not in mmHg."
        )
    if (sbp < dbp).mean() > 0.5:
        return (
            "Its SBP is mostly below its DBP. Its output columns are probably swapped: the order "
            "is SBP, then DBP."
        )
    return None


def implausibility(predicted: Samples, with_figures: bool = True) -> str | None:
    """Say in full sentences what is wrong with (n, 2) or (n, 3) predictions, if anything is."""
    sbp, dbp = predicted[np.isfinite(predicted).all(axis=1), :2].T
    problem = _diagnosis(sbp, dbp) if len(sbp) else None
    if not (problem and with_figures):
        return problem
    return (
        f"{problem} Its median is {np.median(sbp):,.1f} / {np.median(dbp):,.1f}, and its SBP "
        f"ranges from {sbp.min():,.1f} to {sbp.max():,.1f}."
    )


def with_plausibility(run: RunInfo, predicted: Samples) -> RunInfo:
    """Warn of implausible predictions, now and on every board that shows the run."""
    # With no figures in it, the folds of a row share one caveat.
    if not (caveat := implausibility(predicted, with_figures=False)):
        return run
    log(f"warning: {run.model}: {implausibility(predicted)}")
    return replace(run, caveats=[*run.caveats, caveat])
