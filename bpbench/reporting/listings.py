"""The plain listings of `list` and `evaluate --dry-run`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from rich.filesize import decimal

from bpbench.errors import counted
from bpbench.reporting.cells import NOTHING, TextTable, count, duration
from bpbench.reporting.notes import CUT_SHORT_MARK
from bpbench.reporting.tables import marked_label
from bpbench.reporting.terminal import format_table, wrap

if TYPE_CHECKING:
    from bpbench.evaluation.forecast import Forecast


def _dataset(dataset: dict[str, Any]) -> str:
    if dataset["problem"]:
        return wrap(dataset["problem"])
    size = f"{dataset['hours']:,.1f} h of {counted(dataset['subjects'], 'subject')}"
    return (
        f"{'Simulated dataset' if dataset['simulated'] else 'Dataset'} {dataset['name']} "
        f"({dataset['fingerprint']}): {size}, {decimal(dataset['bytes'])}\n"
        f"  {dataset['db']}, recipe {dataset['recipe']}, from {dataset['source']}"
    )


def _data(run: dict[str, Any]) -> str:
    tested = f", tested on {run['test_dataset']}" if run["test_dataset"] else ""
    replaced = " (replaced since)" if run["replaced"] else ""
    return f"Runs on {run['dataset']}{replaced}{tested}"


def _row(run: dict[str, Any]) -> list[str]:
    given = dict.fromkeys([run["seed"], run["train_seed"]])
    seeds = "/".join(str(seed) for seed in given if seed is not None)
    name = marked_label(run["variant"], run["cut_short"])
    protocol = run["protocol"] + (" (validation)" if run["on"] == "validation" else "")
    how = [protocol, seeds, str(run["fold"]), run["budget"] or NOTHING]
    return [name, *how, decimal(run["bytes"]), run["fingerprint"]]


def format_contents(datasets: list[dict[str, Any]], runs: list[dict[str, Any]]) -> str:
    blocks = list(map(_dataset, datasets))
    headings = ["Model", "Protocol", "Seed", "Fold", "Budget", "Disk", "Run"]
    for title in dict.fromkeys(map(_data, runs)):
        rows = [_row(run) for run in runs if _data(run) == title]
        blocks.append(f"{wrap(title)}\n{format_table(TextTable(headings, 'llrrlrl', rows))}")
    if any(run["cut_short"] for run in runs):
        blocks.append(f"{CUT_SHORT_MARK} Training was stopped early.")
    return "\n\n".join(blocks)


def _forecast(forecast: "Forecast") -> list[str]:
    sizes = [
        decimal(size) if size else NOTHING for size in (forecast.memory_bytes, forecast.disk_bytes)
    ]
    time = "unknown" if forecast.estimated_s is None else duration(forecast.estimated_s)
    return [
        forecast.model,
        count(forecast.jobs),
        count(forecast.examples),
        time if forecast.jobs else "done",
        *sizes,
    ]


def format_forecasts(forecasts: "Sequence[Forecast]", slurm_time: str | None) -> str:
    headings = ["Model", "Jobs", "Examples", "Time", "Memory", "Disk"]
    table = format_table(TextTable(headings, "lrrrrr", list(map(_forecast, forecasts))))
    total = duration(sum(each.estimated_s or 0 for each in forecasts))
    notes = [
        f"The total is {total}, running one job at a time. These estimates come from a few timed "
        "steps, so expect half to twice as much. Early stopping can shorten a training, and "
        "fine-tuning is not counted."
    ]
    if slurm_time:
        notes.append(f"On SLURM nodes like this machine, ask for --time {slurm_time}.")
    return "\n\n".join([table, *map(wrap, notes)])
