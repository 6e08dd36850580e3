"""The protocols, and the few values from which a split follows."""

import math
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Final, Literal, get_args

from bpbench.arrays import WINDOW_S
from bpbench.errors import UsageError, check_choice
from bpbench.spelling import setting
from bpbench.storage.fingerprint import identity_fields

ProtocolName = Literal["subject", "calibrated", "temporal", "random"]
PROTOCOLS: Final = get_args(ProtocolName)
UNSEEN_PROTOCOLS: Final = ("subject", "calibrated")
"""Those that test on subjects who are never seen in training."""
CALIBRATED_PROTOCOLS: Final = ("calibrated", "temporal")
"""Those under which a pressure of each test subject is known."""
CALIBRATIONS: Final = ("offset", "shrunk", "finetune")
SCORED_PARTS: Final = ("test", "validation")
"""What `on` may be."""
AS_INPUT: Final = "input"
"""The calibration of a run whose model took the reading itself. It stands beside either kind."""
_MOST_SEED: Final = 2**31 - 1
_MOST_CALIBRATION_S: Final = 10**7
_CALIBRATION_LIMITS: Final = {
    "cuff_error": 50,
    "calibration_gap_s": _MOST_CALIBRATION_S,
    "recalibrate_min": _MOST_CALIBRATION_S,
}


def check_seed(seed: int) -> int:
    if not 0 <= seed <= _MOST_SEED:
        raise UsageError(f"{seed} cannot be a seed.", f"Use 0 to {_MOST_SEED}.")
    return seed


@dataclass(frozen=True)
class CalibrationPlan:
    """When each test subject is calibrated under the `calibrated` protocol, and how exactly."""

    calibration_s: float = 60.0
    """The kept signal that one calibration takes."""
    cuff_error: float = 0.0
    """The SD, in mmHg, of the error in each calibration's SBP and DBP."""
    calibration_gap_s: float = 0.0
    """Time after each calibration that is not tested."""
    recalibrate_min: float = 0.0
    """Time from one calibration to the next; 0 for only one."""

    def __post_init__(self) -> None:
        if not 0 < self.calibration_s <= _MOST_CALIBRATION_S:
            raise UsageError(
                f"a calibration cannot last {self.calibration_s:g} s.",
                f"Give {setting('calibration_s')} above 0 and up to {_MOST_CALIBRATION_S}.",
            )
        for name, most in _CALIBRATION_LIMITS.items():
            if not 0 <= (value := getattr(self, name)) <= most:
                raise UsageError(f"{setting(name)} cannot be {value:g}.", f"Give 0 to {most}.")
            # 5 and 5.0 must give one fingerprint.
            object.__setattr__(self, name, float(value))

    @property
    def windows(self) -> int:
        return math.ceil(self.calibration_s / WINDOW_S)

    def check_leaves_a_test(self) -> None:
        untested_s = self.windows * WINDOW_S + self.calibration_gap_s
        if 0 < self.recalibrate_min * 60 <= untested_s:
            raise UsageError(
                f"calibrating every {self.recalibrate_min:g} min leaves nothing to test: "
                f"a calibration and its gap take {untested_s:g} s.",
                f"Use a longer {setting('recalibrate_min')}, "
                f"or a shorter {setting('calibration_s')}.",
            )

    def content(self) -> dict[str, Any]:
        return identity_fields(self) | {"calibration_s": self.windows * WINDOW_S}


CALIBRATION_SETTINGS: Final = tuple(field.name for field in fields(CalibrationPlan))


@dataclass(frozen=True)
class SplitSettings:
    """The values from which a split of any dataset follows."""

    NOT_IN_IDENTITY: ClassVar = {"test_dataset"}
    """A split's fingerprint holds that dataset's own fingerprint, in place of its name."""
    ALWAYS_IN_IDENTITY: ClassVar = {
        "protocol", "seed", "folds", "test_percent", "validation_percent",
    }  # fmt: skip

    protocol: str = "subject"
    seed: int = 0
    folds: int = 1
    calibration: CalibrationPlan | None = None
    """Present under the `calibrated` protocol, and None under every other."""
    test_dataset: str | None = None
    """The name of another dataset of the workspace, all of which is tested."""
    test_percent: int = 20
    validation_percent: int = 10
    sides: Literal["id"] | dict[str, list[str]] | None = None
    """`id` gives each subject a part by its own hash alone. Lists name what `train`, `validation`
    and `test` hold. With neither, subjects are assigned in the order of their hashes."""
    fold_lists: list[list[str]] | None = None
    """What each fold tests, named as in `sides`. The other folds train and validate."""
    suite: dict[str, Any] | None = None
    """Its `name`, `version` and `definition`."""

    def __post_init__(self) -> None:
        check_choice("protocol", self.protocol, PROTOCOLS)
        check_seed(self.seed)
        plan = (self.calibration or CalibrationPlan()) if self.protocol == "calibrated" else None
        object.__setattr__(self, "calibration", plan)
        if plan:
            plan.check_leaves_a_test()
        if self.folds < 1:
            raise UsageError(f"a split cannot have {self.folds} folds.", "Use 1 or more.")
        if self.folds > 1 and (self.protocol == "temporal" or self.test_dataset):
            cause = setting("test_dataset") if self.test_dataset else "the temporal protocol"
            raise UsageError(
                f"{cause} already tests every subject, so it has no folds.",
                f"Leave out {setting('folds')}.",
            )
        if self.test_dataset and self.protocol not in UNSEEN_PROTOCOLS:
            raise UsageError(
                f"the {self.protocol} protocol tests on the training subjects, but "
                f"{setting('test_dataset')} tests on other subjects.",
                f"Use {setting('protocol', 'subject')} or calibrated.",
            )

    def listed_sides(self, fold: int) -> dict[str, list[str]] | None:
        """Return what a fold's sides hold, if lists name that."""
        if not self.fold_lists:
            return self.sides if isinstance(self.sides, dict) else None
        others = (names for at, names in enumerate(self.fold_lists) if at != fold)
        return {"train": [name for each in others for name in each], "test": self.fold_lists[fold]}

    def check_fold(self, fold: int) -> None:
        if not 0 <= fold < self.folds:
            raise UsageError(
                f"there is no fold {fold} in a split of {self.folds}.",
                f"Folds count from 0, and {setting('folds')} sets how many there are.",
            )

    def content(self) -> dict[str, Any]:
        """Return what decides the split, as flat keys that are equal for equal splits."""
        values = identity_fields(self)
        values.pop("calibration", None)
        return values | (
            self.calibration.content() if self.calibration else {"calibration_s": None}
        )


def split_settings(**values: Any) -> SplitSettings:
    """Build the settings from flat keys, as flags, suites and stored splits give them."""
    plan = {name: values.pop(name) for name in CALIBRATION_SETTINGS if name in values}
    return SplitSettings(**values, calibration=CalibrationPlan(**plan))
