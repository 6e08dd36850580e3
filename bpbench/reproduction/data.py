"""Curates the user's records again, with a paper's recipe."""

from dataclasses import replace

from bpbench.console import log
from bpbench.curation.recipe import stored_recipe
from bpbench.curation.stage import NothingKeptError, SourceSettings
from bpbench.errors import BpbenchError, UsageError
from bpbench.execution.tasks import Execution
from bpbench.experiment.datasets import curation_request
from bpbench.experiment.runner import curate_and_log
from bpbench.experiment.settings import Data, Experiment
from bpbench.experiment.suite import built_in_cohort
from bpbench.sources.cohort import Cohort, stored_cohort
from bpbench.storage.damage import set_damage_aside
from bpbench.storage.datasets import Dataset, default_names, open_dataset
from bpbench.storage.workspace import Workspace


def _source_dataset(workspace: Workspace, db: str | None, name: str | None) -> Dataset | None:
    """Return the dataset whose records are meant, if one is."""
    datasets = [open_dataset(workspace, n) for n in ([name] if name else default_names(workspace))]
    datasets = [dataset for dataset in datasets if db in (None, dataset.db)]
    if len(set(map(_origin, datasets))) > 1:
        raise UsageError(
            f"these datasets come from different records: {', '.join(d.name for d in datasets)}.",
            "Choose one with --dataset.",
        )
    return max(datasets, key=lambda dataset: len(_record_names(dataset)), default=None)


def _cohort_rule(dataset: Dataset) -> Cohort | None:
    """Return how the dataset's records were chosen. Up to format 2, a manifest does not say."""
    if dataset.cohort is not None:
        return stored_cohort(dataset.cohort)
    return built_in_cohort(dataset.suite) if dataset.suite else Cohort()


def _record_names(dataset: Dataset) -> list[str]:
    """Include the skipped records, since one that a recipe skipped may suit another."""
    names = [r.record for r in dataset.records] + [each["record"] for each in dataset.skipped]
    return sorted(names)


def _origin(dataset: Dataset) -> str:
    rule = replace(_cohort_rule(dataset) or Cohort(), records=None)
    return str((dataset.db, dataset.source, dataset.reading, rule))


def _like(dataset: Dataset, data: Data) -> Data:
    """Return the data with the dataset's own records, reading and curation version."""
    if (cohort := _cohort_rule(dataset)) is None:
        log(
            f"warning: dataset '{dataset.name}' was made by an earlier release, which did not "
            "store its suite's excerpts or its cap on windows. The same records are used, but "
            "each record is used in full."
        )
        cohort = Cohort()
    if cohort.as_published:
        log(
            f"warning: dataset '{dataset.name}' holds published segments, to which no recipe "
            "applies. So all the files in its folder are curated with the paper's recipe."
        )
        cohort = Cohort()
    elif not data.reading.records and (dataset.suite or dataset.cohort is not None):
        # The source may have grown since. A plain dataset of format 2 stands for its whole folder.
        cohort = replace(cohort, records=cohort.records or dict.fromkeys(_record_names(dataset)))
    given = {key: value for key, value in vars(data.reading).items() if value}
    version = stored_recipe(dataset.recipe, f"dataset {dataset.name}").curation_version
    if version < data.recipe.curation_version:
        log(f"Curation version {version} is used, as it was for dataset '{dataset.name}'.")
        data = replace(data, recipe=replace(data.recipe, curation_version=version))
    return replace(
        data,
        db=dataset.db,
        source=dataset.workspace.root / dataset.source,
        reading=SourceSettings(**dataset.reading | given),
        cohort=cohort,
    )


def curate_for_paper(
    workspace: Workspace, data: Data, dataset_name: str | None, execution: Execution
) -> Dataset:
    """Curate the data's source, or else a dataset's records, in `reproduce`'s own folder."""
    if dataset_name is not None and (data.db or data.source):
        raise UsageError("--dataset already says which data to use.", "Leave out --db and --from.")
    if data.source is None:
        if original := _source_dataset(workspace, data.db, dataset_name):
            data = _like(original, data)
        db = curation_request(workspace, Experiment(data)).db
        root = data.source or workspace.raw(db)
        if not root.exists():
            raise UsageError(
                f"the records must be curated with the paper's recipe, and {root} is not there.",
                "Name their folder with --from DIR, or fetch them.",
            )
        data = replace(data, db=db, source=root)
    set_damage_aside(workspace, [workspace.reproductions.root.name])
    try:
        # Training needs the whole dataset, so only the trainings are shared out.
        dataset = curate_and_log(
            workspace.reproductions, Experiment(data), Execution(execution.jobs)
        )
    except NothingKeptError as error:
        if data.recipe.name == "standard":
            raise
        fix = (
            "If the recipe is the cause, give `--recipe standard` to follow the paper's method "
            "without its recipe."
        )
        raise BpbenchError(error.cause, f"{error.fix}\n{fix}") from None
    assert dataset is not None
    return dataset
