"""What `evaluate --dry-run` prints."""

from collections.abc import Sequence

from rich.filesize import decimal

from bpbench.evaluation.forecast import Forecast, slurm_time
from bpbench.reporting.cells import NOTHING, TextTable, count, duration
from bpbench.reporting.terminal import format_table, wrap


def _row(found: Forecast) -> list[str]:
    sizes = [decimal(size) if size else NOTHING for size in (found.memory_bytes, found.disk_bytes)]
    time = "unknown" if found.estimated_s is None else duration(found.estimated_s)
    return [
        found.model,
        count(found.jobs),
        count(found.examples),
        time if found.jobs else "done",
        *sizes,
    ]


def format_forecasts(forecasts: Sequence[Forecast]) -> str:
    headings = ["Model", "Jobs", "Examples", "Time", "Memory", "Disk"]
    table = format_table(TextTable(headings, "lrrrrr", list(map(_row, forecasts))))
    total = duration(sum(each.estimated_s or 0 for each in forecasts))
    notes = [
        f"In all {total}, one job at a time. These come from a few timed steps, so expect half to "
        "twice as much. Early stopping can shorten a training, and fine-tuning is not counted."
    ]
    if limit := slurm_time(forecasts):
        notes.append(f"On SLURM nodes like this machine, ask for --time {limit}.")
    return "\n\n".join([table, *map(wrap, notes)])
