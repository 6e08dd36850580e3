"""Opens what a model is to run on, and compares its estimates with any arterial line there."""

import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bpbench.arrays import Samples
from bpbench.curation.recipe import Recipe
from bpbench.errors import RecordError, counted
from bpbench.prediction.estimates import GOOD, ROLES, Estimate, arterial_pressures
from bpbench.sources.opening import open_record, record_at
from bpbench.sources.recording import ReadOptions, Recording, Role
from bpbench.sources.stream import read_stream


def open_signals(record: str, options: ReadOptions, needs_ecg: bool, *more: Role) -> Recording:
    """An ECG that is not needed is still read if it is there, since it helps to judge the PPG."""
    if record == "-":
        return read_stream(sys.stdin.buffer, options, needs_ecg)
    ref = record_at(Path(record))
    try:
        return open_record(ref, options, (*ROLES, *more))
    except RecordError:
        if needs_ecg or "ecg" in options.signals:
            raise
        return open_record(ref, options, ("ppg", *more))


def arterial_line(
    record: str, options: ReadOptions, needs_ecg: bool, recipe: Recipe
) -> dict[int, Samples]:
    """Read apart from the estimates, so that it can neither reach them nor stop them."""
    if record == "-":
        return {}
    try:
        return arterial_pressures(open_signals(record, options, needs_ecg, "abp").pieces(), recipe)
    except RecordError:
        return {}


def error_in_words(estimates: Sequence[Estimate], line: dict[int, Samples]) -> str:
    both = [each for each in estimates if each.quality == GOOD and each.time_s in line]
    if not both:
        return ""
    errors = np.array([[e.sbp, e.dbp] for e in both], float) - [line[e.time_s][:2] for e in both]
    (sbp, dbp), (sbp_md, dbp_md) = np.abs(errors).mean(axis=0), errors.mean(axis=0)
    return (
        f"Against the arterial line, over {counted(len(both), 'estimate')}: MAE {sbp:.1f} / "
        f"{dbp:.1f} mmHg (SBP / DBP), mean error {sbp_md:+.1f} / {dbp_md:+.1f}."
    )
