"""Boards: the runs that were tested on the same windows with the same budget, ranked."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Final

from threadpoolctl import threadpool_limits

from bpbench.arrays import TARGETS
from bpbench.console import log
from bpbench.execution.memory import keep_freed_memory
from bpbench.leaderboard.groups import SubjectGroups
from bpbench.leaderboard.scored import Scored, datasets_of, score_runs
from bpbench.metrics.ranking import (
    Difference,
    compare,
    corrected_verdicts,
    rank,
)
from bpbench.metrics.readings import ratio
from bpbench.models.protocol import BUDGETS
from bpbench.splitting.calibration_age import CalibrationAge
from bpbench.splitting.protocols import AS_INPUT, CALIBRATION_SETTINGS, PROTOCOLS
from bpbench.storage.checksummed import DamagedFileError
from bpbench.storage.datasets import is_replaced
from bpbench.storage.runs import (
    DatasetInfo,
    Folds,
    RunInfo,
    SuiteInfo,
    latest_replicates,
)
from bpbench.storage.workspace import Workspace

BASELINE_KINDS: Final = ("naive", "baseline")

Terms = tuple[str | None, str | None]
"""A board's budget and calibration method."""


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
    """One more than the number of rows that are significantly better."""
    position: int | None
    """Both are None if it was cut short or is `unranked`. It then has no comparisons either."""
    skill: dict[str, float]
    subject_skill: dict[str, float]
    """For each of `TARGETS`, as are the comparisons. NaN without a naive baseline."""
    vs_baseline: dict[str, Comparison]
    vs_leader: dict[str, Comparison]


@dataclass(frozen=True)
class Board:
    sample: RunInfo
    """A run of its reference lab, for what all its runs share: the data and the split."""
    budget: str | None
    calibration: str | None
    rows: list[Row]
    """Best first, and then those with no rank."""
    unfinished: list[Folds]
    """Models that lack a fold, which are not scored."""
    replaced: bool
    """A dataset of it was curated again since, and the name now stands for other data."""
    hidden: list[Row]
    """The rows that were not asked for. They count towards the ranks and the corrections."""

    @property
    def datasets(self) -> list[DatasetInfo]:
        return datasets_of(self.sample)

    @property
    def suite(self) -> SuiteInfo | None:
        """None if the split is no suite's, even on a suite's dataset."""
        return self.datasets[-1].suite if self.sample.suite else None

    @property
    def reported(self) -> list[dict[str, Any]]:
        """What others published for this suite and protocol."""
        figures = self.suite.reported if self.suite and not self.sample.test_dataset else []
        return [each for each in figures if each["protocol"] == self.sample.protocol]

    @property
    def unit(self) -> str:
        return self.datasets[-1].unit

    @property
    def calibration_age(self) -> CalibrationAge | None:
        """Every row is scored on the same windows, so any of them gives it."""
        return self.rows[0].calibration_age if self.rows else None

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
    def names_files(self) -> bool:
        """Tell whether a label names a results file, as it does if rows have several origins."""
        return any(row.run.origin and row.label.startswith(row.run.name) for row in self.rows)

    @property
    def can_rank(self) -> bool:
        return all(row.enough_subjects for row in self.rows)

    @property
    def best_naive(self) -> Row | None:
        return self._best(["naive"], "sbp")

    def label_of(self, comparison: Comparison) -> str:
        """Return the label of the row that a comparison is against."""
        return next(r.label for r in (*self.rows, *self.hidden) if r.run.name == comparison.model)

    def best_baseline(self, target: str) -> Row | None:
        return self._best(BASELINE_KINDS, target)

    def _best(self, kinds: Sequence[str], target: str) -> Row | None:
        rows = (row for row in (*self.rows, *self.hidden) if row.run.kind in kinds and row.rank)
        return min(rows, key=lambda row: (_error(row, target), row.position), default=None)


def _error(entry: Scored, target: str, figure: str = "subject_mae") -> float:
    return float(getattr(entry.scores.stats[target], figure))


def _skill(entry: Scored, naive: Sequence[Scored], figure: str) -> dict[str, float]:
    least = {t: min((_error(each, t, figure) for each in naive), default=0) for t in TARGETS}
    return {t: 1 - ratio(_error(entry, t, figure), least[t]) for t in TARGETS}


def _against(entries: Sequence[Scored], other: Scored, target: str) -> list[Comparison]:
    theirs = other.contender(target)
    return [Comparison(other.run.name, compare(e.contender(target), theirs)) for e in entries]


def _against_baseline(entries: Sequence[Scored], target: str) -> list[Comparison]:
    """Nothing, if there is no baseline."""
    baselines = [entry for entry in entries if entry.run.kind in BASELINE_KINDS]
    if not baselines:
        return []
    best = min(baselines, key=lambda entry: _error(entry, target))
    comparisons = _against(entries, best, target)
    trying = [at for at, entry in enumerate(entries) if entry.run.kind not in BASELINE_KINDS]
    contenders = [entries[at].contender(target) for at in trying]
    verdicts = corrected_verdicts(contenders, best.contender(target))
    for at, verdict in zip(trying, verdicts, strict=True):
        comparisons[at] = replace(comparisons[at], corrected=verdict)
    return comparisons


def row_label(run: RunInfo, calibration: str | None, with_origin: bool) -> str:
    name = run.name if with_origin else run.variant
    return name if run.calibration in (None, calibration) else f"{name} ({run.calibration})"


def _ranked(entries: list[Scored], calibration: str | None, with_origin: bool) -> list[Row]:
    # A baseline goes before a model that only equals it.
    entries = sorted(
        entries,
        key=lambda entry: (
            not entry.competes,
            *(round(_error(entry, target), 6) for target in TARGETS),
            entry.run.kind not in BASELINE_KINDS,
            entry.run.name,
        ),
    )
    whole = [entry for entry in entries if entry.competes]
    naive = [entry for entry in whole if entry.run.kind == "naive"]
    everyone = [entry.contender("sbp") for entry in whole]
    vs_baseline = {target: _against_baseline(whole, target) for target in TARGETS}
    vs_leader = {target: _against(whole, whole[0], target) for target in TARGETS if whole}
    return [
        Row(
            **vars(entry),
            label=row_label(entry.run, calibration, with_origin),
            rank=rank(everyone[at], everyone) if entry.competes else None,
            position=at + 1 if entry.competes else None,
            skill=_skill(entry, naive, "mae"),
            subject_skill=_skill(entry, naive, "subject_mae"),
            vs_baseline={
                t: comparisons[at]
                for t, comparisons in vs_baseline.items()
                if at < len(comparisons)
            },
            vs_leader={
                t: comparisons[at] for t, comparisons in vs_leader.items() if at < len(comparisons)
            },
        )
        for at, entry in enumerate(entries)
    ]


def _budgeted_terms(runs: Iterable[RunInfo], usual: str | None) -> set[Terms]:
    """Return the budgets and calibration methods that these runs need a board for."""
    terms: set[Terms] = {(run.budget, run.calibration) for run in runs if run.budget}
    beside = {term for term in terms if term[1] == AS_INPUT}
    terms -= beside
    return terms | {(budget, usual) for budget in dict(beside).keys() - dict(terms)}


def _board_terms(runs: Sequence[RunInfo], sample: RunInfo) -> dict[Terms, str | None]:
    """Return each board's budget and calibration method, with the method of its baselines.

    Other labs' runs can add boards, but cannot change which baselines the reference lab's meet.
    """
    reference_runs = [run for run in runs if run.origin == sample.origin]
    # A baseline has a run for each method that it can use. A board shows one of them.
    simple = [run for run in reference_runs if run.calibration and not run.budget]
    methods = [run.calibration for run in sorted(simple, key=lambda run: run.last_used)]
    usual = ["offset", *methods][-1] if sample.protocol == "calibrated" else None

    def baseline_method(calibration: str | None) -> str | None:
        return next(m for m in (calibration, "offset", usual) if m in {*methods, usual})

    reference_terms = _budgeted_terms(reference_runs, usual)
    terms = reference_terms | _budgeted_terms(runs, usual)
    boards = {term: baseline_method(term[1]) for term in terms}
    default = "shrunk" if usual == "shrunk" else None
    if not reference_terms and baseline_method(default) not in boards.values():
        boards[None, default] = baseline_method(default)
    return boards


def _stands(run: RunInfo, terms: Terms, baseline_method: str | None) -> bool:
    if run.budget is None:
        return run.calibration in (None, AS_INPUT, baseline_method)
    return run.budget == terms[0] and run.calibration in (terms[1], AS_INPUT)


def _whole(models: Iterable[list[Folds]]) -> list[list[Folds]]:
    """Keep each model's trainings that have every fold."""
    whole = ([folds for folds in each if len(folds) == folds[0].folds] for each in models)
    return list(filter(None, whole))


def _row_key(run: RunInfo) -> tuple[object, ...]:
    return run.split, run.name, run.budget, run.calibration


@dataclass(frozen=True)
class _Builder:
    workspace: Workspace
    groups: SubjectGroups | None
    brief: bool
    with_origin: bool
    others: list[list[Folds]]

    def _hidden(self, sample: RunInfo, terms: Terms, method: str | None) -> Iterator[Scored]:
        for each in self.others:
            if each[0][0].split == sample.split and _stands(each[0][0], terms, method):
                try:
                    yield score_runs(self.workspace, sample, each, None, brief=True)
                except DamagedFileError as error:
                    log(
                        f"warning: the ranks leave out {each[0][0].name}. {error.cause} {error.fix}"
                    )

    def boards(self, models: list[list[Folds]], lab: str | None) -> Iterator[Board]:
        """Build one split's boards. `lab` is the `origin` of its reference lab's runs."""
        trainings = [folds for replicates in models for folds in replicates]
        firsts = [folds[0] for folds in trainings]
        sample = max(firsts, key=lambda run: (run.origin == lab, bool(run.audit), run.last_used))
        scored = [
            score_runs(self.workspace, sample, each, self.groups, self.brief)
            for each in _whole(models)
        ]
        unfinished = [folds for folds in trainings if len(folds) < sample.folds]
        replaced = not sample.origin and any(
            is_replaced(self.workspace, each.name, each.fingerprint) for each in datasets_of(sample)
        )
        asked = set(map(_row_key, firsts))
        for terms, method in _board_terms(firsts, sample).items():
            entries = [entry for entry in scored if _stands(entry.run, terms, method)]
            entries += self._hidden(sample, terms, method)
            rows = _ranked(entries, terms[1], self.with_origin)
            shown = [row for row in rows if _row_key(row.run) in asked]
            hidden = [row for row in rows if _row_key(row.run) not in asked]
            lacking = [runs for runs in unfinished if _stands(runs[0], terms, method)]
            yield Board(sample, *terms, shown, lacking, replaced, hidden)


def _place(board: Board) -> tuple[Any, ...]:
    """The honest protocol first, and the largest budget."""
    run, budgets = board.sample, [*reversed(BUDGETS), None]
    return (
        [(dataset.name, dataset.fingerprint) for dataset in board.datasets],
        run.on,
        PROTOCOLS.index(run.protocol),
        -run.folds,
        [run.split_settings.get(name) or 0 for name in CALIBRATION_SETTINGS],
        budgets.index(board.budget),
        board.calibration or "",
        run.seed,
        run.split,
    )


def build_boards(
    workspace: Workspace,
    runs: Iterable[RunInfo],
    groups: SubjectGroups | None = None,
    among: Sequence[RunInfo] = (),
    brief: bool = False,
) -> list[Board]:
    """Build one board per split, budget and calibration.

    A run with no budget is on all its split's boards. A split's first run names its reference lab.
    The runs of `among` that belong on these boards are ranked too, as hidden rows. `brief` computes
    only what a board's own tables show.
    """
    runs, splits = list(runs), defaultdict(list)
    labs = {run.split: run.origin for run in reversed(runs)}
    for replicates in latest_replicates(runs):
        splits[replicates[0][0].split].append(replicates)
    asked = set(map(_row_key, runs))
    others = _whole(latest_replicates(run for run in among if _row_key(run) not in asked))
    with_origin = len({run.origin for run in (*runs, *among)}) > 1
    builder = _Builder(workspace, groups, brief, with_origin, others)
    keep_freed_memory()
    # The products are small, so more threads would only wait for each other.
    with threadpool_limits(1):
        boards = [
            b for split, models in splits.items() for b in builder.boards(models, labs[split])
        ]
    return sorted(boards, key=_place)
