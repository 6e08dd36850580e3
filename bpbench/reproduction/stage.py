"""Plans a paper's trainings and tests, runs those that are not stored, and tabulates them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Final

import numpy as np

from bpbench.console import log
from bpbench.errors import UsageError
from bpbench.evaluation.jobs import EvaluationJob, TrainingOptions
from bpbench.evaluation.stage import run_jobs
from bpbench.execution.tasks import Execution, Outcome
from bpbench.models.entry import Entry
from bpbench.models.publication import Exhibit, Reported
from bpbench.models.registry import Registry, refuse_unless_served
from bpbench.reproduction.columns import Column, Trial, calibrated_columns, score_trial
from bpbench.reproduction.design import Design, PaperSplit
from bpbench.reproduction.scoring import SegmentScorer
from bpbench.splitting.assignment import PART_NAMES, hash_order, ring_parts
from bpbench.splitting.protocols import SplitSettings
from bpbench.splitting.splits import check_split
from bpbench.storage.datasets import Dataset
from bpbench.storage.windows import IRREGULAR_ABOVE, key_record

_NO_BOUND_MMHG: Final = 1e4


@dataclass(frozen=True)
class Request:
    entry: Entry
    dataset: Dataset
    options: TrainingOptions
    seed: int = 0
    protocol: str | None = None
    """In place of the paper's."""
    trainings: int | None = None
    """Fewer than the paper's."""
    af: Sequence[str] | None = None
    """The subjects with atrial fibrillation. Without them, an irregular rhythm stands in."""


@dataclass(frozen=True)
class Study:
    """One table of the paper."""

    kind: Exhibit
    title: str
    model: str
    reported: Reported
    columns: dict[str, Column] = field(default_factory=dict)
    """Those of `reproduced`, `shuffled` and `unseen` that were run, and did not fail."""


@dataclass(frozen=True)
class Reproduction:
    request: Request
    main: Study
    studies: list[Study]
    """All of them, in the paper's order."""
    af: Sequence[str]
    left_out: list[str]
    """Why a column or a study could not be made from this data."""
    outcome: Outcome


def paper_entry(registry: Registry, name: str) -> Entry:
    """An entry that says how its paper curated and split the data."""
    entry = registry.get(name)
    able = [
        e for e in registry.entries if e.recipe and e.protocol and e.input and not e.calibration
    ]
    if entry not in able:
        raise UsageError(
            f"the registry does not know the recipe and the protocol of '{name}'.",
            f"These can be reproduced: {', '.join(each.name for each in able)}.",
        )
    if not (entry.reported.sbp or entry.reported.dbp):
        log(
            f"warning: the registry has no reported error for {name}, so the column 'As reported' "
            f"will be empty. {entry.reported.note}".strip()
        )
    return entry


def _design(entry: Entry, dataset: Dataset) -> Design:
    refuse_unless_served(entry, dataset)
    paper = entry.paper
    ends = (dataset.recipe.get(name) or (None, None) for name in ("sbp", "dbp", "pp"))
    bounds = tuple((low or -_NO_BOUND_MMHG, high or _NO_BOUND_MMHG) for low, high in ends)
    return Design(
        within_subjects=paper.within_subjects,
        one_record=paper.one_record,
        period_s=paper.periods[0].span_s if paper.periods else None,
        block_s=paper.block_s,
        bounds=bounds if paper.bounds_each_segment else None,
    )


def _column_splits(request: Request) -> dict[str, PaperSplit]:
    """Return each column's split. A design fits only the two protocols that papers use."""
    entry, dataset = request.entry, request.dataset
    design, usual = _design(entry, dataset), SplitSettings("subject", request.seed)
    protocol = request.protocol or entry.protocol or "subject"
    settings = SplitSettings(
        protocol,
        request.seed,
        test_percent=entry.test_percent or usual.test_percent,
        validation_percent=entry.validation_percent or usual.validation_percent,
    )
    fits = protocol in ("subject", "random")
    papers = PaperSplit(dataset, settings, design=design if fits else Design())
    splits = {"reproduced": papers}
    if entry.paper.also_shuffled and protocol == "subject":
        splits["shuffled"] = replace(papers, settings=replace(settings, protocol="random"))
    unseen = papers if protocol == "subject" else PaperSplit(dataset, usual, design=design)
    return splits | {"unseen": unseen}


def irregular_subjects(dataset: Dataset) -> list[str]:
    """Those whose rhythm is irregular in most of their windows."""
    lead = dict.fromkeys(dataset.subjects, 0.0)
    for windows in dataset.iter_windows():
        votes = np.where(windows.irregularity > IRREGULAR_ABOVE, 1, -1)
        each = np.bincount(key_record(windows.key), votes)
        for record in np.flatnonzero(each):
            lead[dataset.records[record].subject] += each[record]
    return [subject for subject, votes in lead.items() if votes > 0]


def _among(subjects: Sequence[str], dataset: Dataset, settings: SplitSettings) -> SplitSettings:
    """A split by subject, of these alone."""
    parts = ring_parts(settings, 0, hash_order(subjects, settings.seed), len(subjects))
    side = dict(zip(subjects, parts, strict=True))
    sides = {
        name: [r.record for r in dataset.records if side.get(r.subject) == part]
        for part, name in enumerate(PART_NAMES[:3])
    }
    return replace(settings, sides=sides)


class _Plan:
    def __init__(self, registry: Registry, request: Request) -> None:
        self._mean, self._request = registry.get("mean"), request
        self.left_out: list[str] = []

    def trials(
        self, entry: Entry, columns: dict[str, PaperSplit], tuned_on: int = 0
    ) -> dict[str, Trial]:
        trials = {}
        for name, split in columns.items():
            try:
                trials[name] = self._trial(entry, split, tuned_on)
            except UsageError as error:
                if name == "reproduced" and not tuned_on and not split.design.test_period_s:
                    raise
                what = "on unseen subjects" if name == "unseen" else "in one of the later studies"
                self.left_out.append(f"Nothing was tested {what}: {error.cause}")
        return trials

    def _trial(self, entry: Entry, split: PaperSplit, tuned_on: int) -> Trial:
        request, turns, splits = self._request, self._request.entry.paper.trainings, [split]
        if turns > 1 and split.settings.protocol in ("subject", "random"):
            count = min(request.trainings or turns, turns)
            splits = [split.with_design(turn=(turn, turns)) for turn in range(count)]
        for each in splits:
            check_split(each)

        def job(entry: Entry, split: PaperSplit, tuned_on: int) -> EvaluationJob:
            # A calibration's reading is of windows, so they are what it scores.
            scorer = None if split.settings.calibration else SegmentScorer(tuned_on)
            return EvaluationJob(entry, split, 0, request.options, request.seed, scorer)

        constant = self._mean.model_copy(update={"input": entry.input})
        return Trial([job(entry, each, tuned_on) for each in splits], job(constant, splits[0], 0))


def _run(trials: Sequence[Trial], execution: Execution) -> Outcome:
    jobs = {job.run(False): job for trial in trials for job in (trial.constant, *trial.jobs)}
    first = {job.training(False): job for job in reversed(jobs.values())}
    outcome = run_jobs(list(first.values())[::-1], execution)
    # The others reuse those trainings, so they wait for them.
    later = [
        job for job in jobs.values() if not job.is_done() and first[job.training(False)].is_done()
    ]
    if outcome.partial or not later:
        return outcome
    rest = run_jobs(later, execution)
    return Outcome(outcome.ran + rest.ran, outcome.failed + rest.failed, rest.partial)


def _af_trials(
    plan: _Plan, request: Request, af: Sequence[str], unseen: PaperSplit
) -> dict[str, Trial]:
    study = request.entry.paper.af
    assert study
    if len(af) < 3:
        plan.left_out.append(f"The atrial-fibrillation study needs 3 subjects, and has {len(af)}.")
        return {}
    shares = replace(
        unseen.settings,
        test_percent=study.test_percent,
        validation_percent=study.validation_percent,
    )
    split = replace(unseen, settings=_among(af, request.dataset, shares))
    return plan.trials(request.entry, dict.fromkeys(("reproduced", "unseen"), split))


def reproduce(registry: Registry, request: Request, execution: Execution) -> Reproduction:
    """Run each study of a paper under its own protocol, and again on unseen subjects."""
    entry, paper, columns = request.entry, request.entry.paper, _column_splits(request)
    plan, planned = _Plan(registry, request), list[tuple[Study, dict[str, Trial]]]()
    first_period = paper.periods[0].title if paper.periods else ""
    for variant in registry.select([*paper.variants, entry.name]):
        title = variant.summary if paper.variants else first_period
        study = Study("results", title, variant.name, variant.reported)
        planned.append((study, plan.trials(variant, columns)))
    for period in paper.periods[1:]:
        later = {
            name: split.with_design(test_period_s=period.span_s)
            for name, split in columns.items()
            if split.design.period_s
        }
        study = Study("periods", period.title, entry.name, period.reported)
        planned.append((study, plan.trials(entry, later)))
    af, tuned = request.af or [], {}
    if paper.af:
        af = irregular_subjects(request.dataset) if request.af is None else af
        study = Study("af", "Atrial fibrillation", entry.name, paper.af.reported)
        planned.append((study, _af_trials(plan, request, af, columns["unseen"])))
    if paper.calibration_segments:
        tuning = {name: each for name, each in columns.items() if not each.settings.calibration}
        tuned = plan.trials(entry, tuning, paper.calibration_segments)

    trials = [trial for _, by_column in planned for trial in by_column.values()]
    outcome = _run([*trials, *tuned.values()], execution)
    studies = [replace(study, columns=_scored(by_column)) for study, by_column in planned]
    main = next(study for study in studies if study.model == entry.name)
    both = {
        name: calibrated_columns(main.columns[name], column, paper.calibration_segments)
        for name, column in _scored(tuned).items()
        if name in main.columns
    }
    for at, title in enumerate(["Without calibration", "With calibration"] if both else ()):
        reported = (entry.reported, entry.reported_calibrated or Reported())[at]
        study_columns = {name: pair[at] for name, pair in both.items()}
        studies.append(Study("calibration", title, entry.name, reported, study_columns))
    studies = [study for study in studies if study.columns]
    return Reproduction(request, main, studies, af, list(dict.fromkeys(plan.left_out)), outcome)


def _scored(trials: dict[str, Trial]) -> dict[str, Column]:
    return {name: score_trial(trial) for name, trial in trials.items() if trial.is_done()}
