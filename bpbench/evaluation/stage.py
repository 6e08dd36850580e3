"""The evaluate stage: one task for each model, fold and seed."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Final

from bpbench.console import log
from bpbench.errors import BpbenchError, UsageError
from bpbench.evaluation.jobs import EvaluationJob, TrainingOptions, is_baseline
from bpbench.evaluation.running import run_job
from bpbench.evaluation.search import winning_jobs
from bpbench.execution.run import raise_failures, run_tasks
from bpbench.execution.tasks import Execution, Failure, Outcome, Task
from bpbench.models.neural.devices import VISIBLE, usable_gpus
from bpbench.models.registry import Entry, Registry, load_registry, refuse_unless_served
from bpbench.models.variants import trials_of
from bpbench.spelling import setting
from bpbench.splitting.split_file import store_split
from bpbench.splitting.splits import Split, training_subsets, validation_split
from bpbench.storage.atomic import remove_path
from bpbench.storage.datasets import Dataset
from bpbench.storage.runs import RunInfo, select_runs

DEFAULT_MODEL: Final = "kamanditya2024"
DEFAULT_PPG_MODEL: Final = "bpbench2026-ppg"
_NETWORK_COST: Final = 100.0


@dataclass(frozen=True)
class Evaluated:
    runs: list[RunInfo]
    """Of the models that have every fold of a split. Empty while the outcome is partial."""
    outcome: Outcome


def _served(entries: Sequence[Entry], datasets: Sequence[Dataset], quietly: bool) -> list[Entry]:
    """Return the entries that the datasets can serve, and name the others with the reason."""
    left_out = defaultdict(list)
    for entry in entries:
        left_out[next(filter(None, map(entry.why_not_on, datasets)), None)].append(entry)
    served = left_out.pop(None, [])
    for lack, others in () if quietly else left_out.items():
        if names := [entry.name for entry in others if entry.needs != ("demographics",)]:
            log(
                f"These models are left out, since they need {lack}, which the data lacks: "
                f"{', '.join(names)}."
            )
    return served


def models_to_evaluate(
    registry: Registry, names: Sequence[str], protocol: str | None, datasets: Sequence[Dataset] = ()
) -> list[Entry]:
    """Return the baselines that apply to the protocol and the datasets, then the named models."""
    applying = [entry for entry in registry.entries if protocol in (None, *entry.protocols)]
    served = _served(applying, datasets, quietly="all" not in names)
    chosen = [entry for entry in served if is_baseline(entry)]
    has_ecg = all("ecg" in dataset.signals for dataset in datasets)
    for name in names or [DEFAULT_MODEL if has_ecg else DEFAULT_PPG_MODEL]:
        chosen += served if name == "all" else [registry.get(name)]
    for entry in chosen:
        for dataset in datasets:
            refuse_unless_served(entry, dataset)
        if protocol not in (None, *entry.protocols):
            raise UsageError(
                f"the model '{entry.name}' does not apply under the {protocol} protocol.",
                f"Use {setting('protocol')} {' or '.join(entry.protocols)}.",
            )
    return list({entry.name: entry for entry in chosen}.values())


def _cut_segments(jobs: Sequence[EvaluationJob], execution: Execution) -> dict[str, Failure]:
    """Make the missing tables of segments with every core. Return why that failed, by setup."""
    failed = {}
    for job in {job.setup: job for job in jobs if not job.is_done()}.values():
        if job.entry.input is None:
            continue
        from bpbench.segmentation.stage import segment

        try:
            for dataset in job.split.datasets:
                segment(dataset, job.entry.input, execution, has_samples=False)
        except BpbenchError as error:
            name = job.name if job.trial else job.entry.name
            failed[job.setup] = Failure(name, f"{error.cause} {error.fix}".strip())
    return failed


def _run(jobs: Sequence[EvaluationJob], execution: Execution, isolate: bool) -> Outcome:
    if not jobs:
        return Outcome(0)
    tasks = [
        Task(
            job.name,
            partial(run_job, job),
            job.is_done,
            1.0 if is_baseline(job.entry) else _NETWORK_COST,
            identity=job.run(cut_short=job.max_minutes is not None),
            gpu=job.entry.may_use_gpu,
        )
        for job in jobs
    ]
    return run_tasks("evaluate", tasks, execution, jobs[0].workspace.jobs, isolate)


def _run_all(jobs: Sequence[EvaluationJob], execution: Execution, threads: int) -> list[Outcome]:
    if execution.slurm:
        return [_run(jobs, execution, isolate=True)]
    trainings = replace(execution, jobs=max(1, execution.jobs // threads))
    models = [job for job in jobs if not is_baseline(job.entry)]
    networks = [job for job in models if job.entry.may_use_gpu]
    gpus = usable_gpus() if not all(job.is_done() for job in networks) else ()
    on_gpus = replace(trainings, slots=tuple({VISIBLE: gpu.id} for gpu in gpus))
    # Every shard must divide the same tasks, whatever its own node has.
    apart = networks if gpus or execution.shard else []
    return [
        _run([job for job in jobs if is_baseline(job.entry)], execution, isolate=False),
        _run(
            [job for job in models if not (apart and job.entry.may_use_gpu)],
            trainings,
            isolate=True,
        ),
        _run(apart, on_gpus, isolate=True),
    ]


def _row_of(job: EvaluationJob) -> tuple[object, ...]:
    return job.entry.name, job.row_setup, job.split.fingerprint, job.split.train_subjects, job.seed


def _whole_runs(jobs: Sequence[EvaluationJob]) -> list[RunInfo]:
    stored = [(job, _row_of(job), job.stored()) for job in jobs]
    lacking = {row for _, row, run in stored if run is None}
    for job, _, run in stored:
        if run:
            remove_path(job.checkpoint_dir)
    whole = [run for _, row, run in stored if run and row not in lacking]
    return select_runs(jobs[0].workspace, whole)


def _entry_jobs(entry: Entry, split: Split, options: TrainingOptions) -> list[EvaluationJob]:
    """A search's jobs score the validation part, whichever part the split scores."""
    trials = trials_of(entry)
    for trial, dataset in product(trials, split.datasets):
        refuse_unless_served(trial.entry, dataset)
    split = validation_split(split) if entry.search else split
    seeds, counts = (options.train_seeds, options.train_subjects) if entry.uses_budget else ((), ())
    return [
        EvaluationJob(trial.entry, subset, fold, options, seed, trial=trial.values)
        for trial, subset in product(trials, training_subsets(split, counts))
        for seed in dict.fromkeys(seeds) or [split.settings.seed]
        for fold in range(split.settings.folds)
    ]


def plan_jobs(
    splits: Sequence[Split], entries: Sequence[Entry], options: TrainingOptions
) -> list[EvaluationJob]:
    pairs = list(product(entries, splits))
    if any(entry.search for entry in entries):
        # The trials stand on a board of the validation part, which needs its own baselines.
        validations = [validation_split(split) for split in splits if not split.validates]
        pairs += product(filter(is_baseline, entries), validations)
    return [job for entry, split in pairs for job in _entry_jobs(entry, split, options)]


def evaluate(
    splits: Sequence[Split],
    entries: Sequence[Entry],
    options: TrainingOptions,
    execution: Execution,
) -> Evaluated:
    """Train and test each model on each fold of each split, unless its run is stored already.

    Of a search, only the best trial is tested. A model that fails does not stop the others. The
    outcome names it.
    """
    jobs = plan_jobs(splits, entries, options)
    outcome = run_jobs(jobs, execution)
    if outcome.partial:
        return Evaluated([], outcome)
    asked = {split.fingerprint: split for split in splits}
    winners, failed = list[EvaluationJob](), list[Failure]()
    for name, split in asked.items():
        trials = [job for job in jobs if job.trial and job.split.validates == name]
        best, undecided = winning_jobs(trials, split)
        winners, failed = winners + best, failed + undecided
    tested = run_jobs(winners, execution) if winners else Outcome(0)
    outcome = Outcome(
        outcome.ran + tested.ran, (*outcome.failed, *failed, *tested.failed), tested.partial
    )
    shown = [job for job in jobs if job.split.fingerprint in asked] + winners
    return Evaluated([] if outcome.partial else _whole_runs(shown), outcome)


def run_jobs(jobs: Sequence[EvaluationJob], execution: Execution) -> Outcome:
    for split in {job.split.fingerprint: job.split for job in jobs}.values():
        store_split(split.with_all_subjects())
    # Nothing can wait for another shard or a detached array, so there each task cuts its own.
    waits = not (execution.shard or (execution.slurm and execution.slurm.detach))
    uncut = _cut_segments(jobs, execution) if waits else {}
    ready = [job for job in jobs if job.setup not in uncut]
    outcomes = _run_all(ready, execution, max((job.options.threads for job in jobs), default=1))
    failed = list(uncut.values())
    # The command's own input was sound, so a model's refusal is a failure like any other.
    failed += [replace(failure, refused=False) for each in outcomes for failure in each.failed]
    return Outcome(
        sum(each.ran for each in outcomes), tuple(failed), any(each.partial for each in outcomes)
    )


def run_baselines(split: Split) -> None:
    """Run a split's baselines in this process, unless they are stored."""
    entries = models_to_evaluate(load_registry(), ["mean"], split.settings.protocol, split.datasets)
    done = evaluate([split], entries, TrainingOptions(), Execution())
    raise_failures("baselines", done.outcome)
