"""The limits that the standards put on errors. docs/standards.md gives their sources."""

import math
from typing import Final

from bpbench.metrics.readings import EDGE_MMHG

AAMI_SUBJECTS: Final = 85
BHS_SHARES: Final = {"A": (60, 85, 95), "B": (50, 75, 90), "C": (40, 65, 85)}
_IEEE_MAE: Final = {"A": 5, "B": 6, "C": 7}
# ISO 81060-2:2018, criterion 2: one row per whole mmHg of mean error, one column per tenth.
_SUBJECT_SD_LIMITS: Final = (
    *(6.95, 6.95, 6.95, 6.95, 6.93, 6.92, 6.91, 6.90, 6.89, 6.88),
    *(6.87, 6.86, 6.84, 6.82, 6.80, 6.78, 6.76, 6.73, 6.71, 6.68),
    *(6.65, 6.62, 6.58, 6.55, 6.51, 6.47, 6.43, 6.39, 6.34, 6.30),
    *(6.25, 6.20, 6.14, 6.09, 6.03, 5.97, 5.89, 5.83, 5.77, 5.70),
    *(5.64, 5.56, 5.49, 5.41, 5.33, 5.25, 5.16, 5.08, 5.01, 4.90),
    4.79,
)


def exceeds(value: float, limit: float) -> bool:
    """A value at the limit, or one that could not be computed, does not exceed it."""
    return abs(value) > limit + EDGE_MMHG


def bhs_grade(cp5: float, cp10: float, cp15: float) -> str:
    """BHS 1993, from the percentages of errors within 5, 10 and 15 mmHg."""
    for grade, least in BHS_SHARES.items():
        if cp5 >= least[0] and cp10 >= least[1] and cp15 >= least[2]:
            return grade
    return "D"


def ieee_grade(mae: float) -> str:
    """IEEE 1708-2014, whose grades 1708a-2019 keeps."""
    return next((grade for grade, limit in _IEEE_MAE.items() if not exceeds(mae, limit)), "D")


def ieee_2025_grade(mae: float, md: float) -> str:
    return "D" if exceeds(md, 5) else ieee_grade(mae)


def aami_grade(md: float, sd: float, subjects: int) -> str:
    """Criterion 1, the only one that applies to an arterial reference."""
    if exceeds(md, 5) or exceeds(sd, 8):
        return "fail"
    return "pass" if subjects >= AAMI_SUBJECTS else "insufficient"


def subject_sd_limit(md: float) -> float | None:
    """Criterion 2's limit on the SD of the subjects' mean errors; None if no SD can pass."""
    if exceeds(md, 5):
        return None
    return _SUBJECT_SD_LIMITS[math.floor((abs(md) + EDGE_MMHG) * 10 + 0.5)]
