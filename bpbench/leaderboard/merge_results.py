"""Puts other labs' runs on the boards of one's own, cut to the test windows that all of them have.

The outcome is a temporary workspace, so that boards, pages and plots need to know nothing of it.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Final

import numpy as np

from bpbench.arrays import Indices, Mask
from bpbench.console import log
from bpbench.errors import UsageError, first_few
from bpbench.leaderboard.board import BASELINE_KINDS
from bpbench.leaderboard.query import tested_records
from bpbench.leaderboard.scored import datasets_of, pool, shortfalls_of
from bpbench.splitting.audit import audit_warning
from bpbench.storage.fingerprint import fingerprint
from bpbench.storage.results import Results
from bpbench.storage.runs import (
    Predictions,
    RunInfo,
    latest_folds,
    read_predictions,
    run_folder,
    write_run,
)
from bpbench.storage.windows import key_index, key_record, locate, window_keys
from bpbench.storage.workspace import Workspace

_SAME_MMHG: Final = 0.05
"""Labels are rounded to 0.01 mmHg, which another CPU may do the other way."""


@dataclass(frozen=True)
class LabRuns:
    """One lab's runs on one split."""

    runs: list[RunInfo]
    predictions: Callable[[RunInfo], Predictions]
    records: Callable[[RunInfo], list[str]] | None
    """None if its dataset is gone."""

    @property
    def sample(self) -> RunInfo:
        return max(self.runs, key=lambda run: run.created)

    @property
    def name(self) -> str:
        return self.sample.origin or "this workspace"


def _by_split(runs: Sequence[RunInfo]) -> list[list[RunInfo]]:
    splits = defaultdict(list)
    for run in (run for folds in latest_folds(runs) for run in folds):
        splits[run.split].append(run)
    return list(splits.values())


def suite_in_words(run: RunInfo) -> str:
    text = "the suite {name}, version {version} (definition {definition})"
    return text.format(**run.suite) if run.suite else "no suite"


def _check_same_suite(labs: Sequence[Sequence[RunInfo]]) -> None:
    """A file is given to be compared, so it must share a suite with some other lab."""
    suites = [sorted(set(map(suite_in_words, runs))) for runs in labs]
    for at, runs in reversed(list(enumerate(labs))):
        others = {suite for each in (*suites[:at], *suites[at + 1 :]) for suite in each}
        if runs and runs[0].origin and others and others.isdisjoint(suites[at]):
            raise UsageError(
                f"the runs of {runs[0].origin} cannot be ranked with the others. They are of "
                f"{first_few(suites[at])}, and the others of {first_few(sorted(others))}.",
                "Run one suite in both labs. To see the file alone, name an empty --workspace.",
            )


def _experiment(run: RunInfo) -> list[Any]:
    data = [
        (d.db, d.simulated, d.suite.label if d.suite and run.suite else None)
        for d in datasets_of(run)
    ]
    return [run.split_settings, run.protocol, run.folds, data]


def _recipes(run: RunInfo) -> list[dict[str, Any]]:
    return [dataset.recipe | {"name": None} for dataset in datasets_of(run)]


def _join(meetings: list[list[LabRuns]], guest: LabRuns) -> None:
    def fits(parties: list[LabRuns]) -> bool:
        same = _experiment(parties[0].sample) == _experiment(guest.sample)
        return same and bool(parties[0].records) and guest.name not in (p.name for p in parties)

    def nearness(parties: list[LabRuns]) -> tuple[bool, bool, str]:
        host, theirs = parties[0].sample, guest.sample
        return host.split == theirs.split, _recipes(host) == _recipes(theirs), host.created

    if (nearest := max(filter(fits, meetings), key=nearness, default=None)) is not None:
        nearest.append(guest)
        return
    if any(parties[0].name != guest.name for parties in meetings):
        log(
            f"The {guest.sample.protocol} runs of {guest.name} stand alone: no others have their "
            "suite, database and split settings."
        )
    meetings.append([guest])


def _keyed(party: LabRuns, run: RunInfo, numbers: dict[str, int]) -> Predictions:
    """With keys that mean the same window in every lab, and not in order."""
    assert party.records is not None
    found = party.predictions(run).with_derived_map()
    record = np.array([numbers.setdefault(name, len(numbers)) for name in party.records(run)])
    return replace(found, key=window_keys(record[key_record(found.key)], key_index(found.key)))


def _test_windows(party: LabRuns, numbers: dict[str, int]) -> Predictions:
    one_each = {run.fold: run for run in sorted(party.runs, key=lambda run: run.created)}
    windows = pool([_keyed(party, run, numbers) for run in one_each.values()])
    return windows.take(np.argsort(windows.key))


def _shared(host: Predictions, guest: Predictions) -> Mask:
    """The host's windows that the guest has too, with the same label and calibration."""
    rows, shared = locate(guest.key, host.key)
    for own, theirs in ((host.reference, guest.reference), (host.reading, guest.reading)):
        if own is not None and theirs is not None:
            shared &= (np.abs(own - theirs[rows]) <= _SAME_MMHG).all(axis=1)
    return shared


def _remarks(parties: Sequence[LabRuns], sizes: Sequence[int], common: int) -> list[str]:
    host, found = parties[0].sample, []
    if max(sizes) > common:
        each = ", ".join(f"{p.name} has {n:,}" for p, n in zip(parties, sizes, strict=True))
        found.append(
            f"The test windows differ ({each}), so every row is scored on the {common:,} that are "
            "common to all, with the same labels."
        )
    for party in parties[1:]:
        run = party.sample
        if run.dataset.fingerprint != host.dataset.fingerprint:
            recipe = " and another recipe" * (_recipes(run) != _recipes(host))
            found.append(f"The models of {party.name} were trained with another dataset{recipe}.")
        if (lacks := shortfalls_of(run)) and lacks != shortfalls_of(host):
            found.append(f"Of {party.name}: {' '.join(lacks)}")
        if run.split != host.split and (warning := audit_warning(run.audit)):
            found.append(f"Of {party.name}: {warning}")
    return found


def _on(common: Predictions, own: Predictions) -> Predictions:
    """One run's answers, on the host's windows."""
    rows, found = locate(common.key, own.key)
    order: Indices = np.flatnonzero(found)[np.argsort(rows[found])]
    windows = common.take(rows[order])
    own = own.take(order)
    return replace(windows, predicted=own.predicted, answered=own.answered, margin=own.margin)


def _meet(parties: Sequence[LabRuns], into: Workspace) -> Iterator[RunInfo]:
    numbers: dict[str, int] = {}
    tables = [_test_windows(party, numbers) for party in parties]
    common = tables[0].take(np.all([_shared(tables[0], table) for table in tables], axis=0))
    if not len(common.key):
        raise UsageError(
            f"{' and '.join(party.name for party in parties)} have no test window in common under "
            f"the {parties[0].sample.protocol} protocol, so they cannot be ranked together.",
            "Both need the same records, under the same names.",
        )
    remarks = _remarks(parties, [len(table.key) for table in tables], len(common.key))
    splits = list(dict.fromkeys(party.sample.split for party in parties))
    split = fingerprint("common", sorted(splits)) if splits[1:] else splits[0]
    baselines: dict[str, str] = {}
    for party in parties:
        for run in party.runs:
            if (
                run.kind in BASELINE_KINDS
                and baselines.setdefault(run.model, party.name) != party.name
            ):
                continue
            met = replace(run, split=split, remarks=[*parties[0].sample.remarks, *remarks])
            write_run(into, met, _on(common, _keyed(party, run, numbers)))
            yield met


@contextmanager
def merged_runs(
    workspace: Workspace, own: Sequence[RunInfo], files: Sequence[Results]
) -> Iterator[tuple[Workspace, list[RunInfo]]]:
    """Yield a workspace and its runs, for `build_boards`. With no files, they are those given."""
    if not files:
        yield workspace, list(own)
        return
    _check_same_suite([own, *(results.runs for results in files)])
    names = tested_records(workspace, own)

    def read(run: RunInfo) -> Predictions:
        return read_predictions(workspace, run.fingerprint)

    def records(split: str, _: RunInfo) -> list[str]:
        return names[split]

    meetings = [
        [LabRuns(runs, read, partial(records, runs[0].split) if runs[0].split in names else None)]
        for runs in _by_split(own)
    ]
    for results in files:
        for runs in _by_split(results.runs):
            _join(meetings, LabRuns(runs, results.predictions, results.records))
    with TemporaryDirectory() as folder:
        into, met = Workspace(Path(folder)), list[RunInfo]()
        into.runs.mkdir()
        for host, *guests in meetings:
            if guests or host.sample.origin:
                met += _meet([host, *guests], into)
                continue
            for run in host.runs:
                run_folder(into, run.fingerprint).symlink_to(run_folder(workspace, run.fingerprint))
            met += host.runs
        yield into, met
