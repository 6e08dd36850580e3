"""Chooses among a search's trials by their errors on the validation subjects."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

from bpbench.console import log
from bpbench.evaluation.jobs import EvaluationJob, Search
from bpbench.execution.tasks import Failure
from bpbench.splitting.splits import Split
from bpbench.storage.fingerprint import fingerprint
from bpbench.storage.runs import RunInfo, read_run, run_folder, settings_in_words


def _order(runs: Sequence[RunInfo]) -> tuple[bool, float, float]:
    """Order trials as a board does, by the mean over their training seeds."""
    sbp, dbp = (fmean(run.validation_mae[target] for run in runs) for target in ("sbp", "dbp"))
    return any(run.cut_short or run.unranked for run in runs), sbp, dbp


def _best(trials: dict[str, list[EvaluationJob]]) -> list[EvaluationJob] | str:
    """Return the best trial's jobs, or else the reason why there is none."""
    scored = []
    for jobs in trials.values():
        if None in (stored := [job.stored() for job in jobs]):
            return "it is not tested until every combination of its search has been trained."
        runs = [read_run(run_folder(jobs[0].workspace, str(run))) for run in stored]
        if all(run.validation_mae for run in runs):
            scored.append((_order(runs), jobs))
    if not scored:
        return "every combination of its search diverged. Try lower learning rates."
    (_, sbp, dbp), jobs = min(scored, key=lambda each: each[0])
    log(
        f"{replace(jobs[0], trial={}).name}: the best of {len(trials)} combinations has "
        f"{settings_in_words(jobs[0].trial)}, with an MAE of {sbp:.1f} / {dbp:.1f} mmHg."
    )
    return jobs


def winning_jobs(
    trial_jobs: Sequence[EvaluationJob], split: Split
) -> tuple[list[EvaluationJob], list[Failure]]:
    """Return the jobs that test each search's best trial on the split, and the searches with none.

    Each fold chooses for itself, because one fold's validation subjects are tested in another.
    """
    searches: dict[object, dict[str, list[EvaluationJob]]] = defaultdict(lambda: defaultdict(list))
    for job in trial_jobs:
        searches[job.entry.name, job.split.train_subjects, job.fold][job.setup].append(job)
    winners, failed = [], {}
    for trials in searches.values():
        best, first = _best(trials), next(iter(trials.values()))[0]
        if isinstance(best, str):
            failed[first.entry.name] = Failure(first.entry.name, best)
            continue
        search = Search(fingerprint(sorted(trials)), len(trials))
        tested = replace(split, train_subjects=first.split.train_subjects)
        winners += [replace(job, split=tested, search=search) for job in best]
    return [job for job in winners if job.entry.name not in failed], list(failed.values())
