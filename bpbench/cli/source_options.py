"""Flags that say which records to download, and how to read and curate them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

Rate = Annotated[
    float | None,
    Option("--fs", metavar="HZ", help="The sampling rate, for files that do not give one."),
]
SignalNames = Annotated[
    str | None,
    Option("--signals", metavar="ecg=A,ppg=B,abp=C", help="Name channels that are not recognised."),
]
Inputs = Annotated[
    str | None,
    Option(
        "--inputs",
        metavar="ecg,ppg|ppg",
        help="The signals for the models. Default: both, or the PPG if no record has an ECG.",
    ),
]


def _bounds(name: str, what: str) -> Any:
    return Option(
        name, metavar="LO:HI", help=f"Bounds on {what} in mmHg, in place of the recipe's."
    )


@dataclass(frozen=True)
class SourceFlags:
    db: Annotated[
        str | None,
        Option(
            "--db",
            metavar="NAME",
            help="The database; `fetch --list` names them. "
            "Default: local with --from, else the one that was fetched.",
        ),
    ] = None
    source: Annotated[
        Path | None,
        Option("--from", metavar="PATH", help="A folder, a ZIP or one file. Default: as fetched."),
    ] = None
    recipe: Annotated[
        str | None,
        Option(
            "--recipe",
            metavar="NAME|FILE",
            help="standard (the default), minimal, a file, or a paper's: kamanditya2024, "
            "baker2021, jeong2021, seo2022.",
        ),
    ] = None
    name: Annotated[
        str | None,
        Option(
            "--name",
            metavar="NAME",
            help="The dataset's name. Default: the database's, with the recipe's if not standard.",
        ),
    ] = None
    inputs: Inputs = None
    labels: Annotated[
        Path | None,
        Option(
            "--labels",
            metavar="FILE",
            help="A table of cuff readings, as the reference in place of an arterial line.",
        ),
    ] = None
    label_span_s: Annotated[
        float | None,
        Option(
            "--label-span-s",
            metavar="SECONDS",
            help="A reading labels the windows this long before and after it. Default 30.",
        ),
    ] = None
    sbp: Annotated[str | None, _bounds("--sbp", "systolic pressure")] = None
    dbp: Annotated[str | None, _bounds("--dbp", "diastolic pressure")] = None
    pp: Annotated[str | None, _bounds("--pp", "pulse pressure")] = None
    fs: Rate = None
    signals: SignalNames = None
    subjects_from: Annotated[
        str | None,
        Option(
            "--subjects-from",
            metavar="CSV|PATTERN",
            help="Who is who: a CSV of record and subject, or a pattern for the id in a path.",
        ),
    ] = None
    records: Annotated[
        str | None,
        Option("--records", metavar="FILE|-", help="Use only the records or subjects listed."),
    ] = None


@dataclass(frozen=True)
class FetchFlags:
    subjects: Annotated[
        int | None,
        Option(
            "--subjects",
            metavar="N",
            help="Download N subjects, always the same ones. With no --subjects, --records or "
            "--all: a starter set of 20 subjects and 1 hour each.",
        ),
    ] = None
    max_hours: Annotated[
        float | None,
        Option("--max-hours", metavar="H", help="Download only each subject's first H hours."),
    ] = None
    everything: Annotated[bool, Option("--all", help="Download every subject.")] = False
    mirror: Annotated[
        str | None,
        Option("--mirror", metavar="URL", help="The database's top folder on another server."),
    ] = None
    connections: Annotated[
        int, Option("--connections", metavar="N", help="The most connections to open at once.")
    ] = 8
    timeout: Annotated[
        float,
        Option(
            "--timeout",
            metavar="SECONDS",
            help="How long a connection may be silent. The waits between tries scale with it.",
        ),
    ] = 20.0
