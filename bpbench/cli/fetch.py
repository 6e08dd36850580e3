"""`bpbench fetch`."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from bpbench.cli.options import Common, SuiteName, refuse_beside_suite, suite_named
from bpbench.cli.output import print_json, print_text
from bpbench.console import log
from bpbench.errors import BpbenchError, UsageError, counted
from bpbench.execution.tasks import Execution, Shard
from bpbench.storage.workspace import Workspace

if TYPE_CHECKING:
    from bpbench.curation.stage import CurationRequest
    from bpbench.fetching.request import FetchRequest
    from bpbench.fetching.stage import DownloadSink, FetchReport
    from bpbench.storage.datasets import Dataset
    from bpbench.suites.suite import Suite

_FAILURES_SHOWN = 20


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
    timeout_s: Annotated[
        float,
        Option(
            "--timeout",
            metavar="SECONDS",
            help="How long a connection may be silent. The waits between tries scale with it.",
        ),
    ] = 20.0

    def request(self, db: str, records: Sequence[str] | None) -> "FetchRequest":
        from bpbench.fetching.request import make_request

        return make_request(
            db,
            subjects=self.subjects,
            max_hours=self.max_hours,
            names=records,
            everything=self.everything,
            mirror=self.mirror,
        )

    def of_suite(self, suite: "Suite") -> "FetchRequest":
        amounts = {"--subjects": self.subjects, "--max-hours": self.max_hours}
        refuse_beside_suite(amounts | {"--all": self.everything or None})
        return suite.fetch_request(self.mirror)


def _comes_whole(db: str) -> bool:
    from bpbench.sources.databases import ZipServer, database

    return isinstance(database(db).server, ZipServer)


def _fetch(
    workspace: Workspace,
    request: "FetchRequest",
    flags: FetchFlags,
    suite: "Suite | None",
    dry_run: bool = False,
    shard: Shard | None = None,
    sink: "DownloadSink | None" = None,
) -> "FetchReport":
    from bpbench.fetching.receipts import note_fetched
    from bpbench.fetching.stage import fetch

    wanted = None if _comes_whole(request.db) else request.subjects
    if request.starter and wanted:
        log(
            f"Taking the starter set: {wanted} subjects, up to {request.max_s / 3600:g} h each. "
            "For more, give --subjects N, --max-hours H, --records FILE or --all."
        )
    report = fetch(
        workspace,
        request,
        connections=flags.connections,
        timeout_s=flags.timeout_s,
        dry_run=dry_run,
        shard=shard,
        sink=sink,
    )
    for failure in report.failures[:_FAILURES_SHOWN]:
        named = failure.reason.startswith(failure.record.rpartition("/")[0] or failure.record)
        log(f"failed: {failure.reason}" if named else f"failed: {failure.record}: {failure.reason}")
    if len(report.failures) > _FAILURES_SHOWN:
        more = len(report.failures) - _FAILURES_SHOWN
        log(f"... and {more:,} more; `fetch --json` names them all.")
    if wanted and 0 < report.chosen < wanted:
        found = f"{counted(report.chosen, 'subject')} with ECG, PPG and ABP"
        log(f"Only {found} could be read." if report.failures else f"The server has only {found}.")
    if suite and report.records and not (dry_run or shard or sink or _try_again(report)):
        note_fetched(workspace.raw(request.folder), suite.info.definition)
    return report


def _try_again(report: "FetchReport") -> BpbenchError | None:
    if not (temporary := sum(failure.temporary for failure in report.failures)):
        return None
    return BpbenchError(
        f"{counted(temporary, 'file')} could not be had from the server just now.",
        "The rest is kept. Run the same command again to fetch only what is missing.",
    )


def _summary(report: "FetchReport", db: str, folder: Path, dry_run: bool) -> str:
    from bpbench.fetching.stage import format_bytes

    held = f"{counted(len(report.records), 'record')} of {counted(len(report.subjects), 'subject')}"
    if math.isfinite(report.seconds):
        held += f", {report.seconds / 3600:,.2f} hours"
    elif _comes_whole(db):
        held = "The whole set"
    new = f"{format_bytes(report.new_bytes)} {'to download' if dry_run else 'downloaded'}"
    failed = f"; {len(report.failures):,} failed" if report.failures else ""
    return f"{held}, {format_bytes(report.total_bytes)}, in {folder} ({new}{failed})."


def _nothing_usable(report: "FetchReport") -> BpbenchError:
    if report.failures:
        return BpbenchError("nothing usable was fetched.", "The failures above say why.")
    return BpbenchError(
        "nothing usable was fetched: no listed record has ECG, PPG and ABP together.",
        "Check --db and --mirror.",
    )


def fetch_database(
    workspace: Workspace, request: "FetchRequest", flags: FetchFlags, suite: "Suite | None"
) -> None:
    """Fetch for a command that goes on with what came; for a suite, only once all of it has."""
    report = _fetch(workspace, request, flags, suite)
    if suite and (error := _try_again(report)):
        raise error
    if not report.records:
        raise _nothing_usable(report)
    log(_summary(report, request.db, workspace.raw(request.folder), dry_run=False))


def fetch_and_discard(
    workspace: Workspace,
    asked: "FetchRequest",
    flags: FetchFlags,
    request: "CurationRequest",
    execution: Execution,
) -> "Dataset | None":
    """None for a shard. Files that the network hid leave any earlier dataset as it is."""
    from bpbench.curation.streaming import StreamingCuration
    from bpbench.storage.datasets import dataset_names

    if execution.slurm:
        raise UsageError(
            "--discard-raw curates where it downloads, so it submits no SLURM jobs.",
            "Leave out --executor. In a job array of your own, give --shard auto/N.",
        )
    stream = StreamingCuration(workspace, request, asked, execution.jobs)
    report = _fetch(workspace, asked, flags, None, shard=execution.shard, sink=stream)
    stream.discard()
    error = _try_again(report)
    if error and (execution.shard or request.suite or request.name in dataset_names(workspace)):
        raise error
    if execution.shard:
        return None
    if not any(map(stream.has, report.subjects)):
        raise error or _nothing_usable(report)
    dataset = stream.gather(report.subjects, workspace.raw(asked.folder))
    if error:
        raise BpbenchError(f"{error.cause} Dataset {dataset.name} lacks their subjects.", error.fix)
    return dataset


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
        }
        lines = [f"  {label:<13}{fact}" for label, fact in facts.items() if fact != "-"]
        blocks.append("\n".join([f"{entry.name}: {entry.title}", *lines]))
    print_text("\n\n".join(blocks))


def command(
    common: Common,
    flags: FetchFlags,
    db: Annotated[
        str | None, Option("--db", metavar="NAME", help="The database; --list describes them.")
    ] = None,
    records: Annotated[
        Path | None,
        Option(
            "--records",
            metavar="FILE|-",
            help="Download the records, folders or subjects in this list, one a line.",
        ),
    ] = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Read headers, say how many bytes are needed, and stop.")
    ] = False,
    list_databases: Annotated[
        bool, Option("--list", help="Show each database's size, licence and citation.")
    ] = False,
    shard: Annotated[
        str | None,
        Option(
            "--shard",
            metavar="i/N|auto",
            help="Download share i of N, counting from 0; auto reads a job array's variables.",
        ),
    ] = None,
    suite_name: SuiteName = None,
) -> None:
    """Download the parts of a database that hold ECG, PPG and arterial pressure together."""
    if list_databases:
        _print_databases(common.json)
        return
    from bpbench.execution.sharding import parse_shard

    share = None if shard is None else parse_shard(shard)
    if suite := suite_named(suite_name):
        refuse_beside_suite({"--db": db, "--records": records})
        request = flags.of_suite(suite)
    elif db is None:
        raise UsageError(
            "fetch needs --db NAME or --suite NAME.",
            "`bpbench fetch --list` describes the databases.",
        )
    else:
        from bpbench.text.lists import read_list

        request = flags.request(db, None if records is None else read_list(records))
    report = _fetch(common.workspace, request, flags, suite, dry_run, share)
    folder = common.workspace.raw(request.folder)
    if common.json:
        print_json(
            {
                "db": request.db,
                "folder": folder,
                "dry_run": dry_run,
                "subjects": len(report.subjects),
                "records": len(report.records),
                "hours": round(report.seconds / 3600, 6),
                "bytes": report.new_bytes,
                "total_bytes": report.total_bytes,
                "record_names": sorted(report.records),
                "failed": [asdict(failure) for failure in report.failures],
            }
        )
    else:
        print_text(_summary(report, request.db, folder, dry_run))

    if error := _try_again(report):
        raise error
    if not (report.records or report.idle):
        raise _nothing_usable(report)
