"""`bpbench demo`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from bpbench.cli.curate import SourceFlags, request_from_flags
from bpbench.cli.evaluate import BudgetName, EvaluateFlags, evaluate_and_print
from bpbench.cli.options import Common
from bpbench.cli.split_options import SplitFlags
from bpbench.console import log
from bpbench.errors import UsageError
from bpbench.execution.cores import allowed_cores
from bpbench.execution.tasks import Execution
from bpbench.storage.atomic import atomic_folder
from bpbench.storage.workspace import Workspace

_SUBJECTS = 50  # a fifth are tested, and a board needs ten to rank
_MINUTES = 4


def _cohort(workspace: Workspace) -> Path:
    from bpbench.sources.simulator import write_cohort

    folder = workspace.root / "simulated" / "demo"
    if not folder.is_dir():
        log(f"Simulating {_SUBJECTS} people for {_MINUTES} minutes each, as WFDB, in {folder}")
        with atomic_folder(folder) as temporary:
            write_cohort(temporary, _SUBJECTS, _MINUTES)
    return folder


def command(
    common: Common,
    split_flags: SplitFlags,
    models: Annotated[
        list[str] | None,
        Option("--model", metavar="NAME", help="Repeatable. Default kamanditya2024."),
    ] = None,
    budget: BudgetName = "quick",
    jobs: Annotated[
        int | None, Option("--jobs", min=1, help="Cores to use. Default: all that it may use.")
    ] = None,
) -> None:
    """Run the whole path on a simulated cohort, offline."""
    from bpbench.curation.stage import curate_and_log
    from bpbench.storage.datasets import DEMO_DATASET

    if split_flags.suite_name is not None:
        raise UsageError("the demo has its own simulated data.", "Use `bpbench run --suite`.")
    flags = EvaluateFlags(models, budget)
    flags.check()
    split_flags.check()
    execution = Execution(jobs or allowed_cores())
    source = SourceFlags(source=_cohort(common.workspace), name=DEMO_DATASET)
    request = request_from_flags(common.workspace, source)
    if dataset := curate_and_log(common.workspace, request, execution):
        evaluate_and_print(common, [(dataset, split_flags)], flags, execution)
