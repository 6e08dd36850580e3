"""Age, sex and body mass index, from the columns of a user's table."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Final

from bpbench.console import log
from bpbench.errors import first_few
from bpbench.sources.recording import RecordRef
from bpbench.sources.subjects import sex_of
from bpbench.text.numbers import MISSING, parse_number
from bpbench.text.tables import Table

COLUMN_ALIASES: Final = {
    **dict.fromkeys(("age_years", "age_year", "age_yrs", "age_y"), "age"),
    **dict.fromkeys(("gender", "sex_m_f", "gender_m_f"), "sex"),
    **dict.fromkeys(("body_mass_index", "bmi_kg_m2"), "bmi"),
    **dict.fromkeys(("height_cm", "height_m"), "height"),
    "weight_kg": "weight",
}
_POSSIBLE: Final = {"age": (0, 125), "bmi": (8, 100), "height": (0.3, 2.6), "weight": (0.3, 500)}
"""In years, kg/m², metres and kilograms."""
_UNITS: Final = {
    **dict.fromkeys(("in", "inch", "inches"), 0.0254),
    **dict.fromkeys(("lb", "lbs", "pounds"), 0.45359237),
    "months": 1 / 12,
}
_TALLEST_M: Final = 3
"""A greater height is in centimetres."""


def is_missing(cell: str) -> bool:
    return cell.replace("/", "").strip().casefold() in MISSING


def are_in(table: Table) -> bool:
    return any(key in table for key in ("sex", *_POSSIBLE))


def _column(table: Table, key: str, parse: Callable[[str], Any]) -> list[Any]:
    """Return None for a missing value. One that cannot be read is named, and counts as missing."""
    cells = table.columns.get(key, [""] * len(table))
    values = [None if is_missing(cell) else parse(cell) for cell in cells]
    pairs = zip(cells, values, strict=True)
    if odd := list(dict.fromkeys(f"'{c}'" for c, v in pairs if v is None and not is_missing(c))):
        fix = " Write F or M." if key == "sex" else ""
        log(f"warning: {table.name}: the {key} {first_few(odd)} counts as missing.{fix}")
    return values


def _numbers(table: Table, key: str) -> list[float | None]:
    unit, (low, high) = _UNITS.get(table.units.get(key, "").casefold(), 1), _POSSIBLE[key]

    def parse(cell: str) -> float | None:
        # The oldest ages are often written ">89" or "90+".
        number = parse_number(cell.strip("<>=≥+ "))
        value = math.nan if number is None else number * unit
        value = value / 100 if key == "height" and value > _TALLEST_M else value
        return value if low <= value <= high else None

    return _column(table, key, parse)


def with_demographics(
    records: Sequence[RecordRef], table: Table, named: Sequence[Sequence[int]]
) -> list[RecordRef]:
    """Add what the table says. `named` holds, for each row, the positions of its records.

    A record takes each value from its own first row that has one, or else from its subject's.
    """
    sizes = zip(*(_numbers(table, key) for key in ("bmi", "height", "weight")), strict=True)
    columns = {
        "age_years": _numbers(table, "age"),
        "sex": _column(table, "sex", sex_of),
        "bmi": [bmi or (round(kg / m**2, 2) if m and kg else None) for bmi, m, kg in sizes],
    }
    known: dict[int | str, dict[str, Any]] = {}
    for row, positions in reversed(list(enumerate(named))):
        values = {name: column[row] for name, column in columns.items() if column[row] is not None}
        for at in positions:
            for owner in (at, records[at].subject or at):
                known.setdefault(owner, {}).update(values)
    return [
        replace(ref, **known.get(ref.subject or at, {}) | known.get(at, {}))
        for at, ref in enumerate(records)
    ]
