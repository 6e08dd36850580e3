"""Boards as one flat CSV, with a line for each row of each board."""

import csv
import io
import math
from collections.abc import Iterator, Sequence
from typing import Any, Final

from bpbench.arrays import TARGETS
from bpbench.evaluation.board import Board
from bpbench.evaluation.board_rows import board_rows
from bpbench.metrics.breakdown import SINCE_CALIBRATION
from bpbench.text.escape import csv_text, one_line

_DECIMALS: Final = 4


def _flat(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _flat(f"{name}_{key}" if name else key, item)
    elif isinstance(value, tuple):
        yield from zip((f"{name}_low", f"{name}_high"), value, strict=True)
    else:
        yield name, " ".join(map(str, value)) if isinstance(value, list) else value


def _cell(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return round(value, _DECIMALS) + 0.0 if math.isfinite(value) else ""
    return csv_text(one_line(value)) if isinstance(value, str) else value


def _line(row: dict[str, Any], by: Sequence[str]) -> dict[str, Any]:
    standards, groups, runs = row.pop("standards"), row.pop("breakdowns"), row.pop("runs")
    row["recipe"] = row["recipe"].get("name")
    row["runs"] = [run["fingerprint"] for run in runs]
    row["versions"] = ["=".join(pair) for pair in runs[0].get("versions", {}).items()]
    row["hardware"] = runs[0].get("hardware")
    row["across_seeds"] = row["across_seeds"] or {}
    for verdict in standards:
        source = " (second-hand)" if verdict["second_hand"] else ""
        row[verdict["standard"] + source] = verdict["outcome"]
    for target in TARGETS:
        row[target]["vs_baseline"] = row[target]["vs_baseline"] or {}
        for group in groups:
            if group["by"] in by:
                row[f"{target}_mae ({group['by']}: {group['name']})"] = group[target]["mae"]
    return {one_line(name): _cell(value) for name, value in _flat("", row)}


def format_csv(boards: Sequence[Board], by: Sequence[str]) -> str:
    lines = [_line(row, (SINCE_CALIBRATION, *by)) for row in board_rows(boards)]
    text = io.StringIO()
    names = list(dict.fromkeys(name for line in lines for name in line))
    writer = csv.DictWriter(text, names, lineterminator="\n")
    writer.writeheader()
    writer.writerows(lines)
    return text.getvalue().removesuffix("\n")
