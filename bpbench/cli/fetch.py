"""`bpbench fetch`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Option

from bpbench.cli.options import Common, SuiteName, given
from bpbench.cli.output import print_json, print_text
from bpbench.cli.source_options import FetchFlags, Inputs
from bpbench.errors import UsageError


def _print_databases(as_json: bool) -> None:
    from bpbench.sources.databases import DATABASES

    if as_json:
        print_json([entry.content() for entry in DATABASES.values()])
        return
    blocks = []
    for entry in DATABASES.values():
        facts = {
            "size": entry.size,
            "licence": entry.licence,
            "patient ids": "yes" if entry.has_patient_ids else "no",
            "cite": entry.citation,
            "from": entry.url or entry.how_to_get,
            "tried first": entry.copy_url or "-",
        }
        lines = [f"  {label:<13}{fact}" for label, fact in facts.items() if fact != "-"]
        blocks.append("\n".join([f"{entry.name}: {entry.title}", *lines]))
    print_text("\n\n".join(blocks))


def command(
    common: Common,
    flags: FetchFlags,
    db: Annotated[
        str | None,
        Option(
            "--db",
            metavar="NAME",
            help="Download this database. --list describes the databases. You must give --db or "
            "--suite.",
        ),
    ] = None,
    records: Annotated[
        Path | None,
        Option(
            "--records",
            metavar="FILE|-",
            help="Download only the records, folders or subjects listed in this file, one on each "
            "line. Give - to read the list from standard input.",
        ),
    ] = None,
    dry_run: Annotated[
        bool,
        Option(
            "--dry-run",
            help="Report the size of the download, and then stop. Only the server's lists and the "
            "records' headers are downloaded.",
        ),
    ] = False,
    list_databases: Annotated[
        bool,
        Option(
            "--list",
            help="List the databases with their sizes, licences and citations, and download "
            "nothing.",
        ),
    ] = False,
    shard: Annotated[
        str | None,
        Option(
            "--shard",
            metavar="i/N|auto",
            help="Divide the download into N parts (shards) and download only part i, counting "
            "from 0. With auto, i and N are read from the environment variables of a "
            "cluster's job array. Default: download all the parts.",
        ),
    ] = None,
    inputs: Inputs = None,
    suite: SuiteName = None,
) -> None:
    """Download the parts of a database that have both the input signals and arterial pressure."""
    if list_databases:
        _print_databases(common.json)
        return
    from bpbench.execution.sharding import parse_shard
    from bpbench.experiment import runner
    from bpbench.experiment.build import build_experiment

    if not db and suite is None:
        raise UsageError(
            "fetch needs --db NAME or --suite NAME.",
            "`bpbench fetch --list` describes the databases.",
        )
    share = None if shard is None else parse_shard(shard)
    experiment = build_experiment(given(flags, db=db, records=records, inputs=inputs, suite=suite))
    report = runner.fetch(common.workspace, experiment, dry_run, share)
    if common.json:
        print_json(
            {
                "db": report.request.db,
                "folder": report.folder,
                "dry_run": dry_run,
                "subjects": len(report.subjects),
                "records": len(report.records),
                "hours": round(report.hours, 6),
                "bytes": report.new_bytes,
                "total_bytes": report.total_bytes,
                "requests": report.requests,
                "record_names": sorted(report.records),
                "failed": [asdict(failure) for failure in report.failures],
            }
        )
    else:
        print_text(report.summary(dry_run))

    if error := report.temporary_error():
        raise error
    if not (report.records or report.idle):
        raise report.nothing_usable_error()
