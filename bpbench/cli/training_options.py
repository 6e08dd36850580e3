"""Flags that say which models to train, and how."""

from dataclasses import dataclass
from typing import Annotated

from typer import Context, Option

from bpbench.cli.options import RegistryFiles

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
    """Help shows the default, but only a budget that was typed may replace a suite's."""
    source = context.get_parameter_source("budget")
    return None if source and source.name == "DEFAULT" else budget


@dataclass(frozen=True)
class TrainingFlags:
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
    train_subjects: Annotated[
        list[int] | None,
        Option(
            "--train-subjects",
            metavar="N",
            help="Repeatable: train on only N subjects, for a learning curve.",
        ),
    ] = None
