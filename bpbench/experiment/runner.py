"""Runs an experiment's stages, for the command line and for Python alike.

Each function returns values, and prints only progress. Each first sets aside the files of its
stage that `verify` found damaged, so that they are made again.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Final

from bpbench.console import log
from bpbench.curation import stage as curation
from bpbench.curation.drop_report import format_drop_report
from bpbench.curation.stage import CurationRequest, NothingKeptError
from bpbench.errors import BpbenchError, UsageError
from bpbench.evaluation import stage as evaluation
from bpbench.evaluation.jobs import model_names
from bpbench.evaluation.stage import Evaluated, models_to_evaluate
from bpbench.execution.tasks import Execution, Outcome, Shard
from bpbench.experiment.datasets import (
    curation_request,
    fetch_request,
    find_suite_dataset,
    make_splits,
    only_split,
)
from bpbench.experiment.settings import Experiment
from bpbench.fetching.receipts import is_fetched, note_fetched
from bpbench.fetching.report import FetchReport
from bpbench.libraries import LIBRARIES, load_library
from bpbench.models.registry import Entry, load_registry
from bpbench.models.variants import trials_of
from bpbench.sources.databases import database
from bpbench.spelling import setting
from bpbench.splitting.protocols import UNSEEN_PROTOCOLS
from bpbench.splitting.split_file import store_split
from bpbench.splitting.splits import Split, ranking_warning
from bpbench.storage.damage import set_damage_aside
from bpbench.storage.datasets import Dataset, dataset_names
from bpbench.storage.workspace import Workspace

if TYPE_CHECKING:
    from bpbench.evaluation.forecast import Forecast
    from bpbench.fetching.stage import DownloadSink

_EVALUATION_FOLDERS: Final = ("segments", "splits", "runs", "checkpoints")


def _check_libraries(db: str, will_read: bool, dry_run: bool) -> None:
    """Report a missing library before a download. `fetch` itself decodes FLAC files."""
    entry = database(db)
    for file_format in sorted({*entry.formats, *entry.libraries} & LIBRARIES.keys()):
        try:
            load_library(file_format)
        except UsageError as error:
            if will_read or (file_format == "flac" and not dry_run):
                raise
            log(f"warning: {error.cause}. `curate` will need it. {error.fix}")


def fetch(
    workspace: Workspace,
    experiment: Experiment,
    dry_run: bool = False,
    shard: Shard | None = None,
    sink: "DownloadSink | None" = None,
    will_read: bool = False,
) -> FetchReport:
    """Download what the workspace lacks of the experiment's records."""
    from bpbench.fetching import stage as fetching

    request, download = fetch_request(workspace, experiment), experiment.data.download
    _check_libraries(request.db, will_read, dry_run)
    report = fetching.fetch(
        workspace,
        request,
        connections=download.connections,
        timeout_s=download.timeout,
        dry_run=dry_run,
        shard=shard,
        sink=sink,
    )
    is_whole = report.records and not (dry_run or shard or sink or report.temporary_error())
    if experiment.suite and is_whole:
        note_fetched(report.folder, experiment.suite.base_definition)
    return report


def _fetch_first(workspace: Workspace, experiment: Experiment) -> FetchReport:
    """Download for a stage that goes on with what came. A suite goes on only if all of it did."""
    report = fetch(workspace, experiment, will_read=True)
    if experiment.suite and (error := report.temporary_error()):
        raise error
    if not report.records:
        raise report.nothing_usable_error()
    log(report.summary(dry_run=False))
    return report


def _narrowed(request: CurationRequest, report: FetchReport) -> CurationRequest:
    """Limit a request to what the download asked for, since its folder may hold more."""
    is_cut = math.isfinite(report.request.max_s)
    if request.suite or report.is_one_archive or not (report.request.subjects or is_cut):
        return request
    records = {name: report.records[name] if is_cut else None for name in sorted(report.records)}
    return replace(request, cohort=replace(request.cohort, records=records))


def _fetch_and_discard(
    workspace: Workspace, experiment: Experiment, request: CurationRequest, execution: Execution
) -> Dataset | None:
    """Curate the files as they arrive. If some could not be had, an earlier dataset stays."""
    from bpbench.curation.streaming import StreamingCuration

    if execution.slurm:
        raise UsageError(
            "--discard-raw curates on the machine that downloads, so it cannot submit SLURM jobs.",
            "Leave out --executor. In a job array of your own, give --shard auto/N.",
        )
    asked = fetch_request(workspace, experiment)
    stream = StreamingCuration(workspace, request, asked, execution.jobs)
    report = fetch(workspace, experiment, shard=execution.shard, sink=stream, will_read=True)
    stream.discard()
    error = report.temporary_error()
    if error and (execution.shard or request.suite or request.name in dataset_names(workspace)):
        raise error
    if execution.shard:
        return None
    if not any(map(stream.has, report.subjects)):
        raise error or report.nothing_usable_error()
    dataset = stream.gather(report.subjects, report.folder)
    if error:
        raise BpbenchError(f"{error.cause} Dataset {dataset.name} lacks their subjects.", error.fix)
    return dataset


def curate(
    workspace: Workspace,
    experiment: Experiment,
    execution: Execution,
    download: bool = False,
    discard_raw: bool = False,
) -> Dataset | None:
    """Make the experiment's dataset, after downloading its records if `download` is set.

    Return None if other shards or detached jobs still hold some of the work.
    """
    set_damage_aside(workspace, ["datasets"])
    request, suite = curation_request(workspace, experiment), experiment.suite
    if discard_raw:
        return _fetch_and_discard(workspace, experiment, request, execution)
    if download:
        request = _narrowed(request, _fetch_first(workspace, experiment))
    elif suite and experiment.data.source is None:
        assert request.root
        if not is_fetched(request.root, suite.base_definition):
            raise UsageError(
                f"the suite '{suite.info.name}' has not been fetched completely.",
                f"Run `bpbench fetch --suite {suite.argument}`, or name a local copy with "
                f"{setting('source', 'DIR')}.",
            )
    return curation.curate(workspace, request, execution)


def _stored_without_raw_files(workspace: Workspace, experiment: Experiment) -> Dataset | None:
    """Return a suite's complete dataset if its downloads are gone, as after `--discard-raw`."""
    set_damage_aside(workspace, ["datasets"])
    root, suite = curation_request(workspace, experiment).root, experiment.suite
    if not (suite and root) or is_fetched(root, suite.base_definition):
        return None
    with suppress(BpbenchError):
        dataset = find_suite_dataset(workspace, experiment)
        if dataset and dataset.suite and not dataset.suite.lacks:
            files = (workspace.dataset_shards / shard.file for shard in dataset.shards)
            return dataset if all(map(Path.exists, files)) else None
    return None


def curate_and_log(
    workspace: Workspace, experiment: Experiment, execution: Execution
) -> Dataset | None:
    """Curate as one step of a longer job: download if there is no source, and log the drops."""
    needs_download = experiment.data.source is None
    if needs_download and (stored := _stored_without_raw_files(workspace, experiment)):
        log(f"Using the stored dataset {stored.name}, so nothing is downloaded.")
        return stored
    is_starter = needs_download and fetch_request(workspace, experiment).starter
    if is_starter and not experiment.data.download.max_hours:
        # No amount was asked for, so `run` goes on with all that an earlier `fetch` brought.
        _fetch_first(workspace, experiment)
        needs_download = False
    try:
        dataset = curate(workspace, experiment, execution, download=needs_download)
    except NothingKeptError as error:
        log(format_drop_report(error.dataset))
        raise
    if dataset:
        log(format_drop_report(dataset) + "\n")
    return dataset


def split(experiment: Experiment, dataset: Dataset) -> tuple[Split, dict[str, Any]]:
    """Make and store the experiment's one split. Return it with the content of its file."""
    set_damage_aside(dataset.workspace, ["splits"])
    made = only_split(experiment, dataset)
    return made, store_split(made)


def _entries(
    experiment: Experiment, protocol: str, datasets: Sequence[Dataset] = ()
) -> list[Entry]:
    """Look up the models to evaluate under a protocol, with the baselines first.

    A model that does not apply to the protocol is refused. It is only left out if the suite named
    it, or if the experiment has several boards.
    """
    names, suite = experiment.training.models, experiment.suite
    registry = load_registry(experiment.training.registry)
    has_several_boards = len(experiment.protocols) > 1 or (suite and suite.trainer)
    if names and (has_several_boards or (suite and names == model_names(suite.keys.models))):
        applying = (n for n in names if n == "all" or protocol in registry.get(n).protocols)
        names = list(applying) or ["mean"]
    return models_to_evaluate(registry, names, protocol, datasets)


def check_models(experiment: Experiment) -> None:
    """Refuse a model that is unknown, does not apply or searches too much, before a slow stage."""
    named, alone = experiment.training.models, experiment.data.reading.inputs == "ppg"
    for protocol in experiment.protocols:
        for entry in _entries(experiment, protocol):
            trials_of(entry)
            if alone and entry.needs_ecg and entry.name in named:
                raise UsageError(
                    f"the model '{entry.name}' needs an ECG, and the inputs are the PPG alone.",
                    "Choose another model, or give `all` for every model that suits the data.",
                )


def _warn_of_small_boards(splits: Sequence[Split]) -> None:
    warnings = ((split.settings.protocol, ranking_warning(split)) for split in splits)
    for protocol, warning in dict.fromkeys(warnings):
        if warning:
            log(f"Note on the {protocol} protocol: {warning}")


def _usable_splits(
    experiment: Experiment, steps: Sequence[tuple[Dataset, str]]
) -> list[list[Split]]:
    """Make each step's splits. A step that its data cannot serve is named, unless all fail."""
    made, refused = [], []
    for dataset, protocol in steps:
        try:
            made.append(make_splits(experiment, dataset, protocol))
        except UsageError as error:
            refused.append((f"{protocol} protocol on {dataset.name}", error))
    if not made:
        raise refused[0][1]
    _warn_of_small_boards([split for splits in made for split in splits])
    for step, refusal in refused:
        log(f"warning: the {step} is left out: {refusal.cause}")
    return made


def evaluate(
    experiment: Experiment,
    dataset: Dataset,
    execution: Execution,
    also_train_on: Dataset | None = None,
) -> Evaluated:
    """Train and test the experiment's models on each of its splits of the dataset.

    Models that fail are named in the outcome, and the others' runs are still returned.
    """
    set_damage_aside(dataset.workspace, _EVALUATION_FOLDERS)
    check_models(experiment)
    steps = [(dataset, protocol) for protocol in experiment.protocols]
    if also_train_on:
        steps += [(also_train_on, p) for p in experiment.protocols if p in UNSEEN_PROTOCOLS]
    runs, outcome = [], Outcome(0)
    for splits in _usable_splits(experiment, steps):
        entries = _entries(experiment, splits[0].settings.protocol, splits[0].datasets)
        done = evaluation.evaluate(splits, entries, experiment.training, execution)
        runs += done.runs
        failed = outcome.failed + done.outcome.failed
        outcome = Outcome(outcome.ran + done.outcome.ran, failed, done.outcome.partial)
        # The later steps reuse this one's trainings, so they wait for it.
        if outcome.partial:
            break
    return Evaluated(runs, outcome)


def forecast(
    experiment: Experiment, dataset: Dataset, execution: Execution
) -> "tuple[list[Forecast], Outcome]":
    """Estimate the time, memory and disk that `evaluate` would take. Nothing is stored."""
    from bpbench.evaluation import forecast as forecasting

    jobs = []
    for protocol in experiment.protocols:
        splits = make_splits(experiment, dataset, protocol)
        _warn_of_small_boards(splits)
        entries = _entries(experiment, protocol, splits[0].datasets)
        jobs += evaluation.plan_jobs(splits, entries, experiment.training)
    return forecasting.forecast(jobs, execution)


def run(workspace: Workspace, experiment: Experiment, execution: Execution) -> Evaluated | None:
    """Fetch unless the experiment has a source, then curate, and then evaluate.

    Return None if the curation was submitted as detached jobs.
    """
    if execution.shard:
        raise UsageError(
            "`run` cannot be run as one shard, since each of its stages needs the complete output "
            "of the stage before.",
            "Give --shard to `fetch`, `curate` and `evaluate`, one after another.",
        )
    check_models(experiment)
    if not (dataset := curate_and_log(workspace, experiment, execution)):
        return None
    trainer = experiment.suite.trainer if experiment.suite else None
    other = find_suite_dataset(workspace, trainer) if trainer else None
    if trainer and trainer.suite and not other:
        log(
            "The test across databases is left out. To include it, run `bpbench run --suite "
            f"{trainer.suite.argument}` in this workspace, and then run this command again.\n"
        )
    return evaluate(experiment, dataset, execution, also_train_on=other)
