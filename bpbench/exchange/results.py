"""A workspace's runs as a results file, and the opening of another lab's file."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, Final

from bpbench.console import log
from bpbench.errors import BpbenchError, first_few
from bpbench.exchange.results_schema import parse_manifest
from bpbench.leaderboard.query import tested_records
from bpbench.storage.results import (
    Results,
    check_limits,
    damaged_results,
    read_manifest,
    write_results,
)
from bpbench.storage.runs import Predictions, RunInfo, latest_folds, read_predictions
from bpbench.storage.workspace import Workspace

_CODE_KEYS: Final = ("builder", "features", "weights")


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
        log(
            f"Runs on an earlier version of dataset {first_few(lost)} are left out, because their "
            "window ids can no longer be worked out."
        )
    # The latest run of each split comes first, and gives its table of windows.
    chosen = sorted((r for r in whole if r.split in names), key=lambda r: r.last_used, reverse=True)
    if not chosen:
        raise BpbenchError("no complete run is left to export.", "Run `bpbench evaluate` again.")

    def contents() -> Iterator[tuple[RunInfo, Predictions, list[str]]]:
        for run in chosen:
            shared = replace(run, entry=_without_folders(run.entry), history=[])
            yield shared, read_predictions(workspace, run.fingerprint), names[run.split]

    write_results(file, contents())
    return chosen


def read_results(path: Path, origin: str) -> Results:
    """Open a results file and validate all of it. Its runs are marked with `origin`."""
    try:
        manifest = parse_manifest(read_manifest(path))
    except ValueError as error:
        raise damaged_results(path, str(error)) from None
    check_limits(str(path), manifest.runs, manifest.windows)
    runs = [replace(run, origin=origin) for run in manifest.runs]
    results = Results(path, runs, manifest.windows, manifest.arrays)
    results.check_arrays()
    return results


def open_results(paths: Sequence[Path]) -> list[Results]:
    """Open each file once. Its runs are marked with its name, or its path if names are shared."""
    files = list({path.expanduser().resolve(): path.expanduser() for path in paths}.values())
    stems = [path.stem for path in files]
    return [read_results(p, p.stem if stems.count(p.stem) == 1 else str(p)) for p in files]
