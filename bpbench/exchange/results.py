"""A workspace's runs as a results file, and the checks on the runs in another lab's."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, Annotated, Any, Final, Literal

from pydantic import BaseModel, ConfigDict, Field

from bpbench.console import log
from bpbench.errors import BpbenchError, UsageError, first_few
from bpbench.experiment.suite_file import CalibrationKeys, ReportedFigures
from bpbench.leaderboard.query import tested_records
from bpbench.models.protocol import Budget
from bpbench.models.publication import Reported
from bpbench.segmentation.spec import InputSpec
from bpbench.splitting.protocols import ProtocolName
from bpbench.storage.results import Results, damaged_results, read_results, write_results
from bpbench.storage.runs import Predictions, RunInfo, latest_folds, read_predictions
from bpbench.storage.workspace import Workspace
from bpbench.text.settings import validate

_CODE_KEYS: Final = ("builder", "features")
_Fingerprint = Annotated[str, Field(pattern=r"^[0-9a-f]{16}$")]


def _without_folders(entry: dict[str, Any]) -> dict[str, Any]:
    """A user's own folders are nobody's business."""
    inner = {
        key: _without_folders(value) for key, value in entry.items() if isinstance(value, dict)
    }
    code = {key: Path(entry[key]).name for key in _CODE_KEYS if isinstance(entry.get(key), str)}
    return entry | inner | code


def export_results(workspace: Workspace, runs: Sequence[RunInfo], file: IO[bytes]) -> list[RunInfo]:
    """Write those of the runs that a board would show, and return them."""
    whole = [run for folds in latest_folds(runs) if len(folds) == folds[0].folds for run in folds]
    names = tested_records(workspace, whole)
    if lost := sorted({run.dataset.name for run in whole if run.split not in names}):
        log(f"Runs on an earlier {first_few(lost)} are left out: their windows have no names now.")
    # The latest run of each split comes first, and gives its table of windows.
    chosen = sorted((r for r in whole if r.split in names), key=lambda r: r.last_used, reverse=True)
    if not chosen:
        raise BpbenchError("no whole run is left to export.", "Run `bpbench evaluate` again.")

    def contents() -> Iterator[tuple[RunInfo, Predictions, list[str]]]:
        for run in chosen:
            shared = replace(run, entry=_without_folders(run.entry), history=[])
            yield shared, read_predictions(workspace, run.fingerprint), names[run.split]

    write_results(file, contents())
    return chosen


class _Label(BaseModel):
    name: str
    version: int
    definition: _Fingerprint


class _Settings(CalibrationKeys):
    model_config = ConfigDict(extra="ignore")

    calibration_s: float | None
    sides: Literal["id"] | dict[str, list[str]] = "id"
    suite: _Label | None = None


class _Entry(BaseModel):
    summary: str = ""
    citation: str = ""
    assumptions: list[str] = []
    input: InputSpec | None = None
    reported: Reported | None = None


class _Audit(BaseModel):
    suspect: bool
    subjects: int
    look_alikes: int
    by_chance: float
    examples: list[tuple[str, str]]


class _Provenance(BaseModel):
    versions: dict[str, str] = {}


class _Described(BaseModel):
    """What boards read from the parts of a run that `RunInfo` leaves untyped."""

    fingerprint: _Fingerprint
    split: _Fingerprint
    protocol: ProtocolName
    budget: Budget | None
    calibration: Literal["offset", "shrunk", "finetune", "input"] | None
    split_settings: _Settings
    entry: _Entry
    audit: _Audit | None
    provenance: _Provenance
    reported: list[ReportedFigures]


def open_results(paths: Sequence[Path]) -> list[Results]:
    """Each file once. Its runs are marked with its name, or with its path if names are shared."""
    files = list({path.expanduser().resolve(): path.expanduser() for path in paths}.values())
    stems = [path.stem for path in files]
    opened = [read_results(p, p.stem if stems.count(p.stem) == 1 else str(p)) for p in files]
    for results in opened:
        for run in results.runs:
            suite = (run.test_dataset or run.dataset).suite
            try:
                validate(
                    _Described, vars(run) | {"reported": suite.reported if suite else []}, "a run"
                )
            except UsageError as error:
                raise damaged_results(results.path, error.cause) from None
    return opened
