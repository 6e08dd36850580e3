"""A table of cuff readings, as people save one. docs/studies.md lists what is understood."""

import math
import re
from dataclasses import dataclass
from functools import cache
from itertools import product
from pathlib import Path
from typing import Final

from bpbench.arrays import is_possible
from bpbench.console import log
from bpbench.errors import UsageError
from bpbench.sources.formats.clock import is_clock
from bpbench.sources.formats.timebase import time_column, time_unit_s, unix_s
from bpbench.sources.readings.demographics import is_missing
from bpbench.sources.subject_map import COLUMN_ALIASES
from bpbench.text.numbers import parse_number
from bpbench.text.tables import Table, read_table

NAMING_COLUMNS: Final = ("record", "subject", "id")
_PRESSURE_WORDS: Final = {
    "sbp": ("sbp", "systolic", "sys", "systole"),
    "dbp": ("dbp", "diastolic", "dia", "diastole"),
    "bp": ("bp", "sbp_dbp", "sys_dia", "systolic_diastolic", "blood_pressure", "nibp", "cuff"),
}
_BEFORE: Final = ("", "cuff_", "bp_", "nibp_", "ref_", "reference_")
_AFTER: Final = ("", "_bp", "_pressure", "_blood_pressure", "_cuff", "_ref", "_reading")
_ALIASES: Final = {
    **{alias: key for alias, key in COLUMN_ALIASES.items() if alias != "id"},
    **dict.fromkeys(("session", "trial", "condition", "visit_no", "session_no"), "visit"),
    "minute": "minutes",
    **{
        before + word + after + unit: key
        for key, words in _PRESSURE_WORDS.items()
        for before, after, unit, word in product(_BEFORE, _AFTER, ("", "_mmhg"), words)
    },
}
_MMHG_PER_KPA: Final = 7.50062
_PAIR: Final = re.compile(r"([^/]*)/([^/(]*)(?:\(.*\))?\s*")
_MM_SS: Final = re.compile(r"([0-9]{1,5}):([0-9]{2}(?:\.[0-9]*)?)")
_MMHG: Final = re.compile(r"mm\s?hg", re.I)


@dataclass(frozen=True)
class TableReading:
    line: int
    sbp: float = math.nan
    dbp: float = math.nan
    time: float | str | None = None
    """As in `recording.Reading`."""
    problem: str = ""
    """Why it cannot be used."""


def _pressures(table: Table, row: int) -> tuple[float, float]:
    """Raise ValueError, with the reason in words, if the row has no possible pressure."""
    apart = "sbp" in table and "dbp" in table
    keys = ("sbp", "dbp") if apart else ("bp" if "bp" in table else "sbp",)
    cells = [_MMHG.sub("", table[key][row]).strip() for key in keys]
    written = "/".join(cells)
    if not is_missing(cells[0]) and (pair := _PAIR.fullmatch(cells[0])):
        cells = [pair[1], pair[2]]
    if any(map(is_missing, cells)):
        raise ValueError("its SBP or DBP is missing")
    numbers = [number for number in map(parse_number, cells) if number is not None]
    if len(numbers) != 2:
        raise ValueError(f"'{written[:40]}' is not a pair of pressures")
    unit = _MMHG_PER_KPA if table.units[keys[0]].casefold() == "kpa" else 1
    sbp, dbp = (round(number * unit, 2) for number in numbers)
    if not is_possible(sbp, dbp):
        raise ValueError(f"{sbp:g}/{dbp:g} mmHg is not a possible pressure")
    return sbp, dbp


def _time_key(table: Table) -> str | None:
    """Find the column of times: by a usual name, or else by a word such as `time` in its name."""
    keys = [key for key in table.columns if not key.startswith("sample")]
    if (usual := time_column(keys)) is not None:
        return keys[usual]
    words = {"time", "timestamp", "clock", "datetime", "minutes"}
    likely = [key for key in keys if words & {*key.split("_")}]
    if len(likely) > 1:
        raise UsageError(
            f"{table.name} has several columns of times: {', '.join(likely)}.",
            "Rename the column that has the readings' times to `time`.",
        )
    has_clock = "date" in table and any(map(is_clock, table["date"]))
    return likely[0] if likely else "date" if has_clock else None


def _time(table: Table, key: str | None, row: int) -> float | str | None:
    if key is None or is_missing(cell := table[key][row]):
        return None
    if table.units[key].casefold() in ("mm:ss", "m:ss") and (elapsed := _MM_SS.fullmatch(cell)):
        return 60 * int(elapsed[1]) + float(elapsed[2])
    if is_clock(cell):
        has_day = "date" in table and key != "date" and not is_missing(table["date"][row])
        # A spreadsheet's date comes with a time of its own, which is midnight.
        day = re.sub(r"[ T]0?0:00(:00)?$", "", table["date"][row]) if has_day else ""
        return cell if day in cell else f"{day} {cell}"
    if (number := parse_number(cell.removesuffix("s"))) is None or math.isinf(number):
        raise ValueError(f"its time '{cell[:40]}' is neither seconds nor a clock time")
    return unix_s(number) or number * (time_unit_s(key, table.units[key]) or 1)


@cache
def _say_how_times_are_read(name: str, key: str) -> None:
    log(f"{name}: the numbers in the column '{key}' are taken as times since a recording's start.")


def read_readings(path: Path) -> tuple[Table, list[TableReading]]:
    """Return the table, and a reading for each of its rows."""
    table = read_table(path, (*NAMING_COLUMNS, *_PRESSURE_WORDS), aliases=_ALIASES)
    columns = f"Its columns are {', '.join(list(table.columns)[:30])}."
    if not any(key in table for key in NAMING_COLUMNS):
        raise UsageError(
            f"{table.name} does not say whose each reading is. {columns}",
            "Name a column `record`, `subject` or `id`.",
        )
    if not ("bp" in table or "sbp" in table):
        raise UsageError(
            f"{table.name} has no column of pressures. {columns}",
            "Give each reading its own row. Name two columns `SBP` and `DBP`, or name a column "
            "with values such as 120/80 `BP`.",
        )
    time_key, readings = _time_key(table), []
    for row, line in enumerate(table.lines.tolist()):
        try:
            readings.append(
                TableReading(line, *_pressures(table, row), _time(table, time_key, row))
            )
        except ValueError as error:
            readings.append(TableReading(line, problem=str(error)))
    if all(reading.problem for reading in readings):
        raise UsageError(
            f"{table.name} has no usable reading. In line {readings[0].line}, "
            f"{readings[0].problem}.",
            f"{columns} Give SBP and DBP in mmHg, in two columns or as 120/80 in one.",
        )
    if any(isinstance(each.time, float) and not unix_s(each.time) for each in readings):
        _say_how_times_are_read(table.name, time_key)
    return table, readings


def table_identity(path: Path) -> list[object]:
    """Check a table, and return what it says of pressures, whatever its format or its order."""
    table, readings = read_readings(path)
    names = zip(*(table[key] for key in NAMING_COLUMNS if key in table), strict=True)
    rows = zip(names, readings, strict=True)
    return sorted(([*who, r.sbp, r.dbp, r.time] for who, r in rows if not r.problem), key=str)
