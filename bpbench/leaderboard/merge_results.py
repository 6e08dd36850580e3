"""Puts other labs' runs on the boards of one's own, cut to the test windows that all of them have.

The outcome is a temporary workspace, so that boards, pages and plots need to know nothing of it.
The first lab of a board is its reference, and alone supplies the labels, subjects and baselines.
That is the user's workspace if it has runs there, and otherwise the first file given.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from bpbench.arrays import Indices
from bpbench.console import log
from bpbench.errors import UsageError, first_few
from bpbench.leaderboard.board import BASELINE_KINDS
from bpbench.leaderboard.common_windows import LabWindows, common_windows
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


@dataclass(frozen=True)
class LabRuns:
    """One lab's runs on one split."""

    runs: list[RunInfo]
    predictions: Callable[[RunInfo], Predictions]
    records: Callable[[RunInfo], list[str]] | None
    """None if its dataset is gone."""

    @property
    def sample(self) -> RunInfo:
        return max(self.runs, key=lambda run: run.last_used)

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


def with_local_labels(results: Results, local: Sequence[RunInfo]) -> Results:
    """Give a file's runs the local definition of their suite, where data and split are the same.

    A suite with `subjects_from` has had another definition since format 3.
    """

    def experiment(run: RunInfo) -> str:
        suite = (run.suite or {}) | {"definition": None}
        return fingerprint(
            [d.fingerprint for d in datasets_of(run)], run.split_settings | {"suite": suite}
        )

    twins = {experiment(run): run for run in local if run.suite}

    def relabelled(run: RunInfo) -> RunInfo:
        twin = twins.get(experiment(run))
        if twin is None or twin.suite == run.suite:
            return run
        return replace(
            run,
            split_settings=twin.split_settings,
            dataset=twin.dataset,
            test_dataset=twin.test_dataset,
        )

    return replace(results, runs=list(map(relabelled, results.runs)))


def _check_same_suite(labs: Sequence[Sequence[RunInfo]]) -> None:
    """A file is given to be compared, so it must share a suite with some other lab."""
    suites = [sorted(set(map(suite_in_words, runs))) for runs in labs]
    for at, runs in reversed(list(enumerate(labs))):
        others = {suite for each in (*suites[:at], *suites[at + 1 :]) for suite in each}
        if runs and runs[0].origin and others and others.isdisjoint(suites[at]):
            raise UsageError(
                f"the runs of {runs[0].origin} cannot be ranked with the others. They belong to "
                f"{first_few(suites[at])}, but the others belong to {first_few(sorted(others))}.",
                "Run the same suite in both labs. To see the file alone, name an empty "
                "--workspace.",
            )


def _check_distinct_names(runs: Sequence[RunInfo]) -> None:
    """Refuse a file whose row would have the name of another lab's, and so would displace it."""
    origins: dict[str, str | None] = {}
    for run in runs:
        if origins.setdefault(run.name, run.origin) != run.origin:
            raise UsageError(
                f"two labs' rows would both be named '{run.name}'.",
                f"Rename the results file {run.origin}.",
            )


def _experiment(run: RunInfo) -> list[Any]:
    data = [
        (d.db, d.simulated, d.reference, d.suite.label if d.suite and run.suite else None)
        for d in datasets_of(run)
    ]
    return [run.split_settings, run.protocol, run.folds, data]


def _recipes(run: RunInfo) -> list[dict[str, Any]]:
    return [dataset.recipe | {"name": None} for dataset in datasets_of(run)]


def _add_to_board(boards: list[list[LabRuns]], added: LabRuns) -> None:
    def fits(labs: list[LabRuns]) -> bool:
        same = _experiment(labs[0].sample) == _experiment(added.sample)
        is_new = all(lab.sample.origin != added.sample.origin for lab in labs)
        return same and is_new and bool(labs[0].records)

    def similarity(labs: list[LabRuns]) -> tuple[bool, bool, str]:
        reference, other = labs[0].sample, added.sample
        return (
            reference.split == other.split,
            _recipes(reference) == _recipes(other),
            reference.last_used,
        )

    if (nearest := max(filter(fits, boards), key=similarity, default=None)) is not None:
        nearest.append(added)
        return
    if any(labs[0].sample.origin != added.sample.origin for labs in boards):
        log(
            f"The {added.sample.protocol} runs of {added.name} are ranked on their own. No other "
            "runs have the same suite, database and split settings, and a dataset that still "
            "exists."
        )
    boards.append([added])


def _keyed(lab: LabRuns, run: RunInfo, numbers: dict[str, int]) -> Predictions:
    """Return a run's predictions with keys that mean the same window in every lab."""
    assert lab.records is not None
    predictions = lab.predictions(run).with_derived_map()
    record = np.array([numbers.setdefault(name, len(numbers)) for name in lab.records(run)])
    return replace(
        predictions,
        key=window_keys(record[key_record(predictions.key)], key_index(predictions.key)),
    )


def _test_windows(lab: LabRuns, numbers: dict[str, int]) -> Predictions:
    one_each = {run.fold: run for run in sorted(lab.runs, key=lambda run: run.last_used)}
    windows = pool([_keyed(lab, run, numbers) for run in one_each.values()])
    return windows.take(np.argsort(windows.key))


def _training_remarks(labs: Sequence[LabRuns]) -> list[str]:
    reference, remarks = labs[0].sample, []
    for lab in labs[1:]:
        run = lab.sample
        if run.dataset.fingerprint != reference.dataset.fingerprint:
            recipe = " and another recipe" if _recipes(run) != _recipes(reference) else ""
            remarks.append(f"The models of {lab.name} were trained with another dataset{recipe}.")
        if (lacks := shortfalls_of(run)) and lacks != shortfalls_of(reference):
            remarks.append(f"Of {lab.name}: {' '.join(lacks)}")
        if run.split != reference.split and (warning := audit_warning(run.audit)):
            remarks.append(f"Of {lab.name}: {warning}")
    return remarks


def _on_common_windows(common: Predictions, answers: Predictions) -> Predictions:
    """Return one run's answers for the windows that all the labs have."""
    rows, is_common = locate(common.key, answers.key)
    order: Indices = np.flatnonzero(is_common)[np.argsort(rows[is_common])]
    windows = common.take(rows[order])
    answers = answers.take(order)
    return replace(
        windows, predicted=answers.predicted, answered=answers.answered, margin=answers.margin
    )


def _board_runs(labs: Sequence[LabRuns]) -> Iterator[tuple[LabRuns, RunInfo]]:
    """Yield the runs that a board shows. Only its reference lab's runs remain baselines.

    Another lab's baseline is left out if the board has one of that name, and is otherwise ranked
    as outside predictions.
    """
    owners: dict[str, LabRuns] = {}
    for lab in labs:
        for run in lab.runs:
            if run.kind not in BASELINE_KINDS:
                yield lab, run
            elif owners.setdefault(run.model, lab) is lab:
                yield lab, run if lab is labs[0] else replace(run, kind="external")


def _board_split(labs: Sequence[LabRuns], taken: set[str]) -> str:
    """Return a fingerprint for a board's split that no earlier board has.

    Runs are put on one board by this fingerprint, and a file can claim any.
    """
    splits = sorted({lab.sample.split for lab in labs})
    split = fingerprint("common", splits) if splits[1:] else splits[0]
    while split in taken:
        split = fingerprint("apart", split)
    return split


def _merge(labs: Sequence[LabRuns], split: str, into: Workspace) -> Iterator[RunInfo]:
    reference, numbers = labs[0].sample, dict[str, int]()
    tables = [LabWindows(lab.name, _test_windows(lab, numbers)) for lab in labs]
    common, disagreements = common_windows(tables, list(numbers), datasets_of(reference)[-1].unit)
    if not len(common.key):
        raise UsageError(
            f"{' and '.join(lab.name for lab in labs)} have no test window in common under the "
            f"{reference.protocol} protocol, so they cannot be ranked together. "
            + " ".join(disagreements),
            "They need the same records, labels and subjects. To see one file alone, name an "
            "empty --workspace.",
        )
    remarks = [*reference.remarks, *disagreements, *_training_remarks(labs)]
    for lab, run in _board_runs(labs):
        merged = replace(run, split=split, remarks=remarks)
        write_run(into, merged, _on_common_windows(common, _keyed(lab, run, numbers)))
        yield merged


@contextmanager
def merged_runs(
    workspace: Workspace, local: Sequence[RunInfo], files: Sequence[Results]
) -> Iterator[tuple[Workspace, list[RunInfo]]]:
    """Yield a workspace and its runs, for `build_boards`. With no files, they are those given."""
    if not files:
        yield workspace, list(local)
        return
    _check_same_suite([local, *(results.runs for results in files)])
    _check_distinct_names([*local, *(run for results in files for run in results.runs)])
    names = tested_records(workspace, local)

    def read(run: RunInfo) -> Predictions:
        return read_predictions(workspace, run.fingerprint)

    def records(split: str, _: RunInfo) -> list[str]:
        return names[split]

    boards = [
        [LabRuns(runs, read, partial(records, runs[0].split) if runs[0].split in names else None)]
        for runs in _by_split(local)
    ]
    for results in files:
        for runs in _by_split(results.runs):
            _add_to_board(boards, LabRuns(runs, results.predictions, results.records))
    with TemporaryDirectory() as folder:
        into, merged = Workspace(Path(folder)), list[RunInfo]()
        into.runs.mkdir()
        # Boards look here to tell whether the user's dataset was curated again.
        into.datasets.symlink_to(workspace.datasets.absolute())
        for reference, *others in boards:
            if others or reference.sample.origin:
                labs = [reference, *others]
                merged += _merge(labs, _board_split(labs, {run.split for run in merged}), into)
                continue
            for run in reference.runs:
                stored = run_folder(workspace, run.fingerprint).absolute()
                run_folder(into, run.fingerprint).symlink_to(stored)
            merged += reference.runs
        yield into, merged
