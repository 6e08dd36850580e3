"""What a suite's file may say. docs/suites.md explains each key."""

from dataclasses import fields
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, create_model, model_validator

from bpbench.arrays import WINDOW_S
from bpbench.curation.recipe import CurationVersion
from bpbench.errors import UsageError
from bpbench.evaluation.jobs import TrainingOptions
from bpbench.models.protocol import Budget
from bpbench.models.publication import ReportedStats
from bpbench.sources.databases import DATABASES
from bpbench.sources.excerpts import Excerpts
from bpbench.sources.limits import MAX_FS_HZ, MIN_FS_HZ
from bpbench.spelling import setting
from bpbench.splitting.protocols import (
    UNSEEN_PROTOCOLS,
    CalibrationPlan,
    ProtocolName,
    SplitSettings,
    split_settings,
)
from bpbench.text.keys import NUMERIC, Keys, Name, Names, as_list

_EXCERPTS_AN_HOUR = 6
_SHORTEST_EXCERPT_S = 30
_LISTS = {"train", "validation", "test", "random_test"}

_Count = Annotated[int, NUMERIC, Field(ge=0, lt=2**31)]
_Amount = Annotated[float, NUMERIC]


class _Keys(Keys):
    model_config = ConfigDict(coerce_numbers_to_str=True)


_PLAN_KEYS: dict[str, Any] = {
    each.name: (_Amount, each.default) for each in fields(CalibrationPlan)
}
CalibrationKeys: Any = create_model("CalibrationKeys", __base__=_Keys, **_PLAN_KEYS)


class SplitKeys(CalibrationKeys):
    seed: _Count = SplitSettings.seed
    test_percent: _Count = Field(default=SplitSettings.test_percent, ge=1)
    validation_percent: _Count = Field(default=SplitSettings.validation_percent, ge=1)
    train: Names = []
    validation: Names = []
    test: Names = []
    random_test: Names = []
    folds: Annotated[_Count, Field(ge=1)] | Annotated[list[Names], Field(min_length=2)] = 1
    """How many, or what each one tests."""

    @property
    def fold_lists(self) -> list[list[str]]:
        return self.folds if isinstance(self.folds, list) else []

    @property
    def listed(self) -> list[str]:
        in_folds = (name for names in self.fold_lists for name in names)
        return [*self.train, *self.validation, *self.test, *self.random_test, *in_folds]

    def sides(self, protocol: str) -> Literal["id"] | dict[str, list[str]] | None:
        unseen = protocol in UNSEEN_PROTOCOLS
        if test := self.test if unseen else self.random_test if protocol == "random" else []:
            lists = {"train": self.train, "validation": self.validation, "test": test}
            return {side: names for side, names in lists.items() if names}
        return "id" if unseen and self.folds == 1 else None

    def settings(self, protocol: str) -> dict[str, Any]:
        """Return the flat keys of its split under a protocol."""
        values = self.model_dump(exclude=_LISTS) | {"sides": self.sides(protocol)}
        if self.fold_lists:
            values["folds"] = len(self.fold_lists)
            values["fold_lists"] = self.fold_lists if protocol in UNSEEN_PROTOCOLS else None
        return values | ({"folds": 1} if protocol == "temporal" else {})

    @model_validator(mode="after")
    def _is_a_split(self) -> Self:
        if self.test_percent + self.validation_percent >= 100:
            raise ValueError("test_percent and validation_percent leave nothing to train on")
        has_sides = any(getattr(self, side) for side in _LISTS)
        if has_sides and self.folds != 1:
            raise ValueError("give either `folds` or the lists `train` and `test`, but not both")
        if has_sides and not (self.train and self.test):
            raise ValueError("a split that is given as lists needs both `train` and `test`")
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
    NOT_IN_IDENTITY: ClassVar = {
        # These name or describe the suite.
        "name", "version", "description", "whole_copy", "download_bytes", "reported",
        # These choose what is run on its data and splits, and change neither.
        "protocols", "also_trained_on", "budget", "models", "train_seeds", "calibration",
        # Released definitions do not cover this. A dataset's fingerprint does.
        "curation_version",
    }  # fmt: skip
    ALWAYS_IN_IDENTITY: ClassVar = {"split"}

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
    one_record: bool = False
    recipe: Any = None
    curation_version: CurationVersion | None = None
    max_windows: _Count | None = Field(default=None, ge=1)
    as_published: bool = False
    fs_hz: _Amount | None = Field(default=None, ge=MIN_FS_HZ, le=MAX_FS_HZ)
    signals: str | None = None
    inputs: Names = []
    labels: str | None = None
    label_span_s: _Amount | None = None
    subjects_from: str | None = None
    whole_copy: dict[Literal["subjects", "records"], _Count] = {}
    download_bytes: int | None = Field(default=None, ge=0)

    protocols: Annotated[list[ProtocolName], BeforeValidator(as_list)] = Field(
        default=["subject"], min_length=1
    )
    split: SplitKeys = SplitKeys()
    also_trained_on: str | None = None
    budget: Budget = TrainingOptions.budget
    calibration: Literal["offset", "shrunk", "finetune"] = "offset"
    models: Names = []
    train_seeds: Annotated[list[_Count], BeforeValidator(as_list)] = []
    reported: list[ReportedFigures] = []

    @property
    def rule(self) -> Excerpts | None:
        if self.hours is None:
            return None
        count = self.excerpts or min(max(round(self.hours * _EXCERPTS_AN_HOUR), 1), 1000)
        return Excerpts(count, round(self.hours * 3600 / WINDOW_S / count), self.one_record)

    def split_settings(self, protocol: str, label: dict[str, Any]) -> SplitSettings:
        """Return its split under any protocol, also one that it does not list."""
        settings = split_settings(protocol=protocol, suite=label, **self.split.settings(protocol))
        if self.as_published and (protocol == "calibrated" or not settings.listed_sides(0)):
            raise UsageError(
                f"the suite '{self.name}' has no subset for the {protocol} protocol.",
                f"Use {setting('protocol', 'subject')}, or random if it lists `random_test`.",
            )
        return settings

    @model_validator(mode="after")
    def _agrees_with_itself(self) -> Self:
        if self.excerpts and self.hours is None:
            raise ValueError("`excerpts` needs `hours`, the total time that the excerpts share")
        if self.one_record and self.hours is None:
            raise ValueError(
                "`one_record` needs `hours`, the time that the chosen record must last"
            )
        if self.rule and self.rule.windows * WINDOW_S < _SHORTEST_EXCERPT_S:
            raise ValueError(
                f"an excerpt would last under {_SHORTEST_EXCERPT_S} s. "
                "Give more `hours`, or fewer `excerpts`"
            )
        if self.as_published:
            self._check_published()
        return self

    def _check_published(self) -> None:
        benchmarks = [name for name, entry in DATABASES.items() if entry.is_benchmark]
        if self.db not in benchmarks or not self.split.listed:
            dbs = " or ".join(f"`db: {name}`" for name in benchmarks)
            raise ValueError(f"`as_published` needs {dbs}, and that database's lists under `split`")
        for key in (
            "subjects",
            "records",
            "hours",
            "recipe",
            "max_windows",
            "subjects_from",
            "labels",
        ):
            if getattr(self, key) is not None:
                raise ValueError(f"`as_published` takes every segment, so leave out `{key}`")
