"""The fetch stage: choose subjects from their headers, then download what the workspace lacks."""

import shutil
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from queue import Empty, Queue
from typing import TypeVar

from bpbench.console import log, progress
from bpbench.errors import BpbenchError
from bpbench.execution.sharding import assign
from bpbench.execution.stopping import LONGEST_WAIT_S
from bpbench.execution.tasks import Shard
from bpbench.fetching.cache import Cache
from bpbench.fetching.client import Client
from bpbench.fetching.errors import FetchError, FetchFailure
from bpbench.fetching.plan import DownloadPlan, File, Index, Item
from bpbench.fetching.ranges import count_ranges
from bpbench.fetching.remote import Remote
from bpbench.fetching.request import FetchRequest
from bpbench.fetching.store import Store
from bpbench.fetching.vital_index import index_vital
from bpbench.fetching.wfdb_index import index_wfdb
from bpbench.fetching.zip_index import index_zip
from bpbench.sources.databases import WfdbServer, ZipServer, database
from bpbench.sources.excerpts import LEAST_USEFUL_S
from bpbench.sources.subjects import subject_rank
from bpbench.storage.workspace import Workspace

T = TypeVar("T")
R = TypeVar("R")

BATCH_SUBJECTS = 200
"""Planned and then downloaded together, so that `--all` starts soon and needs little memory."""


@dataclass
class FetchReport:
    """What the workspace now holds of a request; after a dry run, what it would hold."""

    subjects: set[str] = field(default_factory=set)
    records: set[str] = field(default_factory=set)
    seconds: float = 0.0
    """NaN if the database does not tell."""
    total_bytes: int = 0
    new_bytes: int = 0
    """Of signal files, downloaded by this run."""
    chosen: int = 0
    """Subjects with something to fetch, other shards' included."""
    idle: bool = False
    """This shard had nothing to fetch, but others may."""
    failures: list[FetchFailure] = field(default_factory=list)


@dataclass(frozen=True)
class _Chosen:
    subject: str
    plan: DownloadPlan
    remote: Remote


@dataclass(frozen=True)
class _Download:
    subject: str
    item: Item
    store: Store
    files: dict[File, int]
    """Those that the workspace lacks, with the bytes still to come."""

    @property
    def missing_bytes(self) -> int:
        return sum(self.files.values())


def format_bytes(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 1000:
            return f"{count:.0f} {unit}" if unit == "bytes" else f"{count:.1f} {unit}"
        count /= 1000
    return f"{count:.2f} TB"


def _in_threads(call: Callable[[T], R], items: Iterable[T], threads: int) -> Iterator[R]:
    """Results as they come. An error or a stop does not wait for the other threads."""
    pool = ThreadPoolExecutor(threads)
    done: Queue[Future[R]] = Queue()
    try:
        waiting = {pool.submit(call, item) for item in items}
        for future in waiting:
            future.add_done_callback(done.put)
        while waiting:
            with suppress(Empty):
                future = done.get(timeout=LONGEST_WAIT_S)
                waiting.remove(future)
                yield future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _index(remote: Remote, request: FetchRequest) -> Index:
    server = database(request.db).server
    if isinstance(server, WfdbServer):
        return index_wfdb(server, remote, request)
    if isinstance(server, ZipServer):
        return index_zip(server, remote, request)
    return index_vital(remote, request)


def _takes_a_place(plan: DownloadPlan, request: FetchRequest) -> bool:
    # One that the network hid keeps its place, or bad luck would change who is chosen.
    if any(failure.temporary for failure in plan.failures):
        return True
    least_s = 0 if request.subjects is None else min(LEAST_USEFUL_S, request.max_s / 2)
    return bool(plan.items) and not plan.seconds < least_s


def _batches(
    index: Index, order: list[str], remote: Remote, request: FetchRequest, report: FetchReport
) -> Iterator[list[_Chosen]]:
    """Read no more subjects' headers than are sure to be needed."""

    def plan(subject: str) -> _Chosen:
        own = remote.for_subject(subject)
        chosen = _Chosen(subject, index.subjects[subject](own), own)
        own.cache.save()
        return chosen

    left, looked = request.subjects or len(order), 0
    while left and looked < len(order):
        size, batch = min(left, BATCH_SUBJECTS, len(order) - looked), list[_Chosen]()
        with progress("Reading headers", size) as advance:
            while wave := order[looked : looked + size - len(batch)]:
                looked += len(wave)
                for chosen in _in_threads(plan, wave, remote.client.connections):
                    report.failures += chosen.plan.failures
                    if _takes_a_place(chosen.plan, request):
                        batch.append(chosen)
                        advance(1)
        left -= len(batch)
        report.chosen += len(batch)
        yield sorted(batch, key=lambda chosen: subject_rank(chosen.subject))


def _own_share(batch: list[_Chosen], shard: Shard, number: int) -> list[_Chosen]:
    sizes = [sum(item.asked_bytes for item in chosen.plan.items) for chosen in batch]
    # Turning by the batch's number keeps each batch's largest subject off the same shard.
    places = [(place + number) % shard.count for place in assign(sizes, shard.count)]
    return [chosen for chosen, place in zip(batch, places, strict=True) if place == shard.index]


def _find_jobs(batch: list[_Chosen], request: FetchRequest) -> list[_Download]:
    """Every file that is here already is read and checked, so a rerun mends damage."""
    jobs = []
    with progress("Checking files", sum(len(chosen.plan.items) for chosen in batch)) as advance:
        for chosen in batch:
            store = Store(chosen.remote, chosen.subject, request.command)
            for item in chosen.plan.items:
                missing = [(file, store.missing_bytes(file)) for file in item.files]
                files = {file: count for file, count in missing if count is not None}
                jobs.append(_Download(chosen.subject, item, store, files))
                advance(1)
    return jobs


def _lack_of_room(root: Path, needed_bytes: int) -> str | None:
    free = shutil.disk_usage(next(p for p in (root, *root.parents) if p.exists())).free
    if needed_bytes <= free:
        return None
    return (
        f"the disk is too full: {format_bytes(needed_bytes)} are needed in {root}, "
        f"and {format_bytes(free)} of space are free."
    )


def _count(job: _Download, report: FetchReport) -> None:
    report.subjects.add(job.subject)
    report.records.add(job.item.record)
    report.seconds += job.item.seconds
    report.total_bytes += job.item.asked_bytes


def _download(jobs: list[_Download], remote: Remote, report: FetchReport) -> None:
    total = sum(job.missing_bytes for job in jobs)
    unpacked = sum(file.size_bytes for job in jobs for file in job.files if file.unpack)
    if lack := _lack_of_room(remote.root, total + unpacked):
        raise BpbenchError(
            lack, "Free some space, choose another --workspace, or lower --subjects or --max-hours."
        )
    if total:
        count = sum(len(job.files) for job in jobs)
        log(f"Downloading {format_bytes(total)} in {count:,} file{'s' * (count != 1)}.")
    lock = threading.Lock()

    def received(count: int) -> None:
        with lock:
            report.new_bytes += count
            advance(count)

    def run(job: _Download) -> tuple[_Download, FetchFailure | None]:
        try:
            for file, missing_bytes in job.files.items():
                ranges = count_ranges(missing_bytes, total, remote.client.connections)
                job.store.download(file, ranges, received)
            for path, text in job.item.texts.items():
                job.store.write_text(path, text() if callable(text) else text)
        except FetchError as error:
            # The fault may be the header's.
            job.store.remote.forget(*list(job.item.texts)[-1:], *(f.path for f in job.files))
            return job, error.failure(job.item.record)
        return job, None

    left = Counter(job.subject for job in jobs)
    # Largest first, so that the connections finish together.
    ordered = sorted(jobs, key=lambda job: -job.missing_bytes)
    with progress("Downloading", total) as advance:
        for job, failure in _in_threads(run, ordered, remote.client.connections):
            if failure:
                report.failures.append(failure)
            else:
                _count(job, report)
            left[job.subject] -= 1
            if not left[job.subject]:
                job.store.receipts.save()
                job.store.remote.cache.save()


def fetch(
    workspace: Workspace,
    request: FetchRequest,
    *,
    connections: int,
    timeout_s: float,
    dry_run: bool = False,
    shard: Shard | None = None,
) -> FetchReport:
    root, report = workspace.raw(request.folder), FetchReport()
    with closing(Client(request.url, connections, timeout_s)) as client:
        remote = Remote(client, root, Cache(root, "headers", "@lists", read_only=dry_run), dry_run)
        index = _index(remote, request)
        remote.cache.save()
        hidden = [failure for failure in index.failures if failure.temporary]
        if hidden and (request.subjects is not None or shard):
            raise BpbenchError(
                f"cannot get the list {hidden[0].reason}.",
                "Without it other subjects would be chosen. Run the command again later.",
            )
        report.failures += index.failures

        order, had_work = sorted(index.subjects, key=subject_rank), False
        if shard and request.subjects is None and len(order) > BATCH_SUBJECTS:
            # Balancing would have every shard read every header. So many subjects even out.
            order, shard = order[shard.index :: shard.count], None
            report.idle = True
        for number, batch in enumerate(_batches(index, order, remote, request, report)):
            jobs = _find_jobs(_own_share(batch, shard, number) if shard else batch, request)
            had_work = had_work or bool(jobs)
            if not dry_run:
                _download(jobs, remote, report)
                continue
            for job in jobs:
                _count(job, report)
                report.new_bytes += job.missing_bytes
    if dry_run and (lack := _lack_of_room(root, report.new_bytes)):
        log(f"warning: {lack}")
    report.idle = not had_work and (report.idle or bool(shard and report.chosen))
    report.failures = sorted(set(report.failures))
    return report
