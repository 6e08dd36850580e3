"""Curates the user's records again, with a paper's recipe."""

from dataclasses import replace

from bpbench.curation.stage import CurationRequest, NothingKeptError, SourceSettings, curate_and_log
from bpbench.errors import BpbenchError, UsageError
from bpbench.execution.tasks import Execution
from bpbench.storage.datasets import Dataset, default_names, open_dataset
from bpbench.storage.workspace import Workspace


def source_dataset(workspace: Workspace, db: str | None, name: str | None) -> Dataset | None:
    """The dataset whose records are meant, if one is."""
    datasets = [open_dataset(workspace, n) for n in ([name] if name else default_names(workspace))]
    datasets = [dataset for dataset in datasets if db in (None, dataset.db)]
    if len({str((dataset.db, dataset.source, dataset.reading)) for dataset in datasets}) > 1:
        raise UsageError(
            f"these datasets come from different records: {', '.join(d.name for d in datasets)}.",
            "Choose one with --dataset.",
        )
    return datasets[0] if datasets else None


def from_same_records(
    workspace: Workspace, request: CurationRequest, dataset: Dataset | None
) -> CurationRequest:
    """The request with its folder found, read as `dataset` was unless it says otherwise."""
    root = request.root or workspace.raw(request.db)
    if (dataset or not request.root) and not root.exists():
        raise UsageError(
            f"the records must be curated with the paper's recipe, and {root} is not there.",
            "Name their folder with --from DIR, or fetch them.",
        )
    given = {key: value for key, value in vars(request.reading).items() if value}
    reading = SourceSettings(**(dataset.reading if dataset else {}) | given)
    return replace(request, root=root, reading=reading)


def curate_for_paper(
    workspace: Workspace, request: CurationRequest, execution: Execution
) -> Dataset:
    try:
        # Training needs the whole dataset, so only the trainings are shared out.
        dataset = curate_and_log(workspace.reproductions, request, Execution(execution.jobs))
    except NothingKeptError as error:
        if request.recipe.name == "standard":
            raise
        fix = "If the recipe is the cause, `--recipe standard` runs the rest of the paper's method."
        raise BpbenchError(error.cause, f"{error.fix}\n{fix}") from None
    assert dataset is not None
    return dataset
