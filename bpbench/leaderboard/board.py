"""Boards: the runs that were tested on the same windows with the same budget, scored and ranked."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Final

import numpy as np

from bpbench.arrays import TARGETS
from bpbench.leaderboard.groups import SubjectGroups
from bpbench.metrics.breakdown import by_rhythm, by_time_since_calibration
from bpbench.metrics.ranking import Difference, compare, shared_ranks
from bpbench.metrics.readings import ratio
from bpbench.metrics.scores import Scores, score_arrays
from bpbench.models.protocol import BUDGETS
from bpbench.splitting.protocols import PROTOCOLS
from bpbench.storage.runs import (
    DatasetInfo,
    Folds,
    Predictions,
    RunInfo,
    latest_folds,
    read_predictions,
)
from bpbench.storage.workspace import Workspace

BASELINE_KINDS: Final = ("naive", "baseline")


def pool(folds: Sequence[Predictions]) -> Predictions:
    """A subject who is tested in several folds, as under `random`, stays one subject."""
    if len(folds) == 1:
        return folds[0]
    subjects = tuple(sorted({name for fold in folds for name in fold.subjects}))
    number = {name: index for index, name in enumerate(subjects)}
    folds = [
        replace(fold, subject=np.array([number[s] for s in fold.subjects], np.int32)[fold.subject])
        for fold in folds
    ]
    order = np.argsort(np.concatenate([fold.key for fold in folds]), kind="stable")
    names = [column.name for column in fields(Predictions) if column.name != "subjects"]
    columns = {name: np.concatenate([getattr(f, name) for f in folds])[order] for name in names}
    return Predictions(subjects, **columns)


def pooled_predictions(workspace: Workspace, runs: Sequence[RunInfo]) -> Predictions:
    return pool([read_predictions(workspace, run.fingerprint) for run in runs])


def subjects_tested(workspace: Workspace, runs: Iterable[RunInfo]) -> set[str]:
    one_each = {(run.split, run.fold): run.fingerprint for run in runs}
    return {name for run in one_each.values() for name in read_predictions(workspace, run).subjects}


@dataclass(frozen=True)
class Scored:
    runs: Folds
    scores: Scores
    coverage: float


@dataclass(frozen=True)
class Comparison:
    model: str
    difference: Difference


@dataclass(frozen=True)
class Row(Scored):
    label: str
    rank: int
    skill: dict[str, float]
    """For each of `TARGETS`, as are the comparisons. NaN without a naive baseline."""
    vs_baseline: dict[str, Comparison]
    vs_leader: dict[str, Comparison]

    @property
    def run(self) -> RunInfo:
        return self.runs[0]

    @property
    def cut_short(self) -> bool:
        return any(run.cut_short for run in self.runs)

    def per_fold(self, cost: str) -> float | None:
        """The mean of `train_s` or `estimate_ms`."""
        values = [getattr(run, cost) for run in self.runs]
        return None if None in values else sum(values) / len(values)


@dataclass(frozen=True)
class Board:
    sample: RunInfo
    """Any of its runs, for what they all share: the data and the split."""
    budget: str | None
    calibration: str | None
    rows: list[Row]
    """Best first."""
    unfinished: list[Folds]
    """Models that lack a fold, which are not scored."""

    @property
    def datasets(self) -> list[DatasetInfo]:
        return _datasets(self.sample)

    @property
    def leaks(self) -> bool:
        return self.sample.protocol == "random"

    @property
    def simulated(self) -> bool:
        return any(dataset.simulated for dataset in self.datasets)

    @property
    def subjects_guessed(self) -> bool:
        return any(dataset.subjects_guessed for dataset in self.datasets)

    @property
    def best_naive(self) -> Row | None:
        return next((row for row in self.rows if row.run.kind == "naive"), None)


def _datasets(run: RunInfo) -> list[DatasetInfo]:
    return [run.dataset, run.test_dataset] if run.test_dataset else [run.dataset]


def _score_predictions(
    run: RunInfo, predictions: Predictions, groups: SubjectGroups | None = None
) -> Scores:
    groupings = [by_rhythm(predictions.irregular)]
    if np.isfinite(predictions.since_calibration_s).all():
        groupings.append(by_time_since_calibration(predictions.since_calibration_s))
    if groups:
        groupings += groups.groupings(predictions.subjects, predictions.subject)
    unfit = {
        "the protocol leaks": run.protocol == "random",
        "the test subjects were seen in training": run.protocol == "temporal",
        "the data is simulated": any(dataset.simulated for dataset in _datasets(run)),
        "the subjects are a guess": any(dataset.subjects_guessed for dataset in _datasets(run)),
    }
    return score_arrays(
        predictions.reference,
        predictions.predicted,
        predictions.subject,
        time_s=predictions.time_s,
        groupings=groupings,
        unfit=[reason for reason, holds in unfit.items() if holds],
    )


def _score(workspace: Workspace, runs: Folds, groups: SubjectGroups | None) -> Scored:
    predictions = pooled_predictions(workspace, runs)
    scores = _score_predictions(runs[0], predictions, groups)
    return Scored(runs, scores, float(predictions.answered.mean()))


def _mae(entry: Scored, target: str) -> float:
    return entry.scores.stats[target].mae


def _best(entries: Sequence[Scored], kinds: Sequence[str]) -> dict[str, Scored]:
    among = [entry for entry in entries if entry.runs[0].kind in kinds]
    return {t: min(among, key=lambda entry: _mae(entry, t)) for t in TARGETS} if among else {}


def _against(entry: Scored, others: dict[str, Scored]) -> dict[str, Comparison]:
    return {
        target: Comparison(other.runs[0].model, compare(entry.scores, other.scores, target))
        for target, other in others.items()
    }


def _label(run: RunInfo, calibration: str | None) -> str:
    differs = run.calibration not in (None, calibration)
    return f"{run.model} ({run.calibration})" if differs else run.model


def _ranked(entries: list[Scored], calibration: str | None) -> list[Row]:
    # A baseline goes before a model that only equals it.
    entries = sorted(
        entries,
        key=lambda entry: (
            *(round(_mae(entry, target), 6) for target in TARGETS),
            entry.runs[0].kind not in BASELINE_KINDS,
            entry.runs[0].model,
        ),
    )
    naive, baseline = _best(entries, ["naive"]), _best(entries, BASELINE_KINDS)
    place = next((i for i, entry in enumerate(entries) if entry is baseline.get("sbp")), 0)
    ranks = shared_ranks([entry.scores for entry in entries], place)
    return [
        Row(
            **vars(entry),
            label=_label(entry.runs[0], calibration),
            rank=rank,
            skill={
                t: 1 - ratio(_mae(entry, t), _mae(naive[t], t) if naive else 0) for t in TARGETS
            },
            vs_baseline=_against(entry, baseline),
            vs_leader=_against(entry, dict.fromkeys(TARGETS, entries[0])),
        )
        for entry, rank in zip(entries, ranks, strict=True)
    ]


def _split_boards(
    workspace: Workspace, models: list[Folds], groups: SubjectGroups | None
) -> Iterable[Board]:
    sample = max((runs[0] for runs in models), key=lambda run: run.created)
    scored = [_score(workspace, runs, groups) for runs in models if len(runs) == sample.folds]
    unfinished = [runs for runs in models if len(runs) < sample.folds]
    terms: set[tuple[str | None, str | None]] = {
        (runs[0].budget, runs[0].calibration) for runs in models if runs[0].budget
    }
    for budget, calibration in terms or {(None, None)}:

        def stands(run: RunInfo, term: object = (budget, calibration)) -> bool:
            return run.budget is None or (run.budget, run.calibration) == term

        rows = _ranked([entry for entry in scored if stands(entry.runs[0])], calibration)
        yield Board(sample, budget, calibration, rows, [r for r in unfinished if stands(r[0])])


def _place(board: Board) -> tuple[Any, ...]:
    """The honest protocol first, and the largest budget."""
    run, budgets = board.sample, [*reversed(BUDGETS), None]
    return (
        [(dataset.name, dataset.fingerprint) for dataset in board.datasets],
        PROTOCOLS.index(run.protocol),
        -run.folds,
        run.split_settings.get("calibration_s") or 0,
        budgets.index(board.budget),
        board.calibration or "",
        run.seed,
        run.split,
    )


def build_boards(
    workspace: Workspace, runs: Iterable[RunInfo], groups: SubjectGroups | None = None
) -> list[Board]:
    """One board per split, budget and calibration. A run with no budget is on all its split's."""
    splits = defaultdict(list)
    for folds in latest_folds(runs):
        splits[folds[0].split].append(folds)
    boards = [b for models in splits.values() for b in _split_boards(workspace, models, groups)]
    return sorted(boards, key=_place)
