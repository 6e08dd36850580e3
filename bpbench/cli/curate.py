"""`bpbench curate`."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from bpbench.cli.execution_options import ExecutionFlags
from bpbench.cli.fetch import FetchFlags, fetch_and_discard, fetch_database
from bpbench.cli.options import Common, SuiteName, refuse_beside_suite, suite_named
from bpbench.cli.output import print_json, print_text
from bpbench.console import log
from bpbench.errors import UsageError
from bpbench.execution.tasks import Execution
from bpbench.sources.limits import given_rate
from bpbench.storage.workspace import Workspace

if TYPE_CHECKING:
    from bpbench.curation.stage import CurationRequest
    from bpbench.fetching.request import FetchRequest
    from bpbench.storage.datasets import Dataset
    from bpbench.suites.suite import Suite

Rate = Annotated[
    float | None,
    Option("--fs", metavar="HZ", help="The sampling rate, for files that do not give one."),
]
SignalNames = Annotated[
    str | None,
    Option("--signals", metavar="ecg=A,ppg=B,abp=C", help="Name channels that are not recognised."),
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
    sbp: Annotated[str | None, _bounds("--sbp", "systolic pressure")] = None
    dbp: Annotated[str | None, _bounds("--dbp", "diastolic pressure")] = None
    pp: Annotated[str | None, _bounds("--pp", "pulse pressure")] = None
    fs_hz: Rate = None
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


def _default_db(workspace: Workspace, flags: SourceFlags) -> str:
    from bpbench.sources.databases import DATABASES

    fetched = sorted(name for name in DATABASES if any(workspace.raw(name).glob("[!.]*")))
    if flags.source is None and len(fetched) != 1:
        have = f" The workspace holds: {', '.join(fetched)}." if fetched else ""
        raise UsageError(
            f"no database was named.{have}", "Give --db NAME, or --from DIR for your own files."
        )
    return fetched[0] if flags.source is None else "local"


def request_from_flags(
    workspace: Workspace, flags: SourceFlags, suite: "Suite | None" = None
) -> "CurationRequest":
    from bpbench.curation.recipe import load_recipe, with_bounds
    from bpbench.curation.stage import CurationRequest, SourceSettings, dataset_name
    from bpbench.sources.channels import parse_signals
    from bpbench.sources.databases import database
    from bpbench.text.lists import read_list

    if suite:
        given = {name.removesuffix("_hz").replace("_", "-"): v for name, v in vars(flags).items()}
        refuse_beside_suite({f"--{name}": v for name, v in given.items() if name != "source"})
        return suite.curation_request(workspace, flags.source)
    db = database(flags.db or _default_db(workspace, flags)).name
    recipe = load_recipe(flags.recipe or "standard")
    name = dataset_name(workspace, flags.name, db, recipe)
    recipe = with_bounds(recipe, {"sbp": flags.sbp, "dbp": flags.dbp, "pp": flags.pp})
    only = None if flags.records is None else read_list(flags.records)
    reading = SourceSettings(
        given_rate(flags.fs_hz), parse_signals(flags.signals), flags.subjects_from, only
    )
    return CurationRequest(name, db, flags.source, recipe, reading)


def what_to_fetch(
    source: SourceFlags, flags: FetchFlags, request: "CurationRequest", suite: "Suite | None"
) -> "FetchRequest | None":
    if source.source is None:
        return (
            flags.of_suite(suite) if suite else flags.request(request.db, request.reading.records)
        )
    if flags != FetchFlags():
        raise UsageError(
            "--from reads files that are here already, so nothing is fetched.",
            "Leave out the flags of `fetch`. --records chooses among the files.",
        )
    return None


def print_partial(common: Common, what: dict[str, Any], execution: Execution) -> None:
    """End a command whose other shards or detached jobs are still to come."""
    shard = execution.shard and f"{execution.shard.index}/{execution.shard.count}"
    if common.json:
        print_json({**what, "complete": False, "shard": shard})
    elif shard:
        print_text(f"Shard {shard} is done. When all are, run this without --shard to gather.")
    else:
        print_text("Submitted. When `bpbench status` shows all done, run this again to gather.")


def command(
    common: Common,
    flags: SourceFlags,
    where: ExecutionFlags,
    fetch_flags: FetchFlags,
    suite_name: SuiteName = None,
    fetch: Annotated[bool, Option("--fetch", help="Download first, with `fetch`'s flags.")] = False,
    discard_raw: Annotated[
        bool,
        Option("--discard-raw", help="With --fetch: curate as the files come, and keep none."),
    ] = False,
) -> None:
    """Find the usable 5 s windows of a database, label them, and store them as a dataset."""
    from bpbench.curation.drop_report import GUESS_WARNING, drop_report_content, format_drop_report
    from bpbench.curation.stage import NothingKeptError, curate

    def show(dataset: "Dataset") -> None:
        if common.json:
            print_json(drop_report_content(dataset))
            if dataset.subjects_guessed:
                log(GUESS_WARNING)
        else:
            print_text(format_drop_report(dataset))

    execution, workspace, suite = where.resolve(), common.workspace, suite_named(suite_name)
    if not fetch and (discard_raw or fetch_flags != FetchFlags()):
        raise UsageError(
            "--discard-raw and the flags of `fetch` are for a download, and none was asked for.",
            "Add --fetch. Files that are here already are never discarded.",
        )
    if fetch and flags.source:
        raise UsageError("--fetch downloads, and --from reads what is here.", "Give one of them.")
    if fetch and execution.shard and not discard_raw:
        raise UsageError(
            "a shard cannot curate before the whole download is here.",
            "Add --discard-raw, or give --shard to `fetch` and then to `curate`.",
        )
    request = request_from_flags(workspace, flags, suite)
    asked = what_to_fetch(flags, fetch_flags, request, suite) if fetch else None
    if asked and not discard_raw:
        fetch_database(workspace, asked, fetch_flags, suite)
    elif suite and not (asked or flags.source):
        suite.check_fetched(workspace)
    try:
        if asked and discard_raw:
            dataset = fetch_and_discard(workspace, asked, fetch_flags, request, execution)
        else:
            dataset = curate(workspace, request, execution)
    except NothingKeptError as error:
        show(error.dataset)
        raise
    if dataset:
        show(dataset)
    else:
        print_partial(common, {"dataset": request.name}, execution)
