"""The keys of a registry entry that describe its paper. None of them affects a board's result."""

from typing import Literal

from pydantic import Field

from bpbench.splitting.protocols import ProtocolName
from bpbench.text.keys import Keys, Name


class ReportedStats(Keys):
    mae: float | None = None
    md: float | None = None
    sd: float | None = None
    rmse: float | None = None
    r: float | None = None
    r2: float | None = None
    mape: float | None = None
    cp5: float | None = None
    cp10: float | None = None
    cp15: float | None = None
    r2_adjusted: float | None = None
    durbin_watson: float | None = None
    within_limits: float | None = None
    """Per cent of the errors that lie inside the limits of agreement."""
    bhs: str | None = None
    aami: str | None = None
    ieee: str | None = None


class Reported(Keys):
    """A paper's own figures, on its own data."""

    sbp: ReportedStats | None = None
    dbp: ReportedStats | None = None
    map: ReportedStats | None = None
    note: str = ""


class Period(Keys):
    title: str
    span_s: tuple[float, float]
    """Of each record's kept signal."""
    reported: Reported = Reported()


class Subgroup(Keys):
    test_percent: int = Field(gt=0, lt=100)
    validation_percent: int = Field(gt=0, lt=100)
    reported: Reported = Reported()


Exhibit = Literal[
    "results", "periods", "calibration", "af", "durations", "pressures", "histogram",
    "bland-altman", "scatter", "cumulative", "calibration-scatter", "af-scatter", "trends",
]  # fmt: skip


class Paper(Keys):
    """What `reproduce` does beyond training the entry once. docs/papers.md explains each."""

    variants: tuple[Name, ...] = ()
    trainings: int = Field(default=1, ge=1, le=100)
    within_subjects: bool = False
    one_record: bool = False
    block_s: float | None = Field(default=None, gt=0)
    bounds_each_segment: bool = False
    periods: tuple[Period, ...] = ()
    """It trains on the first, and is tested on each."""
    also_shuffled: str = ""
    """Why the paper may have shuffled its segments after all."""
    calibration_segments: int = Field(default=0, ge=0)
    af: Subgroup | None = None
    exhibits: dict[Exhibit, str] = {"histogram": "", "bland-altman": "", "scatter": ""}
    """The figures to draw; and for any figure or table, its number in the paper."""


class Publication(Keys):
    citation: str = ""
    doi: str | None = None
    recipe: str | None = None
    protocol: ProtocolName | None = None
    test_percent: int | None = Field(default=None, gt=0, lt=100)
    validation_percent: int | None = Field(default=None, gt=0, lt=100)
    """These four give the paper's own curation and split."""
    paper: Paper = Field(default=Paper(), exclude=True)
    reported: Reported = Reported()
    reported_calibrated: Reported | None = None
    assumptions: tuple[str, ...] = ()
