"""What a suite's file may say. docs/suites.md explains each key."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from bpbench.arrays import WINDOW_S
from bpbench.models.entry import Name, ReportedStats
from bpbench.models.protocol import Budget
from bpbench.sources.excerpts import Excerpts
from bpbench.sources.limits import MAX_FS_HZ, MIN_FS_HZ
from bpbench.splitting.protocols import UNSEEN_PROTOCOLS, ProtocolName

_EXCERPTS_AN_HOUR = 6
_SHORTEST_EXCERPT_S = 30


def _not_yes_or_no(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("give a number, not yes or no")
    return value


def _listed(value: Any) -> Any:
    """One value may stand without its brackets."""
    return value if isinstance(value, list) else [] if value is None else [value]


_Count = Annotated[int, BeforeValidator(_not_yes_or_no), Field(ge=0, lt=2**31)]
_Amount = Annotated[float, BeforeValidator(_not_yes_or_no)]
_Names = Annotated[list[str], BeforeValidator(_listed)]


class _Keys(BaseModel):
    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True
    )


class SplitKeys(_Keys):
    seed: _Count = 0
    test_percent: _Count = Field(default=20, ge=1)
    validation_percent: _Count = Field(default=10, ge=1)
    calibration_s: _Amount = 60.0
    cuff_error: _Amount = 0.0
    calibration_gap_s: _Amount = 0.0
    recalibrate_min: _Amount = 0.0
    train: _Names = []
    validation: _Names = []
    test: _Names = []
    random_test: _Names = []

    @property
    def listed(self) -> list[str]:
        return [*self.train, *self.validation, *self.test, *self.random_test]

    def sides(self, protocol: str) -> Literal["id"] | dict[str, list[str]] | None:
        unseen = protocol in UNSEEN_PROTOCOLS
        if test := self.test if unseen else self.random_test if protocol == "random" else []:
            lists = {"train": self.train, "validation": self.validation, "test": test}
            return {side: names for side, names in lists.items() if names}
        return "id" if unseen else None

    @model_validator(mode="after")
    def _is_a_split(self) -> Self:
        if self.test_percent + self.validation_percent >= 100:
            raise ValueError("test_percent and validation_percent leave nothing to train on")
        if self.listed and not (self.train and self.test):
            raise ValueError("lists of sides need both `train` and `test`")
        if len(set(self.listed)) < len(self.listed):
            twice = next(name for name in self.listed if self.listed.count(name) > 1)
            raise ValueError(f"'{twice}' is listed twice")
        return self


class ReportedFigures(_Keys):
    model: str
    protocol: ProtocolName = "subject"
    sbp: ReportedStats = ReportedStats()
    dbp: ReportedStats = ReportedStats()
    source: str


class SuiteFile(_Keys):
    name: Name
    version: _Count = Field(default=1, ge=1)
    description: str = ""

    db: str
    subjects: Annotated[
        Annotated[_Count, Field(ge=1)] | None,
        BeforeValidator(lambda value: None if value == "all" else value),
    ] = None
    records: Any = None
    hours: _Amount | None = Field(default=None, gt=0, le=10_000)
    excerpts: _Count | None = Field(default=None, ge=1, le=1000)
    recipe: Any = None
    max_windows: _Count | None = Field(default=None, ge=1)
    as_published: bool = False
    fs_hz: _Amount | None = Field(default=None, ge=MIN_FS_HZ, le=MAX_FS_HZ)
    signals: str | None = None
    subjects_from: str | None = None
    whole_copy: dict[Literal["subjects", "records"], _Count] = {}
    download_bytes: int | None = Field(default=None, ge=0)

    protocols: Annotated[list[ProtocolName], BeforeValidator(_listed)] = Field(
        default=["subject"], min_length=1
    )
    split: SplitKeys = SplitKeys()
    also_trained_on: str | None = None
    budget: Budget = "standard"
    models: _Names = []
    train_seeds: Annotated[list[_Count], BeforeValidator(_listed)] = []
    reported: list[ReportedFigures] = []

    @property
    def rule(self) -> Excerpts | None:
        if self.hours is None:
            return None
        count = self.excerpts or min(max(round(self.hours * _EXCERPTS_AN_HOUR), 1), 1000)
        return Excerpts(count, round(self.hours * 3600 / WINDOW_S / count))

    @model_validator(mode="after")
    def _agrees_with_itself(self) -> Self:
        if self.excerpts and self.hours is None:
            raise ValueError("`excerpts` divides `hours`, which is not given")
        if self.rule and self.rule.windows * WINDOW_S < _SHORTEST_EXCERPT_S:
            raise ValueError(
                f"an excerpt would last under {_SHORTEST_EXCERPT_S} s. "
                "Give more `hours`, or fewer `excerpts`"
            )
        if self.as_published:
            self._check_published()
        return self

    def _check_published(self) -> None:
        if self.db != "pulsedb" or not self.split.listed:
            raise ValueError("`as_published` needs `db: pulsedb`, and its subsets under `split`")
        for key in ("subjects", "records", "hours", "recipe", "max_windows", "subjects_from"):
            if getattr(self, key) is not None:
                raise ValueError(f"`as_published` takes every segment, so leave out `{key}`")
