"""`bpbench evaluate`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, cast

from typer import Context, Option

from bpbench.cli.execution_options import ExecutionFlags
from bpbench.cli.options import Common, DatasetName, RegistryFiles
from bpbench.cli.output import print_json, print_text
from bpbench.cli.split_options import SplitFlags
from bpbench.console import log
from bpbench.errors import UsageError
from bpbench.execution.tasks import Execution

if TYPE_CHECKING:
    from bpbench.evaluation.jobs import TrainingOptions
    from bpbench.models.protocol import Budget
    from bpbench.models.registry import Entry
    from bpbench.splitting.splits import Split
    from bpbench.storage.datasets import Dataset
    from bpbench.suites.suite import Suite

Step = tuple["Dataset", SplitFlags]
_BUDGETS = "Training examples a network: quick (50,000), standard (up to 2 million) or paper."
BudgetName = Annotated[str, Option("--budget", metavar="NAME", help=_BUDGETS)]
MaxMinutes = Annotated[
    float | None,
    Option("--max-minutes", metavar="M", help="Cut a model's training short after this long."),
]
Threads = Annotated[
    int,
    Option(
        "--threads",
        envvar="BPBENCH_TRAIN_THREADS",
        min=1,
        metavar="N",
        help="Threads for each training. Scores can change slightly with it.",
    ),
]


def _if_given(context: Context, budget: str) -> str | None:
    source = context.get_parameter_source("budget")
    return None if source and source.name == "DEFAULT" else budget


@dataclass(frozen=True)
class EvaluateFlags:
    models: Annotated[
        list[str] | None,
        Option(
            "--model",
            metavar="NAME|all",
            help="Repeatable. Default: the suite's, or kamanditya2024. "
            "The baselines are always added.",
        ),
    ] = None
    budget: Annotated[
        str | None,
        Option(
            "--budget", metavar="NAME", callback=_if_given, help=f"{_BUDGETS} A suite has its own."
        ),
    ] = "standard"
    max_minutes: MaxMinutes = None
    threads: Threads = 1
    registry: RegistryFiles = None
    train_seeds: Annotated[
        list[int] | None,
        Option(
            "--train-seed",
            metavar="N",
            help="Repeatable: train once with each, on the same split. Default: --seed.",
        ),
    ] = None

    def or_from(self, suite: "Suite | None") -> "EvaluateFlags":
        """With the suite's values for what was not given."""
        if suite is None:
            return self
        return replace(
            self,
            models=self.models or suite.keys.models,
            budget=suite.keys.budget if self.budget is None else self.budget,
            train_seeds=self.train_seeds or suite.keys.train_seeds,
        )

    def options(self, calibration: str | None = None) -> "TrainingOptions":
        from bpbench.errors import check_choice
        from bpbench.evaluation.jobs import TrainingOptions
        from bpbench.models.protocol import BUDGETS
        from bpbench.splitting.protocols import check_seed

        budget = cast("Budget", "standard" if self.budget is None else self.budget)
        check_choice("budget", budget, BUDGETS)
        if self.max_minutes is not None and not 0 < self.max_minutes < math.inf:
            raise UsageError(
                f"training cannot be limited to {self.max_minutes:g} minutes.",
                "Give --max-minutes above 0.",
            )
        seeds = tuple(dict.fromkeys(map(check_seed, self.train_seeds or ())))
        return TrainingOptions(
            budget, calibration or "offset", self.max_minutes, self.threads, seeds
        )

    def entries(
        self, protocol: str | None, suite: "Suite | None" = None, leniently: bool = False
    ) -> "list[Entry]":
        """Given no protocol, this only checks the names.

        Models of other protocols are dropped if the suite named them, or else only `leniently`.
        """
        from bpbench.evaluation.stage import models_to_evaluate
        from bpbench.models.registry import load_registry

        names = [name.strip() for given in self.models or () for name in given.split(",")]
        registry = load_registry(self.registry or ())
        if names and (leniently or (suite and self.models == suite.keys.models)):
            fit = [entry.name for entry in registry.select(names) if protocol in entry.protocols]
            names = fit or ["mean"]
        return models_to_evaluate(registry, names, protocol)

    def check(self) -> None:
        """Refuse wrong flags before a slow stage begins."""
        self.options()
        self.entries(None)


def _splits(steps: Sequence[Step]) -> "list[tuple[list[Split], SplitFlags]]":
    """A step that its data cannot serve is left out and named, unless no step is left."""
    from bpbench.splitting.splits import make_split

    made, refused = [], []
    for dataset, given in steps:
        try:
            made.append(([make_split(dataset, each) for each in given.resolve(dataset)], given))
        except UsageError as error:
            refused.append((f"{given.protocol} protocol on {dataset.name}", error))
    if not made:
        raise refused[0][1]
    for step, refusal in refused:
        log(f"warning: the {step} is left out: {refusal.cause}")
    return made


def evaluate_and_print(
    common: Common, steps: Sequence[Step], flags: EvaluateFlags, execution: Execution
) -> None:
    """Print the rows of the models that worked, and then raise if any did not."""
    from bpbench.cli.leaderboard import print_boards
    from bpbench.evaluation.stage import evaluate
    from bpbench.execution.run import raise_failures
    from bpbench.execution.tasks import Outcome

    runs, outcome = [], Outcome(0)
    for own, given in _splits(steps):
        entries = flags.entries(own[0].settings.protocol, given.suite, leniently=len(steps) > 1)
        done = evaluate(own, entries, flags.options(given.calibration), execution)
        runs += done.runs
        outcome = Outcome(outcome.ran + done.outcome.ran, outcome.failed + done.outcome.failed)
        # The later steps reuse this one's trainings, so they wait for it.
        if done.outcome.partial:
            break
    if runs:
        print_boards(common, runs)
    elif common.json:
        print_json([])
    raise_failures("evaluate", outcome)
    if execution.shard:
        log("This shard is done. Once all are, run the same command without --shard.")


def _print_forecast(common: Common, step: Step, flags: EvaluateFlags, execution: Execution) -> None:
    from bpbench.evaluation.forecast import forecast, slurm_time
    from bpbench.evaluation.stage import plan_jobs
    from bpbench.execution.run import raise_failures
    from bpbench.reporting.listings import format_forecasts

    ((splits, given),) = _splits([step])
    entries = flags.entries(splits[0].settings.protocol, given.suite)
    found, outcome = forecast(
        plan_jobs(splits, entries, flags.options(given.calibration)), execution
    )
    if common.json:
        print_json([vars(each) | {"slurm_time": slurm_time([each])} for each in found])
    else:
        print_text(format_forecasts(found, slurm_time(found)))
    raise_failures("forecast", outcome)


def command(
    common: Common,
    flags: EvaluateFlags,
    split_flags: SplitFlags,
    execution: ExecutionFlags,
    dataset_name: DatasetName = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Forecast each model's time, memory and disk, and stop.")
    ] = False,
) -> None:
    """Train models on a split, and score them beside the baselines."""
    flags = flags.or_from(split_flags.suite)
    flags.check()
    dataset = split_flags.open_dataset(common.workspace, dataset_name)
    if dry_run:
        _print_forecast(common, (dataset, split_flags), flags, execution.resolve())
    else:
        evaluate_and_print(common, [(dataset, split_flags)], flags, execution.resolve())
