"""The protocols, and the few values from which a split follows."""

import math
from dataclasses import asdict, dataclass
from typing import Any, Final, Literal, get_args

from bpbench.arrays import WINDOW_S
from bpbench.errors import UsageError, check_choice

ProtocolName = Literal["subject", "calibrated", "temporal", "random"]
PROTOCOLS: Final = get_args(ProtocolName)
UNSEEN_PROTOCOLS: Final = ("subject", "calibrated")
"""Those that test on subjects who are never seen in training."""
CALIBRATED_PROTOCOLS: Final = ("calibrated", "temporal")
"""Those under which a pressure of each test subject is known."""
CALIBRATIONS: Final = ("offset", "finetune")
AS_INPUT: Final = "input"
"""The calibration of a run whose model took the reading itself. It stands beside either kind."""
_MOST_SEED: Final = 2**31 - 1
_MOST_CALIBRATION_S: Final = 10**7
CALIBRATION_LIMITS: Final = {
    "cuff_error": 50,
    "calibration_gap_s": _MOST_CALIBRATION_S,
    "recalibrate_min": _MOST_CALIBRATION_S,
}
"""The settings that make a calibration more like a cuff's, each with its largest value."""
CALIBRATION_SETTINGS: Final = ("calibration_s", *CALIBRATION_LIMITS)


def check_seed(seed: int) -> int:
    if not 0 <= seed <= _MOST_SEED:
        raise UsageError(f"{seed} cannot be a seed.", f"Use 0 to {_MOST_SEED}.")
    return seed


def flag(setting: str) -> str:
    return "--" + setting.replace("_", "-")


@dataclass(frozen=True)
class Design:
    """How a paper's experiment departs from our protocols. No board is made with one."""

    within_subjects: bool = False
    """Under `random`, deal each person's windows by themselves."""
    turn: tuple[int, int] | None = None
    """(k, K): part k of K of all that is not tested validates."""
    one_record: bool = False
    """Use only the record of each subject that has the most kept windows."""
    period_s: tuple[float, float] | None = None
    """Use only this part of each record's kept signal."""
    test_period_s: tuple[float, float] | None = None
    """Test on this part in its place, for everyone who is tested."""
    block_s: float | None = None
    """Use a segment only if it lies in one block of this length, all of which was kept."""
    bounds: tuple[tuple[float, float], ...] | None = None
    """Use a segment only if its own SBP, DBP and pulse pressure lie in these."""


@dataclass(frozen=True)
class SplitSettings:
    protocol: str = "subject"
    seed: int = 0
    folds: int = 1
    calibration_s: float = 60.0
    """Kept signal that each test subject gives for calibration, under `calibrated`."""
    test_dataset: str | None = None
    """The name of another dataset of the workspace, all of which is tested."""
    test_percent: int = 20
    validation_percent: int = 10
    cuff_error: float = 0.0
    """The SD, in mmHg, of the error in each calibration's SBP and DBP."""
    calibration_gap_s: float = 0.0
    """Time after each calibration that is not tested."""
    recalibrate_min: float = 0.0
    """Time from one calibration to the next; 0 for only one."""
    sides: Literal["id"] | dict[str, list[str]] | None = None
    """`id` gives each subject a side by its own hash alone. Lists name what `train`, `validation`
    and `test` hold. With neither, subjects are dealt in the order of their hashes."""
    suite: dict[str, Any] | None = None
    """Its `name`, `version` and `definition`."""
    design: Design = Design()

    def __post_init__(self) -> None:
        check_choice("protocol", self.protocol, PROTOCOLS)
        check_seed(self.seed)
        if self.folds < 1:
            raise UsageError(f"a split cannot have {self.folds} folds.", "Use 1 or more.")
        if not 0 < self.calibration_s <= _MOST_CALIBRATION_S:
            raise UsageError(
                f"a calibration cannot last {self.calibration_s:g} s.",
                f"Give --calibration-s above 0 and up to {_MOST_CALIBRATION_S}.",
            )
        for name, most in CALIBRATION_LIMITS.items():
            if not 0 <= (value := getattr(self, name)) <= most:
                raise UsageError(f"{flag(name)} cannot be {value:g}.", f"Give 0 to {most}.")
        untested_s = self.calibration_windows * WINDOW_S + self.calibration_gap_s
        if 0 < self.recalibrate_min * 60 <= untested_s:
            raise UsageError(
                f"calibrating every {self.recalibrate_min:g} min leaves nothing to test: "
                f"a calibration and its gap take {untested_s:g} s.",
                "Use a longer --recalibrate-min, or a shorter --calibration-s.",
            )
        if self.folds > 1 and (self.protocol == "temporal" or self.test_dataset):
            cause = "--test-dataset" if self.test_dataset else "the temporal protocol"
            raise UsageError(
                f"{cause} already tests every subject, so it has no folds.", "Leave out --folds."
            )
        if self.test_dataset and self.protocol not in UNSEEN_PROTOCOLS:
            raise UsageError(
                f"the {self.protocol} protocol tests on the training subjects, "
                "and --test-dataset on others.",
                "Use --protocol subject or calibrated.",
            )

    @property
    def calibration_windows(self) -> int:
        return math.ceil(self.calibration_s / WINDOW_S) if self.protocol == "calibrated" else 0

    def check_fold(self, fold: int) -> None:
        if not 0 <= fold < self.folds:
            raise UsageError(
                f"there is no fold {fold} in a split of {self.folds}.",
                "Folds count from 0, and --folds sets how many there are.",
            )

    def content(self) -> dict[str, Any]:
        """What decides the split, in a form that is equal for equal splits."""
        optional = CALIBRATION_LIMITS if self.protocol == "calibrated" else ()
        return {
            "protocol": self.protocol,
            "seed": self.seed,
            "folds": self.folds,
            "calibration_s": self.calibration_windows * WINDOW_S or None,
            "test_percent": self.test_percent,
            "validation_percent": self.validation_percent,
            **{name: float(value) for name in optional if (value := getattr(self, name))},
            **{name: value for name in ("sides", "suite") if (value := getattr(self, name))},
            **({"design": asdict(self.design)} if self.design != Design() else {}),
        }
