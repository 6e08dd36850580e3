"""`bpbench evaluate`."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, cast

from typer import Option

from bpbench.cli.execution_options import ExecutionFlags
from bpbench.cli.options import Common, DatasetName, RegistryFiles
from bpbench.cli.output import print_json
from bpbench.cli.split_options import SplitFlags
from bpbench.console import log
from bpbench.errors import UsageError
from bpbench.execution.tasks import Execution

if TYPE_CHECKING:
    from bpbench.evaluation.jobs import TrainingOptions
    from bpbench.models.protocol import Budget
    from bpbench.models.registry import Entry
    from bpbench.storage.datasets import Dataset

BudgetName = Annotated[
    str,
    Option(
        "--budget",
        metavar="NAME",
        help="Training examples a network: quick (50,000), standard (up to 2 million) or paper.",
    ),
]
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


@dataclass(frozen=True)
class EvaluateFlags:
    models: Annotated[
        list[str] | None,
        Option(
            "--model",
            metavar="NAME|all",
            help="Repeatable. Default kamanditya2024. The baselines are always added.",
        ),
    ] = None
    budget: BudgetName = "standard"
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

    def options(self, calibration: str | None = None) -> "TrainingOptions":
        from bpbench.errors import check_choice
        from bpbench.evaluation.jobs import TrainingOptions
        from bpbench.models.protocol import BUDGETS
        from bpbench.splitting.protocols import check_seed

        check_choice("budget", self.budget, BUDGETS)
        if self.max_minutes is not None and not 0 < self.max_minutes < math.inf:
            raise UsageError(
                f"training cannot be limited to {self.max_minutes:g} minutes.",
                "Give --max-minutes above 0.",
            )
        budget = cast("Budget", self.budget)
        seeds = tuple(dict.fromkeys(map(check_seed, self.train_seeds or ())))
        return TrainingOptions(
            budget, calibration or "offset", self.max_minutes, self.threads, seeds
        )

    def entries(self, protocol: str | None) -> "list[Entry]":
        """Given no protocol, this only checks the names."""
        from bpbench.evaluation.stage import choose_models
        from bpbench.models.registry import load_registry

        names = [name.strip() for given in self.models or () for name in given.split(",")]
        return choose_models(load_registry(self.registry or ()), names, protocol)

    def check(self) -> None:
        """Refuse wrong flags before a slow stage begins."""
        self.options()
        self.entries(None)


def evaluate_and_print(
    common: Common,
    dataset: "Dataset",
    flags: EvaluateFlags,
    split_flags: SplitFlags,
    execution: Execution,
) -> None:
    """Print the rows of the models that worked, and then raise if any did not."""
    from bpbench.cli.leaderboard import print_boards
    from bpbench.evaluation.stage import evaluate
    from bpbench.execution.run import raise_failures
    from bpbench.splitting.splits import make_split

    options, settings = flags.options(split_flags.calibration), split_flags.resolve(dataset)
    entries = flags.entries(settings[0].protocol)
    done = evaluate([make_split(dataset, each) for each in settings], entries, options, execution)
    if done.runs:
        print_boards(common, done.runs)
    elif common.json:
        print_json([])
    raise_failures("evaluate", done.outcome)
    if execution.shard:
        log("This shard is done. Once all are, run the same command without --shard.")


def command(
    common: Common,
    flags: EvaluateFlags,
    split_flags: SplitFlags,
    execution: ExecutionFlags,
    dataset_name: DatasetName = None,
) -> None:
    """Train models on a split, and score them beside the baselines."""
    from bpbench.storage.datasets import open_dataset

    flags.check()
    dataset = open_dataset(common.workspace, dataset_name)
    evaluate_and_print(common, dataset, flags, split_flags, execution.resolve())
