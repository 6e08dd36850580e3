"""Does one job: trains or reuses a model, answers the test windows, and stores the run."""

import time
from dataclasses import dataclass, replace
from functools import partial
from typing import Final

import numpy as np

from bpbench.console import log
from bpbench.errors import BpbenchError, DivergedError
from bpbench.evaluation import inference
from bpbench.evaluation.example_sources import Source, open_source
from bpbench.evaluation.examples import part_examples
from bpbench.evaluation.exposure import model_provenance, with_exposure
from bpbench.evaluation.inference import Answers, as_scored, unanswered, with_answers
from bpbench.evaluation.jobs import EvaluationJob, is_baseline
from bpbench.evaluation.label_baselines import LABEL_BASELINES, last_reading
from bpbench.evaluation.plausibility import with_plausibility
from bpbench.evaluation.provenance import new_run, provenance, unreported_device
from bpbench.evaluation.shrinking import Shrinkage
from bpbench.models.estimators import NotStoredError
from bpbench.models.protocol import FitReport, FitSettings, Model
from bpbench.models.registry import create_model
from bpbench.models.saved import save_model
from bpbench.splitting.assignment import Part
from bpbench.storage.atomic import remove_path
from bpbench.storage.runs import (
    Predictions,
    RunInfo,
    list_runs,
    model_folder,
    was_still_falling,
    write_run,
)

_DIVERGED: Final = (
    "Its training diverged, so it is scored as if it always predicted the training mean."
)
_ANSWERS: Final = {
    None: inference.plain_answers,
    "offset": inference.offset_answers,
    "finetune": inference.finetuned_answers,
}


@dataclass(frozen=True)
class _Trained:
    model: Model
    report: FitReport
    provenance: dict[str, object]


def _same_training(job: EvaluationJob) -> RunInfo | None:
    """A stored run that holds the model which this job would train."""
    if is_baseline(job.entry):
        return None
    wanted = {job.training(False), job.training(True)}
    runs = [run for run in list_runs(job.workspace) if run.training in wanted]
    return min(runs, key=lambda run: run.cut_short, default=None)


def _reuse(job: EvaluationJob) -> _Trained | None:
    """Load the model that this job would train, if a run holds it in a form that loads."""
    if (run := _same_training(job)) is None:
        return None
    model = create_model(job.entry, job.threads)
    try:
        model.load(model_folder(job.workspace, run.fingerprint))
    except NotStoredError as error:
        log(f"{job.name}: training again, since {error.cause}")
        return None
    log(f"{job.name}: using the model trained for run {run.fingerprint}")
    report = FitReport(run.train_s or 0.0, run.examples or 0, run.cut_short, run.history)
    report = replace(report, progress=run.progress)
    return _Trained(model, report, run.provenance)


def _fit(job: EvaluationJob, source: Source) -> _Trained:
    split = job.split
    training = (split.baseline_training if is_baseline(job.entry) else split.training)(job.fold)
    parts, paired = [Part.TRAIN, Part.VALIDATION], job.entry.paired
    train, validation = part_examples(source, training, parts, paired=paired)
    if not len(train):
        two = "two readings" if split.dataset.readings else "over a minute of segments"
        raise BpbenchError(
            f"no training subject has {two}, which is needed to pair a segment with a calibration."
            if paired
            else "none of its segments lies wholly in the training set.",
            "Curate more data, or longer recordings.",
        )
    if not (is_baseline(job.entry) or job.entry.is_tested_as_is):
        log(f"{job.name}: training on {len(train):,} segments, at the {job.budget} budget")
    model = create_model(job.entry, job.threads)
    settings = FitSettings(
        job.options.budget,
        job.seed,
        job.checkpoint_dir,
        job.max_minutes,
        job.threads,
        job.changes_only,
    )
    report = model.fit(train, validation, settings)
    device = report.device or unreported_device(job.entry.may_use_gpu)
    return _Trained(model, report, provenance(report.backend, job.threads, device))


def _train(job: EvaluationJob, source: Source) -> _Trained:
    if trained := _reuse(job):
        return trained
    try:
        return _fit(job, source)
    except Exception:
        # A second command that finished this training first has removed its checkpoints.
        if trained := _reuse(job):
            return trained
        raise


def _predict(
    job: EvaluationJob, model: Model, source: Source, shrinkage: Shrinkage | None
) -> tuple[Predictions, Answers]:
    testing, blank = job.split.testing(job.fold), unanswered(job.split, job.fold)
    if job.split.test_dataset:
        source = open_source(job.split.test_dataset, job.entry.input)
    if job.scorer:
        scored = job.scorer.score(model, source, testing, blank)
        return scored, Answers(scored.predicted, 0.0)
    if job.entry.recalls:
        started = time.perf_counter()
        if job.entry.recalls == "shrunk-reading":
            recalled = inference.shrunk_reading(job.split, job.fold, blank)
        else:
            recalled = LABEL_BASELINES[job.entry.recalls](testing, blank)
        answers = Answers(recalled, time.perf_counter() - started)
    elif shrinkage:
        answers = inference.offset_answers(model, source, testing, blank, shrinkage)
    elif job.entry.paired:
        answers = inference.paired_answers(model, source, testing, blank, job.entry.paired)
    else:
        answers = _ANSWERS[job.calibration](model, source, testing, blank)
    if shrinkage:
        blank = replace(blank, predicted=inference.shrunk_reading(job.split, job.fold, blank))
    elif answers.calibration:
        blank = replace(blank, predicted=last_reading(testing, blank))
    blank = replace(blank, margin=answers.margins)
    scored = as_scored(with_answers(blank, answers.pressures), testing)
    return scored.with_derived_map(), answers


def _subject_mae(predictions: Predictions) -> dict[str, float]:
    errors = np.abs(predictions.predicted - predictions.reference, dtype=np.float64)
    sbp, dbp, _ = np.average(errors, axis=0, weights=predictions.subject_weights()).tolist()
    return {"sbp": sbp, "dbp": dbp}


def _validation_mae(
    job: EvaluationJob, model: Model, source: Source, shrinkage: Shrinkage | None
) -> dict[str, float]:
    """Score the validation part as the test part is scored, unless the model trained on it."""
    split = job.split.on_validation()
    trained_on_it = is_baseline(job.entry) and split.settings.fold_lists
    if job.scorer or trained_on_it or not split.scores_any(job.fold):
        return {}
    return _subject_mae(_predict(replace(job, split=split), model, source, shrinkage)[0])


def _new_run(job: EvaluationJob, cut_short: bool) -> RunInfo:
    whole_split = job.split.with_all_subjects()
    return replace(
        new_run(job.run(cut_short), job.entry.name, job.entry.kind, whole_split, job.fold),
        budget=job.budget,
        fidelity=job.entry.fidelity,
        train_seed=job.seed if job.budget else None,
        setup=job.row_setup,
        entry=job.entry.model_dump(mode="json"),
        trial=job.trial,
        trials=job.search.trials if job.search else None,
        train_subjects=job.split.count_trained(job.fold),
        subset=job.split.train_subjects,
    )


def run_job(job: EvaluationJob) -> None:
    """Train the job's model or reuse a stored one, test it, and store the run."""
    try:
        _train_and_test(job)
    except DivergedError as error:
        if job.search or not job.trial:
            raise
        # A search is meant to find such limits, so the trial is stored and never trained again.
        log(f"{job.name}: {error.cause}")
        info = replace(_new_run(job, False), calibration=job.calibration, unranked=_DIVERGED)
        blank = as_scored(unanswered(job.split, job.fold), job.split.testing(job.fold))
        write_run(job.workspace, info, blank.with_derived_map())
    remove_path(job.checkpoint_dir)


def _train_and_test(job: EvaluationJob) -> None:
    source = open_source(job.split.dataset, job.entry.input)
    trained, shrinkage = _train(job, source), None
    if job.calibration == "shrunk":
        shrinkage = inference.shrinkage_of(job.split, job.fold, trained.model, source)
    predictions, answers = _predict(job, trained.model, source, shrinkage)
    answered = int(np.count_nonzero(predictions.answered))
    if not (answered or answers.uncalibrated or is_baseline(job.entry)):
        raise DivergedError(
            "it made no prediction for any test window: either it diverged, or it has no segment "
            "in the test set."
        )
    if job.split.validates:
        validation_mae = _subject_mae(predictions)
    else:
        validation_mae = _validation_mae(job, trained.model, source, shrinkage)
    entry, report = job.entry, trained.report
    info = replace(
        _new_run(job, report.cut_short),
        calibration=answers.calibration,
        uncalibrated=answers.uncalibrated,
        validation_mae=validation_mae,
        parameters=trained.model.parameters(),
        train_s=report.train_s,
        estimate_ms=1000 * answers.predict_s / answered if answers.predict_s and answered else None,
        examples=report.examples,
        cut_short=report.cut_short,
        progress=report.progress,
        training=job.training(report.cut_short),
        history=report.history,
        undertrained=was_still_falling(report.history),
        provenance=trained.provenance,
    )
    info = with_exposure(info, entry, job.split)
    info = with_plausibility(info, answers.pressures if answers.own is None else answers.own)
    origin = None if entry.recalls else model_provenance(info, entry, job.split.training(job.fold))
    save = None if entry.recalls else partial(save_model, entry, trained.model, provenance=origin)
    write_run(job.workspace, info, predictions, save)
