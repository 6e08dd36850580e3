"""What `bpbench list` prints."""

from typing import Any

from rich.filesize import decimal

from bpbench.errors import counted
from bpbench.reporting.cells import NOTHING, TextTable
from bpbench.reporting.notes import CUT_SHORT_MARK
from bpbench.reporting.tables import marked_label
from bpbench.reporting.terminal import format_table, wrap


def _dataset(found: dict[str, Any]) -> str:
    if found["problem"]:
        return wrap(found["problem"])
    size = f"{found['hours']:,.1f} h of {counted(found['subjects'], 'subject')}"
    return (
        f"{'Simulated dataset' if found['simulated'] else 'Dataset'} {found['name']} "
        f"({found['fingerprint']}): {size}, {decimal(found['bytes'])}\n"
        f"  {found['db']}, recipe {found['recipe']}, from {found['source']}"
    )


def _data(run: dict[str, Any]) -> str:
    tested = f", tested on {run['test_dataset']}" if run["test_dataset"] else ""
    return f"Runs on {run['dataset']}{' (replaced since)' * run['replaced']}{tested}"


def _row(run: dict[str, Any]) -> list[str]:
    seeds = "/".join(map(str, dict.fromkeys([run["seed"], run["train_seed"]]).keys() - {None}))
    name = marked_label(run["model"], run["cut_short"])
    how = [run["protocol"], seeds, str(run["fold"]), run["budget"] or NOTHING]
    return [name, *how, decimal(run["bytes"]), run["fingerprint"]]


def format_contents(datasets: list[dict[str, Any]], runs: list[dict[str, Any]]) -> str:
    blocks = list(map(_dataset, datasets))
    headings = ["Model", "Protocol", "Seed", "Fold", "Budget", "Disk", "Run"]
    for title in dict.fromkeys(map(_data, runs)):
        rows = [_row(run) for run in runs if _data(run) == title]
        blocks.append(f"{wrap(title)}\n{format_table(TextTable(headings, 'llrrlrl', rows))}")
    if any(run["cut_short"] for run in runs):
        blocks.append(f"{CUT_SHORT_MARK} Training was cut short.")
    return "\n\n".join(blocks)
