"""Boards: the runs that were tested on the same windows with the same budget, scored and ranked."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Final

import numpy as np

from bpbench.arrays import TARGETS
from bpbench.leaderboard.groups import SubjectGroups
from bpbench.metrics.breakdown import by_rhythm, by_time_since_calibration
from bpbench.metrics.ranking import (
    FEWEST_SUBJECTS,
    Contender,
    Difference,
    compare,
    corrected_verdicts,
    rank,
)
from bpbench.metrics.readings import ratio
from bpbench.metrics.scores import Scores, over_trainings, score_arrays
from bpbench.models.budgets import EXAMPLES
from bpbench.models.protocol import BUDGETS
from bpbench.splitting.protocols import CALIBRATION_LIMITS, PROTOCOLS
from bpbench.storage.runs import (
    DatasetInfo,
    Folds,
    Predictions,
    RunInfo,
    latest_replicates,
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
    names = folds[0].columns()
    columns = {name: np.concatenate([getattr(f, name) for f in folds])[order] for name in names}
    return Predictions(subjects, **columns)


def pooled_predictions(workspace: Workspace, runs: Sequence[RunInfo]) -> Predictions:
    """A run of format 1 stored a MAP of its own, so it is derived again."""
    return pool([read_predictions(workspace, run.fingerprint) for run in runs]).with_derived_map()


def subjects_tested(workspace: Workspace, runs: Iterable[RunInfo]) -> set[str]:
    one_each = {(run.split, run.fold): run.fingerprint for run in runs}
    return {name for run in one_each.values() for name in read_predictions(workspace, run).subjects}


@dataclass(frozen=True)
class Scored:
    replicates: Sequence[Folds]
    """One for each training seed."""
    scores: Scores
    coverage: float

    @property
    def run(self) -> RunInfo:
        return self.replicates[0][0]

    @property
    def runs(self) -> list[RunInfo]:
        return [run for folds in self.replicates for run in folds]

    @property
    def cut_short(self) -> bool:
        return _cut_short(self.runs)

    @property
    def examples(self) -> int | None:
        """The fewest that any of its networks saw."""
        return min((run.examples for run in self.runs if run.examples is not None), default=None)

    @property
    def progress(self) -> str | None:
        """How far it came, if it was cut short."""
        if not self.cut_short:
            return None
        run = min((run for run in self.runs if run.cut_short), key=lambda run: run.examples or 0)
        counts_examples = run.budget in EXAMPLES and run.provenance.get("backend") != "scikit-learn"
        planned = f" of {EXAMPLES[str(run.budget)]:,}" if counts_examples else ""
        return run.progress or f"{run.examples or 0:,}{planned} examples"

    @property
    def uncalibrated(self) -> list[str]:
        return sorted({subject for run in self.runs for subject in run.uncalibrated})

    def per_fold(self, cost: str) -> float | None:
        """The mean of `train_s` or `estimate_ms`."""
        values = [getattr(run, cost) for run in self.runs]
        return None if None in values else sum(values) / len(values)

    def contender(self, target: str) -> Contender:
        return Contender(self.scores.subject_maes[target], has_luck=self.run.budget is not None)


def _cut_short(runs: Iterable[RunInfo]) -> bool:
    return any(run.cut_short for run in runs)


@dataclass(frozen=True)
class Comparison:
    model: str
    difference: Difference
    corrected: str | None = None
    """The verdict once the number of models that try is allowed for. Only against a baseline."""


@dataclass(frozen=True)
class Row(Scored):
    label: str
    rank: int | None
    """None if it was cut short. It then has no comparisons either."""
    skill: dict[str, float]
    subject_skill: dict[str, float]
    """For each of `TARGETS`, as are the comparisons. NaN without a naive baseline."""
    vs_baseline: dict[str, Comparison]
    vs_leader: dict[str, Comparison]


@dataclass(frozen=True)
class Board:
    sample: RunInfo
    """Any of its runs, for what they all share: the data and the split."""
    budget: str | None
    calibration: str | None
    rows: list[Row]
    """Best first, and then those that were cut short."""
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
    def can_rank(self) -> bool:
        return all(row.scores.subjects >= FEWEST_SUBJECTS for row in self.rows)

    @property
    def best_naive(self) -> Row | None:
        return next((row for row in self.rows if row.run.kind == "naive" and row.rank), None)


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
        "the split probably leaks": bool(run.audit and run.audit["suspect"]),
        "the data is simulated": any(dataset.simulated for dataset in _datasets(run)),
        "the subjects are a guess": any(dataset.subjects_guessed for dataset in _datasets(run)),
    }
    return score_arrays(
        predictions.reference,
        predictions.predicted,
        predictions.subject,
        time_s=predictions.time_s,
        at_calibration=predictions.at_calibration,
        groupings=groupings,
        unfit=[reason for reason, holds in unfit.items() if holds],
    )


def _score(
    workspace: Workspace, sample: RunInfo, replicates: list[Folds], groups: SubjectGroups | None
) -> Scored:
    """A training that was cut short counts only where none is whole."""
    replicates = [folds for folds in replicates if not _cut_short(folds)] or replicates
    each, answered = [], []
    for folds in replicates:
        predictions = pooled_predictions(workspace, folds)
        each.append(_score_predictions(sample, predictions, groups))
        answered.append(predictions.answered.mean())
    scores = over_trainings(each)
    if _cut_short(replicates[0]):
        scores = scores.ungraded("Its training was cut short.")
    return Scored(replicates, scores, float(np.mean(answered)))


def _error(entry: Scored, target: str, figure: str = "subject_mae") -> float:
    return float(getattr(entry.scores.stats[target], figure))


def _skill(entry: Scored, naive: Sequence[Scored], figure: str) -> dict[str, float]:
    least = {t: min((_error(each, t, figure) for each in naive), default=0) for t in TARGETS}
    return {t: 1 - ratio(_error(entry, t, figure), least[t]) for t in TARGETS}


def _against(entries: Sequence[Scored], other: Scored, target: str) -> list[Comparison]:
    theirs = other.contender(target)
    return [Comparison(other.run.model, compare(e.contender(target), theirs)) for e in entries]


def _against_baseline(entries: Sequence[Scored], target: str) -> list[Comparison]:
    """Nothing, if there is no baseline."""
    baselines = [entry for entry in entries if entry.run.kind in BASELINE_KINDS]
    if not baselines:
        return []
    best = min(baselines, key=lambda entry: _error(entry, target))
    found = _against(entries, best, target)
    trying = [at for at, entry in enumerate(entries) if entry.run.kind not in BASELINE_KINDS]
    contenders = [entries[at].contender(target) for at in trying]
    verdicts = corrected_verdicts(contenders, best.contender(target))
    for at, verdict in zip(trying, verdicts, strict=True):
        found[at] = replace(found[at], corrected=verdict)
    return found


def _label(run: RunInfo, calibration: str | None) -> str:
    differs = run.calibration not in (None, calibration)
    return f"{run.model} ({run.calibration})" if differs else run.model


def _ranked(entries: list[Scored], calibration: str | None) -> list[Row]:
    # A baseline goes before a model that only equals it.
    entries = sorted(
        entries,
        key=lambda entry: (
            entry.cut_short,
            *(round(_error(entry, target), 6) for target in TARGETS),
            entry.run.kind not in BASELINE_KINDS,
            entry.run.model,
        ),
    )
    whole = [entry for entry in entries if not entry.cut_short]
    naive = [entry for entry in whole if entry.run.kind == "naive"]
    everyone = [entry.contender("sbp") for entry in whole]
    vs_baseline = {target: _against_baseline(whole, target) for target in TARGETS}
    vs_leader = {target: _against(whole, whole[0], target) for target in TARGETS if whole}
    return [
        Row(
            **vars(entry),
            label=_label(entry.run, calibration),
            rank=None if entry.cut_short else rank(everyone[at], everyone),
            skill=_skill(entry, naive, "mae"),
            subject_skill=_skill(entry, naive, "subject_mae"),
            vs_baseline={t: found[at] for t, found in vs_baseline.items() if at < len(found)},
            vs_leader={t: found[at] for t, found in vs_leader.items() if at < len(found)},
        )
        for at, entry in enumerate(entries)
    ]


def _split_boards(
    workspace: Workspace, models: list[list[Folds]], groups: SubjectGroups | None
) -> Iterable[Board]:
    trainings = [folds for replicates in models for folds in replicates]
    sample = max((folds[0] for folds in trainings), key=lambda run: (bool(run.audit), run.created))
    finished = ([folds for folds in each if len(folds) == sample.folds] for each in models)
    scored = [_score(workspace, sample, each, groups) for each in finished if each]
    unfinished = [folds for folds in trainings if len(folds) < sample.folds]
    terms: set[tuple[str | None, str | None]] = {
        (runs[0].budget, runs[0].calibration) for runs in trainings if runs[0].budget
    }
    for budget, calibration in terms or {(None, None)}:

        def stands(run: RunInfo, term: object = (budget, calibration)) -> bool:
            return run.budget is None or (run.budget, run.calibration) == term

        rows = _ranked([entry for entry in scored if stands(entry.run)], calibration)
        yield Board(sample, budget, calibration, rows, [r for r in unfinished if stands(r[0])])


def _place(board: Board) -> tuple[Any, ...]:
    """The honest protocol first, and the largest budget."""
    run, budgets = board.sample, [*reversed(BUDGETS), None]
    return (
        [(dataset.name, dataset.fingerprint) for dataset in board.datasets],
        PROTOCOLS.index(run.protocol),
        -run.folds,
        [run.split_settings.get(name) or 0 for name in ("calibration_s", *CALIBRATION_LIMITS)],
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
    for replicates in latest_replicates(runs):
        splits[replicates[0][0].split].append(replicates)
    boards = [b for models in splits.values() for b in _split_boards(workspace, models, groups)]
    return sorted(boards, key=_place)
