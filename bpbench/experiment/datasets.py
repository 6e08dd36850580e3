"""Where an experiment's files, its dataset and its splits are in one workspace."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from bpbench.console import log
from bpbench.curation.recipe import UNSTATED_VERSION, with_bounds
from bpbench.curation.stage import CurationRequest, dataset_name
from bpbench.errors import BpbenchError, UsageError
from bpbench.experiment.settings import Data, Experiment
from bpbench.fetching.request import FetchRequest, make_request
from bpbench.sources.databases import DATABASES, LOCAL, database
from bpbench.sources.listing import list_records
from bpbench.sources.recording import ReadOptions
from bpbench.sources.subject_map import NO_SUBJECT, listed_subjects, table_path
from bpbench.spelling import setting
from bpbench.splitting.protocols import UNSEEN_PROTOCOLS, SplitSettings
from bpbench.splitting.split_file import check_same_split
from bpbench.splitting.splits import (
    Split,
    calibration_warnings,
    check_split,
    open_split,
    validation_split,
)
from bpbench.storage.datasets import Dataset, dataset_names, open_dataset, read_dataset
from bpbench.storage.workspace import Workspace
from bpbench.text.ids import id_key


def _db(workspace: Workspace, data: Data) -> str:
    if data.db or data.source:
        return data.db or LOCAL.name
    fetched = sorted(name for name in DATABASES if any(workspace.raw(name).glob("[!.]*")))
    if len(fetched) != 1:
        have = f" The workspace holds: {', '.join(fetched)}." if fetched else ""
        raise UsageError(
            f"no database was named.{have}",
            f"Give {setting('db', 'NAME')}, or {setting('source', 'DIR')} for your own files.",
        )
    return fetched[0]


def fetch_request(workspace: Workspace, experiment: Experiment) -> FetchRequest:
    """Say what the fetch stage must download for the experiment."""
    data, suite = experiment.data, experiment.suite
    db, download, names = _db(workspace, data), data.download, data.reading.records
    if suite and database(db).url is None:
        raise UsageError(
            f"the suite '{suite.info.name}' reads your own local copy of the database, and "
            "downloads nothing.",
            f"Name its folder with {setting('source', 'DIR')}.",
        )
    if suite:
        everything = data.cohort.subjects is None and names is None
        download = replace(download, subjects=data.cohort.subjects, everything=everything)
    request = make_request(
        db,
        subjects=download.subjects,
        max_hours=download.max_hours,
        names=names,
        everything=download.everything,
        mirror=download.mirror,
    )
    return replace(
        request,
        excerpts=data.cohort.excerpts,
        suite=suite.argument if suite else None,
        inputs=data.reading.inputs or request.inputs,
    )


def curation_request(workspace: Workspace, experiment: Experiment) -> CurationRequest:
    """Say what the curate stage must read: the experiment's source, or else its download."""
    data, suite = experiment.data, experiment.suite
    db = _db(workspace, data)
    name = dataset_name(workspace, data.name, db, data.recipe)
    recipe = with_bounds(data.recipe, data.bounds)
    request = CurationRequest(name, db, data.source, recipe, data.reading, data.cohort)
    if suite is None:
        return request
    if data.source is None:
        # `fetch` has tried every subject, and passed over only those that are not eligible.
        root = workspace.raw(fetch_request(workspace, experiment).folder)
        request = replace(request, root=root, cohort=replace(data.cohort, whole_copy={}))
    with suppress(BpbenchError, FileNotFoundError):
        stored = read_dataset(workspace, name)
        if stored.suite and _is_made_for(experiment, stored):
            # An earlier release's dataset keeps its definition and its checks, and so its runs.
            return replace(
                request,
                recipe=replace(recipe, curation_version=_curation_version(stored)),
                suite=replace(suite.info, definition=stored.suite.definition),
            )
    return replace(request, suite=suite.info)


def _curation_version(dataset: Dataset) -> int:
    return max(dataset.algorithm_version, UNSTATED_VERSION)


def _is_made_for(experiment: Experiment, dataset: Dataset) -> bool:
    """Tell whether the dataset is that of the experiment's suite, as the suite now stands."""
    suite = experiment.suite
    if not (suite and dataset.suite and dataset.suite.label in suite.labels):
        return False
    if suite.keys.curation_version not in (None, _curation_version(dataset)):
        return False
    if dataset.suite.definition != suite.base_definition:
        return True
    if experiment.data.reading.labels:
        return False
    # This definition says nothing of who is who, so the subjects themselves are compared.
    now, then = experiment.data.reading.subjects_from, dataset.reading.get("subjects_from")
    if not (now and then):
        return not (now or then)
    if not (table := table_path(now)):
        return now == then
    return not table.exists() or _has_subjects_of(dataset, table)


def _has_subjects_of(dataset: Dataset, table: Path) -> bool:
    """Tell whether curating again with this table would surely give every record its subject."""
    root = dataset.workspace.root / dataset.source
    stored = {record.record: id_key(record.source_subject) for record in dataset.records}
    unknown = [each["record"] for each in dataset.skipped if each["reason"].startswith(NO_SUBJECT)]
    subjects = listed_subjects(table, root, [*stored, *unknown])
    if unlisted := stored.keys() - subjects.keys():
        # These keep the ids that their own files give.
        with suppress(BpbenchError):
            options = ReadOptions(dataset.reading["signals"], dataset.reading["fs_hz"])
            refs = list_records(dataset.db, root, options, cache=dataset.workspace.unpacked).records
            subjects |= {ref.record: ref.subject or "" for ref in refs if ref.record in unlisted}
    return {record: id_key(subject) for record, subject in subjects.items()} == stored


def current_labels(workspace: Workspace, experiment: Experiment) -> list[dict[str, Any]]:
    """Return the labels that the runs of a suite, as it now stands, may carry in this workspace."""
    assert experiment.suite
    labels = experiment.suite.labels
    if labels[0] == labels[1] or experiment.data.name not in dataset_names(workspace):
        return labels
    dataset = find_suite_dataset(workspace, experiment)
    return [dataset.suite.label] if dataset and dataset.suite else labels[:1]


def find_suite_dataset(workspace: Workspace, experiment: Experiment) -> Dataset | None:
    if experiment.data.name not in dataset_names(workspace):
        return None
    dataset = open_dataset(workspace, experiment.data.name)
    return dataset if _is_made_for(experiment, dataset) else None


def stored_dataset(
    workspace: Workspace, experiment: Experiment, name: str | None = None
) -> Dataset:
    """Open the named dataset. With no name, open the suite's own, or the workspace's only one."""
    if name is not None or not (suite := experiment.suite):
        return open_dataset(workspace, name)
    if dataset := find_suite_dataset(workspace, experiment):
        return dataset
    raise UsageError(
        f"{workspace.root} has no dataset of the suite '{suite.info.name}' as it now stands.",
        f"Make it with `bpbench run --suite {suite.argument}`, or with `fetch` and `curate`.",
    )


def _for_dataset(
    experiment: Experiment, settings: SplitSettings, dataset: Dataset
) -> SplitSettings:
    """Adapt a suite's split to its own dataset, or to that of the suite whose models it tests."""
    if not (suite := experiment.suite):
        return settings
    if dataset.suite and _is_made_for(experiment, dataset):
        return replace(settings, suite=dataset.suite.label)
    trainer = suite.trainer
    if trainer and settings.protocol in UNSEEN_PROTOCOLS and _is_made_for(trainer, dataset):
        tested = stored_dataset(dataset.workspace, experiment)
        assert trainer.suite and tested.suite
        return replace(
            trainer.suite.split_settings(settings.protocol),
            test_dataset=tested.name,
            calibration=settings.calibration,
            suite=tested.suite.label,
        )
    if dataset.name == experiment.data.name:
        fix = f"Curate it again with `bpbench run --suite {suite.argument}`."
    else:
        fix = f"The suite's own dataset is named '{experiment.data.name}'."
    raise UsageError(
        f"dataset '{dataset.name}' was not made for the suite '{suite.info.name}' "
        "as it now stands.",
        fix,
    )


def make_splits(experiment: Experiment, dataset: Dataset, protocol: str) -> list[Split]:
    """Make and check the experiment's splits of a dataset under one protocol."""
    splits = [
        open_split(dataset, _for_dataset(experiment, settings, dataset))
        for settings in experiment.splits
        if settings.protocol == protocol
    ]
    for split in splits:
        if experiment.split_file:
            check_same_split(experiment.split_file, split)
        check_split(split)
        for warning in calibration_warnings(split):
            log(f"warning: {warning}")
    return list(map(validation_split, splits)) if experiment.on == "validation" else splits


def only_split(experiment: Experiment, dataset: Dataset) -> Split:
    """Make the split of an experiment that may have only one."""
    if len(experiment.splits) > 1:
        raise UsageError(
            "this command works on only one split at a time.", f"Give one {setting('seed')}."
        )
    return make_splits(experiment, dataset, experiment.protocols[0])[0]
