"""`bpbench reproduce`."""

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from bpbench.cli.curate import SourceFlags, print_partial, request_from_flags
from bpbench.cli.evaluate import BudgetName, EvaluateFlags, MaxMinutes, Threads
from bpbench.cli.execution_options import ExecutionFlags
from bpbench.cli.options import Common, RegistryFiles
from bpbench.cli.output import print_json, print_text
from bpbench.errors import UsageError
from bpbench.storage.workspace import Workspace

if TYPE_CHECKING:
    from bpbench.curation.stage import CurationRequest


def _request(workspace: Workspace, flags: SourceFlags, name: str | None) -> "CurationRequest":
    from bpbench.evaluation.reproduction import from_same_records, source_dataset

    if name is not None and (flags.db or flags.source):
        raise UsageError("--dataset names the data already.", "Leave out --db and --from.")
    dataset = None if flags.source else source_dataset(workspace, flags.db, name)
    if dataset:
        flags = replace(flags, db=dataset.db, source=workspace.root / dataset.source)
    return from_same_records(workspace, request_from_flags(workspace, flags), dataset)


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
    from bpbench.evaluation.reproduction import curate_for_paper, paper_entry, reproduce
    from bpbench.execution.run import raise_failures
    from bpbench.models.registry import load_registry
    from bpbench.reporting.reproduction import format_reproduction, reproduction_content

    registry, execution = load_registry(registry_files), where.resolve()
    entry = paper_entry(registry, model)
    options = EvaluateFlags(budget=budget, max_minutes=max_minutes, threads=threads).options()
    source = replace(source, recipe=source.recipe or entry.recipe)
    request = _request(common.workspace, source, dataset_name)
    dataset = curate_for_paper(common.workspace, request, execution)
    found = reproduce(registry, entry, dataset, seed, options, execution)
    if found.reproduced or found.unseen:
        if common.json:
            print_json(reproduction_content(found))
        else:
            print_text(format_reproduction(found))
    raise_failures("reproduce", found.outcome)
    if found.outcome.partial:
        print_partial(common, {"model": entry.name}, execution)
