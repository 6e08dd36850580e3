"""`bpbench demo`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from bpbench.cli.options import Common, given
from bpbench.cli.output import print_evaluated
from bpbench.cli.split_options import SplitFlags
from bpbench.cli.training_options import BudgetName
from bpbench.console import log
from bpbench.errors import UsageError
from bpbench.execution.cores import allowed_cores
from bpbench.execution.tasks import Execution
from bpbench.storage.atomic import atomic_folder

_SUBJECTS = 50  # a fifth are tested, and a board needs ten to rank
_MINUTES = 4


def _simulate(folder: Path) -> None:
    from bpbench.sources.simulator import write_cohort

    log(f"Simulating {_SUBJECTS} people for {_MINUTES} minutes each, as WFDB, in {folder}")
    with atomic_folder(folder) as temporary:
        write_cohort(temporary, _SUBJECTS, _MINUTES)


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
    from bpbench.experiment import runner
    from bpbench.experiment.build import build_experiment
    from bpbench.storage.datasets import DEMO_DATASET

    if split_flags.suite is not None:
        raise UsageError("the demo has its own simulated data.", "Use `bpbench run --suite`.")
    folder, execution = (
        common.workspace.root / "simulated" / "demo",
        Execution(jobs or allowed_cores()),
    )
    settings = given(split_flags, source=folder, name=DEMO_DATASET, models=models, budget=budget)
    experiment = build_experiment(settings)
    runner.check_models(experiment)
    if not folder.is_dir():
        _simulate(folder)
    if done := runner.run(common.workspace, experiment, execution):
        print_evaluated(common, done, execution)
