"""Flags that say which models to train, and how."""

from dataclasses import dataclass
from typing import Annotated

from typer import Context, Option

from bpbench.cli.options import RegistryFiles

_BUDGETS = (
    "Choose how long each neural network trains. quick trains on 50,000 examples, standard on up "
    "to 2 million, and paper for as long as the model's paper did."
)
BudgetName = Annotated[str, Option("--budget", metavar="NAME", help=_BUDGETS)]
MaxMinutes = Annotated[
    float | None,
    Option(
        "--max-minutes",
        metavar="M",
        help="Stop training a model after this many minutes on one fold. A run that is stopped "
        "early gets no rank. Default: no limit.",
    ),
]
Threads = Annotated[
    int,
    Option(
        "--threads",
        envvar="BPBENCH_TRAIN_THREADS",
        min=1,
        metavar="N",
        help="Use this many threads to train each model. Changing the number can change the "
        "scores slightly.",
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
            help="Train and test this model, or give all for every model that suits the data. "
            "Repeat the flag for several models. The baselines are always added. Default: "
            "the suite's models, or else kamanditya2024 (bpbench2026-ppg if the data has no "
            "ECG).",
        ),
    ] = None
    budget: Annotated[
        str | None,
        Option(
            "--budget",
            metavar="NAME",
            callback=_if_given,
            help=f"{_BUDGETS} With --suite, the default is the suite's budget.",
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
            help="Use this random seed for training, without changing the split. Repeat the flag "
            "to train once with each seed. Default: the value of --seed.",
        ),
    ] = None
    train_subjects: Annotated[
        list[int] | None,
        Option(
            "--train-subjects",
            metavar="N",
            help="Train on only N of the training subjects. Repeat the flag with several values "
            "to get a learning curve. Default: all the training subjects.",
        ),
    ] = None
