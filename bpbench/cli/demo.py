"""`bpbench demo`."""

import shlex
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from bpbench.cli.options import Common, given
from bpbench.cli.output import print_evaluated, print_text
from bpbench.cli.split_options import SplitFlags
from bpbench.cli.training_options import BudgetName
from bpbench.console import log
from bpbench.errors import UsageError
from bpbench.execution.cores import allowed_cores
from bpbench.execution.tasks import Execution
from bpbench.storage.atomic import atomic_file, atomic_folder

if TYPE_CHECKING:
    from bpbench.experiment.settings import Experiment
    from bpbench.storage.runs import RunInfo
    from bpbench.storage.workspace import Workspace

_SUBJECTS = 50  # a fifth are tested, and a board needs ten to rank
_MINUTES = 4
_COLUMNS = "position model sbp sbp_skill dbp dbp_skill beaten_by"
_NEXT = "bpbench evaluate --dataset demo --model bpbench2026"


def _simulate(folder: Path) -> None:
    from bpbench.sources.simulator import write_cohort

    log(f"Simulating {_SUBJECTS} people for {_MINUTES} minutes each, as WFDB, in {folder}")
    with atomic_folder(folder) as temporary:
        write_cohort(temporary, _SUBJECTS, _MINUTES)


def _experiment(settings: dict[str, Any]) -> "Experiment":
    """Test without a calibration and then with one, unless the flags choose a protocol."""
    from bpbench.experiment.build import build_experiment

    if settings.keys() & {"protocol", "split"}:
        return build_experiment(settings)
    calibrated = build_experiment(settings | {"protocol": "calibrated"})
    plain = (replace(each, protocol="subject") for each in calibrated.splits)
    return replace(calibrated, splits=(*plain, *calibrated.splits))


def _write_page(workspace: "Workspace", runs: "list[RunInfo]") -> Path:
    from bpbench.leaderboard.board import build_boards
    from bpbench.reporting.board_page import format_page
    from bpbench.storage.runs import list_runs

    boards = build_boards(workspace, runs, among=list_runs(workspace))
    page = workspace.root / "reports" / "demo-leaderboard.html"
    with atomic_file(page) as temporary:
        temporary.write_text(format_page(workspace, boards, ()), "utf-8", "backslashreplace")
    return page


def command(
    common: Common,
    split_flags: SplitFlags,
    models: Annotated[
        list[str] | None,
        Option(
            "--model",
            metavar="NAME",
            help="Train this model. Repeat the flag to train several. Default: kamanditya2024.",
        ),
    ] = None,
    budget: BudgetName = "quick",
    jobs: Annotated[
        int | None,
        Option("--jobs", min=1, help="Use this many CPU cores. Default: all the available cores."),
    ] = None,
) -> None:
    """Try bpbench offline: simulate a study, curate it, train a model and rank it."""
    from bpbench.experiment import runner
    from bpbench.storage.datasets import DEMO_DATASET

    if split_flags.suite is not None:
        raise UsageError("the demo has its own simulated data.", "Use `bpbench run --suite`.")
    workspace, execution = common.workspace, Execution(jobs or allowed_cores())
    folder = workspace.root / "simulated" / "demo"
    settings = given(split_flags, source=folder, name=DEMO_DATASET, models=models, budget=budget)
    if not models:
        # The default model is two networks, which can train side by side.
        settings["threads"] = min(execution.jobs, 2)
    experiment = _experiment(settings)
    runner.check_models(experiment)
    if not folder.is_dir():
        _simulate(folder)
    if not (done := runner.run(workspace, experiment, execution)):
        return
    print_evaluated(common, done, execution, _COLUMNS.split())
    page = _write_page(workspace, done.runs)
    elsewhere = workspace != Common().workspace
    command = _NEXT + (f" --workspace {shlex.quote(str(workspace.root))}" if elsewhere else "")
    (log if common.json else print_text)(
        f"\nOpen this page for the charts and each model's details:\n  {page}\n"
        f"\nNext, add another model to the first leaderboard:\n  {command}"
    )
