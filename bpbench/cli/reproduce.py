"""`bpbench reproduce`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from bpbench.cli.execution_options import ExecutionFlags
from bpbench.cli.options import Common, RegistryFiles, given
from bpbench.cli.output import print_json, print_partial, print_text
from bpbench.cli.source_options import SourceFlags
from bpbench.cli.training_options import BudgetName, MaxMinutes, Threads
from bpbench.console import log
from bpbench.errors import UsageError, check_choice


def command(
    common: Common,
    source: SourceFlags,
    where: ExecutionFlags,
    model: Annotated[
        str,
        Argument(
            metavar="NAME",
            help="The paper to reproduce, given as the name of its model, such as jeong2021.",
        ),
    ],
    dataset_name: Annotated[
        str | None,
        Option(
            "--dataset",
            metavar="NAME",
            help="Use the records from which this dataset was made, and curate them again with "
            "the paper's recipe. You need this flag only if your datasets come from "
            "different records.",
        ),
    ] = None,
    budget: BudgetName = "paper",
    seed: Annotated[
        int,
        Option("--seed", metavar="N", help="Use this random seed for the splits and for training."),
    ] = 0,
    protocol: Annotated[
        str | None,
        Option(
            "--protocol",
            metavar="NAME",
            help="Split the data with this protocol: subject, calibrated, temporal or random. "
            "Default: the paper's protocol.",
        ),
    ] = None,
    trainings: Annotated[
        int | None,
        Option(
            "--trainings",
            min=1,
            metavar="N",
            help="Save time by training only the first N of the paper's cross-validation folds. "
            "Default: all the folds.",
        ),
    ] = None,
    groups: Annotated[
        Path | None,
        Option(
            "--groups",
            metavar="FILE",
            help="Read which subjects have atrial fibrillation from this table. Its columns are "
            "subject and af (yes or no). Default: use the subjects whose rhythm is mostly "
            "irregular.",
        ),
    ] = None,
    output: Annotated[
        Path | None,
        Option(
            "--output",
            metavar="DIR",
            help="Write the HTML report, the tables and the figures to this folder. Default: "
            "reproduce/papers/NAME in the workspace.",
        ),
    ] = None,
    max_minutes: MaxMinutes = None,
    threads: Threads = 1,
    registry_files: RegistryFiles = None,
) -> None:
    """Reproduce a paper's tables and figures on your data, and also test on unseen subjects."""
    from bpbench.execution.run import raise_failures
    from bpbench.experiment.build import build_experiment
    from bpbench.leaderboard.groups import read_groups
    from bpbench.models.registry import load_registry
    from bpbench.reporting import reproduction as report
    from bpbench.reproduction.data import curate_for_paper
    from bpbench.reproduction.stage import Request, paper_entry, reproduce
    from bpbench.splitting.protocols import PROTOCOLS

    registry, execution = load_registry(registry_files), where.resolve()
    entry = paper_entry(registry, model)
    recipe = source.recipe or entry.recipe
    experiment = build_experiment(
        given(source, recipe=recipe, budget=budget, max_minutes=max_minutes, threads=threads)
    )
    if protocol is not None:
        check_choice("protocol", protocol, PROTOCOLS)
    if groups and not entry.paper.af:
        raise UsageError(
            f"the paper of {model} does not study a subgroup of subjects.", "Leave out --groups."
        )
    if output and output.expanduser().is_file():
        raise UsageError(f"{output} is a file.", "Give --output a folder.")
    table = read_groups(groups) if groups else None
    dataset = curate_for_paper(common.workspace, experiment.data, dataset_name, execution)
    af = table.marked("af", dataset.subjects) if table else None
    request = Request(entry, dataset, experiment.training, seed, protocol, trainings, af)
    result = reproduce(registry, request, execution)
    if result.main.columns and not result.outcome.partial:
        folder = output.expanduser() if output else dataset.workspace.root / "papers" / entry.name
        page = report.write_reproduction(result, folder)
        if common.json:
            print_json(report.reproduction_content(result, page))
        else:
            print_text(report.format_reproduction(result))
        log(f"The page, with every table and figure, is {page}")
    raise_failures("reproduce", result.outcome)
    if result.outcome.partial:
        print_partial(common, {"model": entry.name}, execution)
