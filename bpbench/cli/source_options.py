"""Flags that say which records to download, and how to read and curate them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

Rate = Annotated[
    float | None,
    Option(
        "--fs",
        metavar="HZ",
        help="Use this sampling rate, in Hz, for files that do not state their own.",
    ),
]
SignalNames = Annotated[
    str | None,
    Option(
        "--signals",
        metavar="ecg=A,ppg=B,abp=C",
        help="Say which channel is the ECG, the PPG or the arterial pressure (ABP), as in "
        "ecg=II,ppg=PLETH. Default: recognise the channels by their names.",
    ),
]
Inputs = Annotated[
    str | None,
    Option(
        "--inputs",
        metavar="ecg,ppg|ppg",
        help="Choose the models' input signals: the ECG and the PPG, or the PPG alone. Default: "
        "both, or the PPG alone if no record has an ECG.",
    ),
]


def _bounds(name: str, what: str) -> Any:
    return Option(
        name,
        metavar="LO:HI",
        help=f"Keep only the windows whose {what} is between LO and HI mmHg. Default: the "
        "recipe's bounds.",
    )


@dataclass(frozen=True)
class SourceFlags:
    db: Annotated[
        str | None,
        Option(
            "--db",
            metavar="NAME",
            help="Read the records as this database. `bpbench fetch --list` lists the databases. "
            "Default: local (your own files) if --from is given, and otherwise the database "
            "that was downloaded.",
        ),
    ] = None
    source: Annotated[
        Path | None,
        Option(
            "--from",
            metavar="PATH",
            help="Read the records from this folder, ZIP archive or single file. Default: the "
            "files that `fetch` downloaded.",
        ),
    ] = None
    recipe: Annotated[
        str | None,
        Option(
            "--recipe",
            metavar="NAME|FILE",
            help="Use this recipe: the rules that decide which windows are kept. Give standard, "
            "minimal, a paper's recipe (kamanditya2024, baker2021, jeong2021 or seo2022) or "
            "your own YAML file. Default: standard, except that `reproduce` uses the paper's "
            "recipe.",
        ),
    ] = None
    name: Annotated[
        str | None,
        Option(
            "--name",
            metavar="NAME",
            help="Store the dataset under this name. Default: the database's name, followed by "
            "the recipe's name if the recipe is not standard.",
        ),
    ] = None
    inputs: Inputs = None
    labels: Annotated[
        Path | None,
        Option(
            "--labels",
            metavar="FILE",
            help="Take the true pressures from this table of cuff readings. Default: take them "
            "from the arterial pressure signal.",
        ),
    ] = None
    label_span_s: Annotated[
        float | None,
        Option(
            "--label-span-s",
            metavar="SECONDS",
            help="Use each cuff reading as the label of the windows up to this many seconds "
            "before and after it. Default: 30.",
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
            help="Say which subject each record belongs to. Give a CSV file with the columns "
            "record,subject, or a pattern that finds the subject's id in a record's path, "
            "such as '{subject}_*'. Default: the database's patient ids, or a guess if it "
            "has none.",
        ),
    ] = None
    records: Annotated[
        str | None,
        Option(
            "--records",
            metavar="FILE|-",
            help="Use only the records or subjects listed in this file, one on each line. Give - "
            "to read the list from standard input. Default: all the records.",
        ),
    ] = None


@dataclass(frozen=True)
class FetchFlags:
    subjects: Annotated[
        int | None,
        Option(
            "--subjects",
            metavar="N",
            help="Download N subjects. The same N always gives the same subjects. If you give "
            "none of --subjects, --records and --all, bpbench downloads a starter set of 20 "
            "subjects, with up to 1 hour of each.",
        ),
    ] = None
    max_hours: Annotated[
        float | None,
        Option(
            "--max-hours",
            metavar="H",
            help="Download only the first H hours of usable signals for each subject. Default: no "
            "limit, except in the starter set.",
        ),
    ] = None
    everything: Annotated[bool, Option("--all", help="Download every subject in the database.")] = (
        False
    )
    mirror: Annotated[
        str | None,
        Option(
            "--mirror",
            metavar="URL",
            help="Download from this server instead of the usual one. Give the address of the "
            "database's top folder.",
        ),
    ] = None
    connections: Annotated[
        int,
        Option(
            "--connections",
            metavar="N",
            help="Open at most this many connections to the server at once.",
        ),
    ] = 8
    timeout: Annotated[
        float,
        Option(
            "--timeout",
            metavar="SECONDS",
            help="Retry a request if the server sends nothing for this many seconds. A longer "
            "timeout also lengthens the waits between retries.",
        ),
    ] = 20.0
