"""Works out from a text file's header which columns hold what, in which unit and at which rate."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bpbench.sources.channels import LABELS, choose_channels, missing_signal, require_channels
from bpbench.sources.formats.clock import is_clock
from bpbench.sources.formats.columns import SignalColumn, scales_of
from bpbench.sources.formats.table_shapes import check_untimed
from bpbench.sources.formats.text_header import TextHeader, cells_of
from bpbench.sources.formats.timebase import Floats, time_column, time_unit_s, unix_s
from bpbench.sources.recording import ReadOptions, Role
from bpbench.sources.units import could_be_unit, is_unit, refuse_counts, split_name
from bpbench.text.headings import Heading
from bpbench.text.numbers import is_number, parse_number

_STATED_RATE = re.compile(
    r"(?:\bfs|\bsampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?))(?:[ _(\[]+hz[)\]]?)?[\s\"':=,;]+"
    r"([0-9]{1,6}(?:[.,][0-9]{1,9})?)\s*(k)?",
    re.I,
)
_STATED_INTERVAL = re.compile(
    r"(?:^interval=|\bsampl(?:e|ing)[ _]interval[:=])[\s\",;]*([0-9][0-9.,]* *[a-zµμ]+)"
    r"|^([0-9][0-9.,]* [a-z]+)/sample",
    re.I | re.M,
)


@dataclass(frozen=True)
class Layout:
    heading: Heading
    first: int
    """The index of the first line of values."""
    notes: list[str]
    """The lines above the header."""
    positions: dict[Role, int]
    columns: dict[Role, SignalColumn]
    time: int | None
    first_clock: str
    """The first time, if times are in clock form."""
    time_unit_s: float | None
    fs_hz: float | None
    """From the notes, or else from the user."""
    first_unix_s: float | None = None


def find_layout(
    name: str, head: list[str], header: TextHeader, options: ReadOptions, roles: Sequence[Role]
) -> Layout:
    heading, first = header.heading, header.first
    names = heading.cells
    numbered = heading.index == first and names[0] == "1"
    if numbered and not choose_channels(names, options).keys() >= set(roles):
        if len(names) < len(roles):
            raise missing_signal(
                f"{name} has too few columns: {len(names)}, for "
                f"{', '.join(LABELS[role] for role in roles)}",
                "Save the signals side by side in one file, under a header row.",
                len(names) == 1,
            )
        raise missing_signal(
            f"{name} has no header row to say what its {len(names)} columns are",
            f"Add one, or give --signals {','.join(f'{role}=N' for role in roles)}, "
            f"where each N is that signal's column, from 1 to {len(names)}.",
            "ppg" in choose_channels(names, options),
        )
    positions = require_channels(names, options, roles)
    notes = [line.strip("#% \t")[:1000] for line in head[: heading.index]]
    below = [[cell.strip("()[] ") for cell in row] + [""] * len(names) for row in header.below]
    columns = {}
    for role, index in positions.items():
        stated = [split_name(names[index])[1], *(row[index] for row in below)]
        # A range such as `10.000 V` gives the unit only if no other row does.
        stated += [row[index].partition(" ")[2] for row in below]
        # A word in a row of other units is meant as one, even if it is not known.
        meant = [stated[0], *(row[index] for row in below if any(map(is_unit, row)))]
        units = (
            next(filter(is_unit, stated), "")
            or next(filter(could_be_unit, meant), "")
            or (_noted_units(notes) if role == "abp" else "")
        )
        columns[role] = SignalColumn(names[index], units)
    scales_of(columns)

    time = time_column(names)
    if time in positions.values():
        time = None
    rows = [cells_of(line, heading.delimiter) for line in head[first : first + 50]]
    if time is None:
        clocks = (at for at, cell in enumerate(rows[0][: len(names)]) if is_clock(cell))
        time = next((at for at in clocks if at not in positions.values()), None)
    fs_hz = noted_rate(notes) or options.fs_hz
    clock, unit_s, first_s = "", None, None
    if time is None:
        # Asking for a rate is no help if the file would then be refused anyway.
        if fs_hz is None and "abp" in columns and not columns["abp"].units:
            cells = [cell for row in rows for cell in row[positions["abp"] :][:1]]
            values = np.array([parse_number(cell) for cell in cells if is_number(cell)])
            refuse_counts(columns["abp"].name, values)
        unused = set(range(len(names))) - {*choose_channels(names, options).values()}
        check_untimed(name, fs_hz, {names[at]: numbers_in(rows, at) for at in sorted(unused)})
    else:
        clock = next(filter(is_clock, (cell for row in rows for cell in row[time : time + 1])), "")
        stated_s = (time_unit_s(names[time], row[time]) for row in [*below, [""] * len(names)])
        unit_s = 1.0 if clock else next(filter(None, stated_s), None)
        first_s = unix_s(parse_number("".join(rows[0][time : time + 1])) or 0)
    return Layout(heading, first, notes, positions, columns, time, clock, unit_s, fs_hz, first_s)


def numbers_in(rows: list[list[str]], column: int) -> Floats:
    """Return one column of some rows, with NaN for a cell that is no number."""
    return np.array([parse_number("".join(row[column : column + 1])) for row in rows], float)


def _noted_units(notes: list[str]) -> str:
    units = set(re.findall(r"\b(kpa|mm ?hg)\b", "\n".join(notes).lower()))
    return units.pop() if len(units) == 1 else ""


def noted_rate(notes: list[str]) -> float | None:
    rates = {
        float(number.replace(",", ".")) * (1000 if kilo else 1)
        for number, kilo in _STATED_RATE.findall("\n".join(notes))
    }
    for groups in () if rates else _STATED_INTERVAL.findall("\n".join(notes)):
        if interval_s := time_unit_s("", "".join(groups)):
            rates.add(float(f"{1 / interval_s:.5g}"))
    return rates.pop() if len(rates) == 1 else None
