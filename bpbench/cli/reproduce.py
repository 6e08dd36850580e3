"""`bpbench reproduce`."""

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from bpbench.cli.curate import SourceFlags, curate_aloud, print_partial, request_from_flags
from bpbench.cli.evaluate import BudgetName, EvaluateFlags, MaxMinutes, Threads
from bpbench.cli.execution_options import ExecutionFlags
from bpbench.cli.options import Common, RegistryFiles
from bpbench.cli.output import print_json, print_text
from bpbench.errors import BpbenchError, UsageError
from bpbench.execution.tasks import Execution
from bpbench.storage.workspace import Workspace

if TYPE_CHECKING:
    from bpbench.curation.stage import CurationRequest
    from bpbench.storage.datasets import Dataset


def _existing(workspace: Workspace, flags: SourceFlags, name: str | None) -> "Dataset | None":
    """The dataset whose source is meant, if one is."""
    from bpbench.storage.datasets import default_names, open_dataset

    if name is not None and (flags.db or flags.source):
        raise UsageError("--dataset names the data already.", "Leave out --db and --from.")
    if flags.source:
        return None
    datasets = [open_dataset(workspace, n) for n in ([name] if name else default_names(workspace))]
    datasets = [dataset for dataset in datasets if flags.db in (None, dataset.db)]
    if len({str((dataset.db, dataset.source, dataset.reading)) for dataset in datasets}) > 1:
        raise UsageError(
            f"these datasets come from different records: {', '.join(d.name for d in datasets)}.",
            "Choose one with --dataset.",
        )
    return datasets[0] if datasets else None


def _request(
    workspace: Workspace, flags: SourceFlags, dataset_name: str | None
) -> "CurationRequest":
    from bpbench.curation.stage import Reading

    dataset = _existing(workspace, flags, dataset_name)
    if dataset:
        flags = replace(flags, db=dataset.db, source=workspace.root / dataset.source)
    request = request_from_flags(workspace, flags)
    root = request.root or workspace.raw(request.db)
    if (dataset or not request.root) and not root.exists():
        raise UsageError(
            f"the records must be curated with the paper's recipe, and {root} is not there.",
            "Name their folder with --from DIR, or fetch them.",
        )
    given = {key: value for key, value in vars(request.reading).items() if value}
    reading = Reading(**(dataset.reading if dataset else {}) | given)
    return replace(request, root=root, reading=reading)


def _curate(workspace: Workspace, request: "CurationRequest", execution: Execution) -> "Dataset":
    from bpbench.curation.stage import NothingKeptError

    try:
        # Training needs the whole dataset, so only the trainings are shared out.
        dataset = curate_aloud(workspace, request, Execution(execution.jobs))
    except NothingKeptError as error:
        if request.recipe.name == "standard":
            raise
        fix = "If the recipe is the cause, `--recipe standard` runs the rest of the paper's method."
        raise BpbenchError(error.cause, f"{error.fix}\n{fix}") from None
    assert dataset is not None
    return dataset


def command(
    common: Common,
    source: SourceFlags,
    where: ExecutionFlags,
    model: Annotated[str, Argument(metavar="NAME", help="A core paper's model.")],
    dataset_name: Annotated[
        str | None,
        Option("--dataset", metavar="NAME", help="Use the records that this dataset came from."),
    ] = None,
    budget: BudgetName = "paper",
    seed: Annotated[int, Option("--seed", metavar="N", help="Of the splits and trainings.")] = 0,
    max_minutes: MaxMinutes = None,
    threads: Threads = 1,
    registry_files: RegistryFiles = None,
) -> None:
    """Run a paper's own recipe, protocol and metrics on your data, and then on unseen subjects."""
    from bpbench.evaluation.reproduction import paper_entry, reproduce
    from bpbench.execution.run import raise_failures
    from bpbench.models.registry import load_registry
    from bpbench.reporting import reproduction

    registry, execution = load_registry(registry_files), where.resolve()
    entry = paper_entry(registry, model)
    options = EvaluateFlags(budget=budget, max_minutes=max_minutes, threads=threads).options()
    source = replace(source, recipe=source.recipe or entry.recipe)
    request = _request(common.workspace, source, dataset_name)
    dataset = _curate(Workspace(common.workspace.root / "reproduce"), request, execution)
    found = reproduce(registry, entry, dataset, seed, options, execution)
    if found.reproduced or found.unseen:
        if common.json:
            print_json(reproduction.content(found))
        else:
            print_text(reproduction.as_text(found))
    raise_failures("reproduce", found.outcome)
    if found.outcome.partial:
        print_partial(common, {"model": entry.name}, execution)
