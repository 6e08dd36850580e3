"""The curate stage: list, curate what is not done yet, and gather."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import asdict, astuple, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

from bpbench.arrays import WINDOW_S
from bpbench.console import log
from bpbench.curation.batch import CurationBatch, plan_batches
from bpbench.curation.drop_report import MISNAMED, drop_report_content
from bpbench.curation.gather import gather
from bpbench.curation.people import GROUPING_VERSION
from bpbench.curation.receipts import Receipt
from bpbench.curation.recipe import Recipe
from bpbench.errors import BpbenchError, UsageError
from bpbench.execution.pool import run_pool
from bpbench.execution.run import raise_failures, run_tasks
from bpbench.execution.sharding import assign
from bpbench.execution.tasks import Execution, Outcome, Task
from bpbench.sources.cohort import Cohort, only_records, take_cohort
from bpbench.sources.databases import database, table_near
from bpbench.sources.listing import list_records
from bpbench.sources.opening import lack_only_an_ecg
from bpbench.sources.recording import INPUTS, LABEL_SPAN_S, Listing, ReadOptions, Role
from bpbench.spelling import respell_reason, setting
from bpbench.storage.atomic import remove_path
from bpbench.storage.checksummed import NewerFormatError
from bpbench.storage.datasets import (
    Dataset,
    dataset_names,
    manifest_path,
    read_dataset,
    replacement_path,
    write_dataset,
    write_unfinished,
)
from bpbench.storage.fingerprint import fingerprint, identity_fields
from bpbench.storage.runs import SuiteInfo
from bpbench.storage.sharing import note_sharing
from bpbench.storage.workspace import Workspace

_DEAD = ("no_signal", "missing", "zeroing", "flat_abp", "flat_ppg", "flat_ecg", "no_beats")
_KERNELS = "levels quality pulses picking spikes shapes arrival neighbours fir qrs sketch"
KERNEL_MODULES = [f"bpbench.signals.{name}" for name in _KERNELS.split()]
"""Those that every curation needs, with the slowest to compile first."""


@dataclass(frozen=True)
class SourceSettings:
    """What the user said about how to read a folder."""

    ALWAYS_IN_IDENTITY: ClassVar = {"fs_hz", "signals", "subjects_from", "records"}

    fs_hz: float | None = None
    signals: dict[Role, str] = field(default_factory=dict)
    subjects_from: str | None = None
    records: list[str] | None = None
    inputs: str | None = None
    """A key of `INPUTS`. None means both signals, unless a local copy has no ECG at all."""
    labels: str | None = None
    """The path of a table of cuff readings."""
    label_span_s: float | None = None

    def __post_init__(self) -> None:
        if self.label_span_s is None:
            return
        if not 0 < self.label_span_s < 1e9:
            raise UsageError(
                f"a reading cannot label the windows within {self.label_span_s:g} s of it.",
                f"Give {setting('label_span_s')} above 0.",
            )
        if not self.labels:
            raise UsageError(
                f"{setting('label_span_s')} applies only to a table of cuff readings, and no "
                "table was given.",
                f"Name the table with {setting('labels', 'FILE')}.",
            )


@dataclass(frozen=True)
class CurationRequest:
    name: str
    db: str
    root: Path | None
    """A folder, a ZIP or one file; None for the folder that `fetch` fills."""
    recipe: Recipe
    reading: SourceSettings = field(default_factory=SourceSettings)
    cohort: Cohort = field(default_factory=Cohort)
    suite: SuiteInfo | None = None


class NothingKeptError(BpbenchError):
    """Carries the dataset, so that the user can still be shown where everything went."""

    dataset: Dataset


def dataset_name(workspace: Workspace, given: str | None, db: str, recipe: Recipe) -> str:
    suffix = "" if recipe.name == "standard" else "-" + re.sub(r"[^\w.+-]+", "-", recipe.name)[:80]
    return manifest_path(workspace, db + suffix if given is None else given).stem


def _root(workspace: Workspace, request: CurationRequest) -> Path:
    fetchable = database(request.db).url is not None
    if request.root is not None:
        return request.root.expanduser().absolute()
    if not workspace.raw(request.db).is_dir():
        fetch = f"Run `bpbench fetch --db {request.db}` first, or name" if fetchable else "Name"
        raise UsageError(
            f"there are no {request.db} files in {workspace.root}.",
            f"{fetch} the folder that holds them with {setting('source', 'DIR')}.",
        )
    return workspace.raw(request.db)


def _roles(request: CurationRequest, listing: Listing, options: ReadOptions) -> tuple[Role, ...]:
    """Return the signals to read: those that were asked for, less any that the copy never has."""
    roles, records = options.roles, listing.records
    may_choose = not (
        request.reading.inputs or database(request.db).url or "ecg" in options.signals
    )
    if "ecg" in roles and may_choose and lack_only_an_ecg(records, options):
        log(
            "No record has an ECG, so the dataset has the PPG alone. If the ECG has an unusual "
            f"name, give {setting('signals', 'ecg=NAME')}."
        )
        roles = roles[1:]
    if request.db == "mimic-bp" and any(ref.segment_s for ref in records):
        from bpbench.sources.formats.arrays.mimic_bp import has_file

        # Its labels need no pressure, which only serves the models that learn the waveform.
        if not all(has_file(ref, "abp") for ref in records):
            roles = tuple(role for role in roles if role != "abp")
    return roles


def _readings_table(request: CurationRequest, root: Path, listing: Listing) -> Path | None:
    if request.reading.labels:
        return Path(request.reading.labels)
    if not (name := database(request.db).readings_file):
        return None
    if table := table_near(listing.records, root, name):
        return table
    raise UsageError(
        f"{root} lacks the database's table of readings, '{name}'.",
        f"Put it beside the records' folder, or name it with {setting('labels', 'FILE')}.",
    )


def _as_published(listing: Listing, root: Path) -> Listing:
    if not all(ref.segment_s or ref.readings for ref in listing.records):
        raise UsageError(
            f"the suite scores the published labels, and {root} has none.",
            "Add the database's folder of labels.",
        )
    return replace(listing, records=tuple(replace(ref, unchecked=True) for ref in listing.records))


def _list(
    workspace: Workspace, request: CurationRequest, root: Path, options: ReadOptions
) -> tuple[Listing, ReadOptions, SuiteInfo | None]:
    """Return the records to curate, how to read them, and what the copy lacks of a suite."""
    reading, cohort, db = request.reading, request.cohort, database(request.db)
    if cohort.as_published and db.name == "pulsedb":
        from bpbench.sources.pulsedb_subsets import list_subsets

        listing = list_subsets(root, set(cohort.sides))
    else:
        table, cache = Path(reading.labels) if reading.labels else None, workspace.unpacked
        listing = list_records(
            db.name, root, options, reading.subjects_from, reading.records, cache, table
        )
    options = replace(options, roles=_roles(request, listing, options))
    if table := _readings_table(request, root, listing):
        from bpbench.sources.readings.matching import with_readings

        listing = with_readings(listing, table, reading.label_span_s or LABEL_SPAN_S, options)
    if cohort.as_published:
        listing = _as_published(listing, root)
    suite = None
    if request.suite or cohort.sides or cohort.subjects or cohort.excerpts:
        listing, lacks = take_cohort(db, root, listing, cohort, options)
        suite = request.suite and replace(request.suite, lacks=lacks)
    if cohort.records is not None:
        listing = only_records(listing, cohort.records, options)
    return listing, options, suite


def _tasks(batches: Sequence[CurationBatch]) -> list[Task]:
    sizes = [sum(ref.size_bytes for ref in batch.records) + 1.0 for batch in batches]
    return [Task(b.name, b.run, b.is_done, size) for b, size in zip(batches, sizes, strict=True)]


def _compile_kernels(jobs: int) -> None:
    """Share out the first run's compiling, which every worker would otherwise do in full."""
    from bpbench.signals.jit import awaits_compiling, compile_ahead

    modules = filter(awaits_compiling, KERNEL_MODULES)
    tasks = [Task(module, partial(compile_ahead, module), lambda: False) for module in modules]
    # A kernel that fails here is compiled again by the task that needs it, which reports the error.
    run_pool(tasks, jobs, False, lambda index, failure: None)


def run_batches(
    workspace: Workspace, batches: Sequence[CurationBatch], execution: Execution
) -> Outcome:
    note_sharing(workspace)
    is_local_pool = execution.jobs > 1 and not execution.slurm
    if is_local_pool and not all(batch.receipt_path.exists() for batch in batches):
        _compile_kernels(execution.jobs)
    return run_tasks("curate", _tasks(batches), execution, workspace.jobs)


def empty_batch(workspace: Workspace, request: CurationRequest) -> CurationBatch:
    """What all of a request's batches share."""
    recipe, reading, db = request.recipe, request.reading, database(request.db)
    # Version 2 did not know the delay of VitalDB's monitor.
    if not (recipe.curation_version == 2 and db.name == "vitaldb"):
        recipe = replace(recipe, usual_pat_s=recipe.usual_pat_s or db.usual_pat_s)
    roles = INPUTS[reading.inputs or db.inputs]
    if not (reading.labels or db.readings_file):
        roles += ("abp",)
    options = ReadOptions(reading.signals, reading.fs_hz, recipe.ecg_leads, roles=roles)
    return CurationBatch(workspace.dataset_shards, (), recipe, options)


def _stored(workspace: Workspace, name: str) -> Dataset | None:
    """A newer release's dataset is never replaced; a damaged or unfinished one is."""
    try:
        return read_dataset(workspace, name)
    except NewerFormatError:
        raise
    except (BpbenchError, FileNotFoundError):
        return None


def _earlier_batches(workspace: Workspace, name: str) -> Iterator[str]:
    """The receipts behind the workspace's datasets, those of this name first."""
    for other in sorted(dataset_names(workspace), key=name.__ne__):
        try:
            dataset = _stored(workspace, other)
        except NewerFormatError:
            if other == name:
                raise
        else:
            yield from dataset.batches if dataset else ()


def _blank(
    workspace: Workspace,
    request: CurationRequest,
    root: Path,
    listing: Listing,
    roles: tuple[Role, ...],
    receipts: Sequence[Receipt | None],
) -> Dataset:
    recipe, cohort = empty_batch(workspace, request).recipe, request.cohort
    inside = root.is_relative_to(workspace.root)
    described: dict[str, Any] = {
        "db": request.db,
        "recipe": {"name": recipe.name, **recipe.settings()},
        "source": str(root.relative_to(workspace.root) if inside else root),
        "reading": identity_fields(request.reading),
    }
    inputs = fingerprint(
        [described, GROUPING_VERSION, request.suite and asdict(request.suite)],
        sorted(receipt.file if receipt else "" for receipt in receipts),
        [
            [ref.record, ref.subject, ref.subject_guessed, ref.age_years, ref.sex]
            + ([ref.bmi, ref.visit] if ref.bmi or ref.visit else [])
            for ref in listing.records
        ],
        [[item.record, item.reason] for item in listing.skipped]
        + [*map(astuple, listing.readings)],
        # A suite's definition holds its cap already.
        *([cohort.max_windows] if cohort.max_windows and not request.suite else []),
    )
    return Dataset(
        workspace,
        request.name,
        fingerprint="",
        algorithm_version=recipe.curation_version,
        simulated=False,
        subjects_guessed=False,
        records=(),
        shards=(),
        skipped=[],
        overlaps=[],
        inputs=inputs,
        suite=request.suite,
        cohort=identity_fields(cohort),
        scored_s=max([WINDOW_S, *(ref.segment_s for ref in listing.records)]),
        signals=roles,
        **described,
    )


def _mark_unfinished(
    blank: Dataset, batches: Sequence[CurationBatch], execution: Execution
) -> None:
    """A whole dataset stays as it is until its successor is gathered."""
    stored = _stored(blank.workspace, blank.name)
    if stored and stored.inputs == blank.inputs:
        return
    names = [batch.name for batch in batches]
    if shard := execution.shard:
        owners = assign([task.size for task in _tasks(batches)], shard.count)
        names = [f"shard {owner}/{shard.count}" for owner in owners]
    receipts = [batch.receipt_path.name for batch in batches]
    tasks = [{"name": n, "receipt": r} for n, r in zip(names, receipts, strict=True)]
    write_unfinished(
        (replacement_path if stored else manifest_path)(blank.workspace, blank.name), tasks
    )


def _advice(dataset: Dataset) -> str:
    """For the commonest reason. Gaps count only if there is nothing else."""
    dropped = drop_report_content(dataset)["dropped"]
    reason = min(dropped, key=lambda reason: reason == "no_signal", default="no_signal")
    used = ", ".join(name for names in dataset.records[0].channels.values() for name in names)
    names = f" ({used})" if used else ""
    check = (
        f"Check the channels that were used{names}; you can choose other channels with "
        f"{setting('signals')}."
    )
    if reason == "no_reading" and dataset.readings:
        first = dataset.readings.lost[0]
        return f"No reading is near usable signal. For {first['reading']}: {first['reason']}."
    if reason in _DEAD:
        return f"A signal is empty, dead or too short. {check}"
    if reason in MISNAMED:
        return f"A signal does not look like what its name says. {respell_reason(MISNAMED[reason])}"
    if reason.endswith(("_range", "_rate", "_span")):
        return f"The table says why. A {setting('recipe')} with wider limits keeps more."
    return "The table says why. `bpbench inspect FILE --at SECONDS` plots a window."


def _nothing_kept(dataset: Dataset, root: Path) -> NothingKeptError:
    if dataset.records:
        error = NothingKeptError(f"no window of the records in {root} was kept.", _advice(dataset))
    else:
        fix = f"Check {setting('db')} and {setting('source')}."
        if dataset.skipped:
            fix = f"{dataset.skipped[0]['record']}: {respell_reason(dataset.skipped[0]['reason'])}"
        error = NothingKeptError(f"no record in {root} could be used.", fix)
    error.dataset = dataset
    return error


def finish(
    workspace: Workspace,
    request: CurationRequest,
    root: Path,
    listing: Listing,
    roles: tuple[Role, ...],
    receipts: Sequence[Receipt | None],
) -> Dataset:
    """Gather the listed records from the shards that hold them, unless that has been done."""
    blank = _blank(workspace, request, root, listing, roles, receipts)
    dataset = before = _stored(workspace, request.name)
    if dataset is None or dataset.inputs != blank.inputs:
        if None in receipts:
            raise BpbenchError(
                "a shard was removed before it could be merged into the dataset.", "Run this again."
            )
        dataset = gather(blank, listing, list(filter(None, receipts)), request.cohort.max_windows)
        if not dataset.windows_kept:
            raise _nothing_kept(dataset, root)
        write_dataset(dataset)
    remove_path(replacement_path(workspace, request.name))
    if before and before.fingerprint != dataset.fingerprint:
        log(
            f"This replaces dataset {before.name} ({before.fingerprint}). To keep both, give the "
            f"new dataset another name with {setting('name')}."
        )
    return dataset


def curate(workspace: Workspace, request: CurationRequest, execution: Execution) -> Dataset | None:
    """Read the request's records, keep and label their usable 5 s windows, and store the dataset.

    Records that are curated already are not read again. Return None if other shards or detached
    jobs hold some of the work.
    """
    earlier = list(_earlier_batches(workspace, request.name))
    root, template = _root(workspace, request), empty_batch(workspace, request)
    listing, options, suite = _list(workspace, request, root, template.options)
    request = replace(request, suite=suite)
    batches = plan_batches(replace(template, options=options), listing.records, earlier)

    def mark_unfinished() -> None:
        receipts = [batch.receipt() for batch in batches]
        blank = _blank(workspace, request, root, listing, options.roles, receipts)
        _mark_unfinished(blank, batches, execution)

    # Before the tasks, in case this process is killed; after them, in case a source has changed.
    if execution.shard:
        mark_unfinished()
    outcome = run_batches(workspace, batches, execution)
    if outcome.partial:
        mark_unfinished()
    raise_failures("curate", outcome)
    if outcome.partial:
        return None
    receipts = [batch.receipt() for batch in batches]
    return finish(workspace, request, root, listing, options.roles, receipts)
