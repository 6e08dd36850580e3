"""The schema of `results.json`, the manifest of a results file.

It is strict: no value is converted, so a board receives exactly the types that it expects.
"""

import json
import re
from dataclasses import MISSING, fields
from typing import Annotated, Any, Final, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    create_model,
    model_validator,
)

from bpbench.arrays import WINDOW_S
from bpbench.leaderboard.scored import datasets_of
from bpbench.models.protocol import Budget
from bpbench.models.publication import Reported
from bpbench.segmentation.spec import InputSpec
from bpbench.splitting.protocols import CALIBRATED_PROTOCOLS, ProtocolName
from bpbench.storage.results import WindowTable, table_name
from bpbench.storage.runs import DatasetInfo, RunInfo, SuiteInfo, latest_folds
from bpbench.text.keys import Keys, matching

_MOST_DEPTH: Final = 16
_MOST_CHARACTERS: Final = 10_000
_NOT_TEXT: Final = re.compile(r"[\x00\ud800-\udfff]")

_Fingerprint = Annotated[str, matching(r"[0-9a-f]{16}", "give 16 hex digits")]
_Name = Annotated[str, Field(min_length=1, max_length=300)]
_DatasetName = Annotated[_Name, matching(r"[^./\\][^/\\]*", "give a name, not a path")]
_Count = Annotated[int, Field(ge=0)]
_Amount = Annotated[float, Field(ge=0)]


class _OpenKeys(Keys):
    """A mapping of which boards read only the declared keys."""

    model_config = ConfigDict(extra="ignore")


def _schema_of(record: type, **narrower: Any) -> Any:
    """Build the schema of a stored dataclass, with narrower types for some of its fields."""
    keys: dict[str, Any] = {}
    for each in fields(record):
        is_required = each.default is MISSING and each.default_factory is MISSING
        keys[each.name] = (narrower.get(each.name, each.type), ... if is_required else None)
    return create_model(record.__name__, __base__=Keys, **keys)


class _SuiteLabel(Keys):
    name: _Name
    version: _Count
    definition: _Fingerprint


class _SplitSettings(_OpenKeys):
    protocol: ProtocolName
    seed: _Count
    folds: _Count
    test_percent: _Count = 0
    validation_percent: _Count = 0
    calibration_s: _Amount | None
    cuff_error: _Amount = 0
    calibration_gap_s: _Amount = 0
    recalibrate_min: _Amount = 0
    sides: Literal["id"] | dict[str, list[str]] | None = None
    fold_lists: list[list[str]] | None = None
    suite: _SuiteLabel | None = None
    validates: _Fingerprint | None = None


class _Errors(_OpenKeys):
    mae: float = 0
    md: float = 0
    sd: float = 0


class _ReportedFigures(Keys):
    model: str
    protocol: ProtocolName
    sbp: _Errors
    dbp: _Errors
    source: str


class _Entry(_OpenKeys):
    summary: str = ""
    citation: str = ""
    doi: str | None = None
    assumptions: tuple[str, ...] = ()
    input: InputSpec | None = None
    reported: Reported | None = None


class _Audit(Keys):
    suspect: bool
    subjects: _Count
    look_alikes: _Count
    by_chance: _Amount
    examples: list[tuple[str, str]]

    @model_validator(mode="after")
    def _has_an_example(self) -> Self:
        if self.suspect and not self.examples:
            raise ValueError("a suspect split needs at least one of `examples`")
        return self


class _Provenance(_OpenKeys):
    versions: dict[str, str] = Field(default_factory=dict)
    hardware: str = ""


_Suite = _schema_of(SuiteInfo, name=_Name, definition=_Fingerprint, reported=list[_ReportedFigures])
_Dataset = _schema_of(
    DatasetInfo,
    name=_DatasetName,
    fingerprint=_Fingerprint,
    subjects=_Count,
    windows=_Count,
    suite=_Suite | None,
    scored_s=Annotated[int, Field(ge=WINDOW_S)],
    readings=_Count | None,
    filled_records=_Count,
)
_Run: Any = _schema_of(
    RunInfo,
    fingerprint=_Fingerprint,
    model=_Name,
    kind=Literal["naive", "baseline", "published", "ours", "user", "external"],
    dataset=_Dataset,
    test_dataset=_Dataset | None,
    protocol=ProtocolName,
    split=_Fingerprint,
    split_settings=_SplitSettings,
    fold=_Count,
    budget=Budget | None,
    calibration=Literal["offset", "shrunk", "finetune", "input"] | None,
    fidelity=_Name | None,
    parameters=_Count | None,
    train_s=_Amount | None,
    estimate_ms=_Amount | None,
    examples=_Count | None,
    train_seed=_Count | None,
    validation_mae=dict[Literal["sbp", "dbp"], _Amount],
    trials=_Count | None,
    train_subjects=_Count | None,
    subset=_Count | None,
    audit=_Audit | None,
    entry=_Entry,
    provenance=_Provenance,
)


class _Schema(Keys):
    windows: dict[str, WindowTable]
    runs: list[_Run]
    arrays: dict[str, str] | None = None


class Manifest(BaseModel):
    """What a results file says of its contents, as the records that boards use."""

    windows: dict[str, WindowTable]
    runs: list[RunInfo]
    arrays: dict[str, str] | None = None
    """The checksum of each array. A file of format 2 has none."""


def _check_values(value: Any, where: str, depth: int = 0) -> None:
    """Refuse what JSON allows but cannot be printed or stored, even under an undeclared key."""
    if depth > _MOST_DEPTH:
        raise ValueError(f"{where} is nested more than {_MOST_DEPTH} deep")
    if isinstance(value, dict):
        for key, item in value.items():
            _check_values(key, f"a key of {where}", depth)
            _check_values(item, f"{where}.{key}", depth + 1)
    elif isinstance(value, list):
        for item in value:
            _check_values(item, where, depth + 1)
    elif isinstance(value, str) and (len(value) > _MOST_CHARACTERS or _NOT_TEXT.search(value)):
        raise ValueError(f"{where} is not text of up to {_MOST_CHARACTERS:,} characters")
    elif isinstance(value, int) and abs(value) >= 2**63:
        raise ValueError(f"{where} is too large a number")


def _check_run(run: RunInfo) -> None:
    name = f"run {run.fingerprint} ({run.model})"
    if run.fold >= run.folds:
        raise ValueError(f"{name} has fold {run.fold}, but folds is {run.folds} and counts from 0")
    for key in ("protocol", "seed", "folds"):
        if (value := getattr(run, key)) != (setting := run.split_settings[key]):
            raise ValueError(f"{name} has {key} {value}, but its split_settings have {setting}")
    if run.calibration and run.protocol not in CALIBRATED_PROTOCOLS:
        raise ValueError(f"{name} has a calibration, which protocol {run.protocol} does not allow")


def _split_facts(run: RunInfo) -> dict[str, Any]:
    """Return what all the runs of one split must agree on."""
    keys = ("fingerprint", "simulated", "reference", "scored_s")
    data = {f"dataset {key}": [getattr(each, key) for each in datasets_of(run)] for key in keys}
    return {"split_settings": run.split_settings, **data}


def _check_runs(manifest: Manifest) -> None:
    """Check that the runs agree with each other and with the tables of windows."""
    if not manifest.runs:
        raise ValueError("it holds no run")
    splits: dict[str, dict[str, Any]] = {}
    for run in manifest.runs:
        _check_run(run)
        facts = _split_facts(run)
        for key, value in splits.setdefault(run.split, facts).items():
            if facts[key] != value:
                raise ValueError(f"the runs of split {run.split} disagree on their {key}")
    if len({run.fingerprint for run in manifest.runs}) < len(manifest.runs):
        raise ValueError("two of its runs have the same fingerprint")
    if unmatched := {*map(table_name, manifest.runs)} ^ {*manifest.windows}:
        raise ValueError(f"split and fold {min(unmatched)} lacks either its runs or its windows")
    for folds in latest_folds(manifest.runs):
        if len(folds) != folds[0].folds:
            raise ValueError(f"{folds[0].model} has {len(folds)} of its {folds[0].folds} folds")


def _first_problem(error: ValidationError) -> str:
    problem = error.errors()[0]
    key = ".".join(map(str, problem["loc"]))
    if problem["type"] == "missing":
        return f"the key {key} is missing"
    message = problem["msg"].removeprefix("Value error, ")
    return f"{key} is {problem['input']!r:.60}: {message[0].lower()}{message[1:]}"


def parse_manifest(content: dict[str, Any]) -> Manifest:
    """Validate a whole manifest. Raise a `ValueError` that names the first problem."""
    _check_values(content, "results")
    try:
        _Schema.model_validate_json(json.dumps(content), strict=True)
    except ValidationError as error:
        raise ValueError(_first_problem(error)) from None
    manifest = Manifest.model_validate(content)
    _check_runs(manifest)
    return manifest
