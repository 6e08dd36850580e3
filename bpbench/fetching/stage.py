"""The fetch stage: choose subjects from their headers, then download what the workspace lacks."""

import math
import shutil
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, suppress
from contextvars import copy_context
from dataclasses import dataclass, replace
from pathlib import Path
from queue import Empty, Queue
from typing import Protocol, TypeVar

from bpbench.console import log, progress
from bpbench.errors import BpbenchError
from bpbench.execution.sharding import assign
from bpbench.execution.stopping import LONGEST_WAIT_S
from bpbench.execution.tasks import Shard
from bpbench.fetching.cache import Cache
from bpbench.fetching.errors import FetchError, FetchFailure
from bpbench.fetching.failover import connect
from bpbench.fetching.forecast import Forecast, Work, log_assumed_time, log_size
from bpbench.fetching.layouts.vital_index import index_vital
from bpbench.fetching.layouts.wfdb_index import index_wfdb
from bpbench.fetching.layouts.zip_index import index_zip
from bpbench.fetching.plan import Arrival, DownloadPlan, File, Index, Item
from bpbench.fetching.ranges import count_ranges
from bpbench.fetching.remote import Remote
from bpbench.fetching.report import FetchReport, format_bytes
from bpbench.fetching.request import FetchRequest
from bpbench.fetching.store import Store
from bpbench.sources.databases import WfdbServer, ZipServer, database
from bpbench.sources.excerpts import LEAST_USEFUL_S
from bpbench.sources.subjects import subject_rank
from bpbench.spelling import setting
from bpbench.storage.workspace import Workspace

T = TypeVar("T")
R = TypeVar("R")

BATCH_SUBJECTS = 200
"""Planned and then downloaded together, so that `--all` starts soon and needs little memory."""


class DownloadSink(Protocol):
    """Takes a download off the disk as it arrives."""

    folder: Path
    """Where the files go. It is empty again after each `take`."""
    group_bytes: Callable[[float], float]
    """How much it takes at a time, of a download of this size."""

    def has(self, subject: str) -> bool: ...

    def taken_items(self, subject: str) -> list[str] | None:
        """Return the keys of the items that it has, if some of the subject's files failed."""

    def take(self, arrivals: Mapping[str, Arrival]) -> None:
        """Take these subjects' files, in place of any that it took of them before."""


@dataclass(frozen=True)
class _Chosen:
    subject: str
    plan: DownloadPlan
    remote: Remote
    taken: bool = False
    """A `DownloadSink` has it already. It has a plan only if some of its files failed."""

    @property
    def files(self) -> list[File]:
        return [file for item in self.plan.items for file in item.files]

    @property
    def asked_bytes(self) -> int:
        return sum(item.asked_bytes for item in self.plan.items)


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


def _in_threads(call: Callable[[T], R], items: Iterable[T], threads: int) -> Iterator[R]:
    """Results as they come. An error or a stop does not wait for the other threads."""
    pool = ThreadPoolExecutor(threads)
    done: Queue[Future[R]] = Queue()
    try:
        # The context says how an error message spells settings.
        waiting = {pool.submit(copy_context().run, call, item) for item in items}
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
    index: Index,
    order: list[str],
    remote: Remote,
    request: FetchRequest,
    report: FetchReport,
    sink: DownloadSink | None,
) -> Iterator[list[_Chosen]]:
    """Read no more subjects' headers than are sure to be needed."""

    def plan(subject: str) -> _Chosen:
        taken = bool(sink and sink.has(subject))
        if sink and taken and sink.taken_items(subject) is None:
            return _Chosen(subject, DownloadPlan(), remote, taken=True)
        subject_remote = remote.for_subject(subject)
        chosen = _Chosen(subject, index.subjects[subject](subject_remote), subject_remote, taken)
        subject_remote.cache.save()
        return chosen

    wanted, forecast = request.subjects or len(order), remote.forecast
    while report.chosen < wanted and report.looked < len(order):
        size = min(wanted - report.chosen, BATCH_SUBJECTS, len(order) - report.looked)
        batch = list[_Chosen]()
        with (
            progress("Reading headers", size, logged=False) as advance,
            forecast.during(forecast.headers),
        ):
            while wave := order[report.looked : report.looked + size - len(batch)]:
                for chosen in _in_threads(plan, wave, remote.client.connections):
                    report.looked += 1
                    report.failures += chosen.plan.failures
                    if chosen.taken or _takes_a_place(chosen.plan, request):
                        batch.append(chosen)
                        report.chosen += 1
                        advance(1)
                    # Subjects that are passed over cost requests too.
                    needed = (wanted - report.chosen) * (report.looked + 1) / (report.chosen + 1)
                    forecast.count_subject(min(needed, len(order) - report.looked))
        yield sorted(batch, key=lambda chosen: subject_rank(chosen.subject))


def _own_share(batch: list[_Chosen], shard: Shard, number: int) -> list[_Chosen]:
    sizes = [chosen.asked_bytes for chosen in batch]
    # Turning by the batch's number keeps each batch's largest subject off the same shard.
    places = [(place + number) % shard.count for place in assign(sizes, shard.count)]
    return [chosen for chosen, place in zip(batch, places, strict=True) if place == shard.index]


def _find_jobs(batch: list[_Chosen], request: FetchRequest, forecast: Forecast) -> list[_Download]:
    """Every file that is here already is read and checked, so a rerun mends damage."""
    jobs, items = [], sum(len(chosen.plan.items) for chosen in batch)
    with (
        progress("Checking files", items, logged=False) as advance,
        forecast.during(forecast.checks),
    ):
        for chosen in batch:
            store = Store(chosen.remote, chosen.subject, request.command)
            for item in chosen.plan.items:
                missing = [(file, store.missing_bytes(file)) for file in item.files]
                # Where the server tells no size, the plan may know a likely one.
                likely = max(item.asked_bytes - sum(file.size_bytes for file in item.files), 0)
                files = {
                    file: count if file.size_bytes or store.supplied(file) else likely
                    for file, count in missing
                    if count is not None
                }
                jobs.append(_Download(chosen.subject, item, store, files))
                forecast.count(items=len(item.files))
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
    report.records[job.item.record] = report.records.get(job.item.record, 0) + job.item.seconds
    report.total_bytes += job.item.asked_bytes


def _download(jobs: list[_Download], remote: Remote, report: FetchReport) -> list[_Download]:
    """Return those that came whole."""
    total = sum(job.missing_bytes for job in jobs)
    unpacked = sum(file.size_bytes for job in jobs for file in job.files if file.unpack)
    if lack := _lack_of_room(remote.root, total + unpacked):
        raise BpbenchError(
            lack,
            f"Free some space, choose another {setting('workspace')}, "
            f"or lower {setting('subjects')} or {setting('max_hours')}.",
        )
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

    left, whole = Counter(job.subject for job in jobs), []
    # Largest first, so that the connections finish together.
    ordered = sorted(jobs, key=lambda job: -job.missing_bytes)
    with (
        progress("Downloading", total, logged=False) as advance,
        remote.forecast.during(remote.forecast.download),
    ):
        for job, failure in _in_threads(run, ordered, remote.client.connections):
            if failure:
                report.failures.append(failure)
            else:
                _count(job, report)
                whole.append(job)
            left[job.subject] -= 1
            if not left[job.subject]:
                job.store.receipts.save()
                job.store.remote.cache.save()
    return whole


def _existing_files(chosen: _Chosen) -> Iterator[File]:
    """Yield the files that a streamed download can take from the workspace."""
    for file in chosen.files:
        existing = chosen.remote.home / file.path
        if existing.is_file() and existing.stat().st_size == file.size_bytes:
            yield file


def _link_existing(chosen: _Chosen) -> None:
    """Use what the workspace holds already. Only the links to it are removed afterwards."""
    for file in _existing_files(chosen):
        link = chosen.remote.root / file.path
        with suppress(OSError):
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(chosen.remote.home / file.path)


def _to_download(batch: list[_Chosen], jobs: list[_Download] | None) -> tuple[int, int]:
    """Count the files and bytes that a batch lacks. A streamed one has no `jobs` yet."""
    if jobs is not None:
        return sum(len(job.files) for job in jobs), sum(job.missing_bytes for job in jobs)
    new = [chosen for chosen in batch if not chosen.taken]
    existing = [file.size_bytes for chosen in new for file in _existing_files(chosen)]
    files = sum(len(chosen.files) for chosen in new)
    return files - len(existing), max(sum(c.asked_bytes for c in new) - sum(existing), 0)


def _retry(chosen: _Chosen, taken: set[str], request: FetchRequest, report: FetchReport) -> bool:
    """Ask again for the items that a subject lacks, and tell whether any arrived."""
    lacking = [item for item in chosen.plan.items if item.key not in taken]
    jobs = _find_jobs(
        [replace(chosen, plan=DownloadPlan(lacking))], request, chosen.remote.forecast
    )
    return bool(jobs and _download(jobs, chosen.remote, report))


def _download_group(
    group: list[_Chosen], request: FetchRequest, report: FetchReport, sink: DownloadSink
) -> dict[str, Arrival]:
    """Download some subjects, and return those that the sink should take."""
    for chosen in group:
        _link_existing(chosen)
    taken = {chosen.subject: set(sink.taken_items(chosen.subject) or ()) for chosen in group}
    # The rest of a subject that the sink has is downloaded again only if it will gain something.
    group = [c for c in group if not c.taken or _retry(c, taken[c.subject], request, report)]
    if not group:
        return {}
    before, remote = len(report.failures), group[0].remote
    whole = _download(_find_jobs(group, request, remote.forecast), remote, report)
    arrivals = {}
    for chosen in group:
        planned = {item.record for item in chosen.plan.items}
        failed = chosen.plan.failures + [f for f in report.failures[before:] if f.record in planned]
        items = [job.item for job in whole if job.subject == chosen.subject]
        keys = {item.key for item in items}
        # With a file hidden by the network, the subject waits for the next command.
        if not any(failure.temporary for failure in failed) and keys >= taken[chosen.subject]:
            records = sorted({item.record for item in items})
            arrivals[chosen.subject] = Arrival(records, sorted(keys), failed)
    return arrivals


def _stream(
    batch: list[_Chosen],
    total: float,
    request: FetchRequest,
    report: FetchReport,
    sink: DownloadSink,
) -> None:
    report.subjects |= {chosen.subject for chosen in batch if chosen.taken}
    waiting = [chosen for chosen in batch if not chosen.taken or chosen.plan.items]
    waiting.sort(key=lambda chosen: chosen.subject, reverse=True)
    while waiting:
        group, most_bytes = [waiting.pop()], sink.group_bytes(total)
        while waiting and sum(c.asked_bytes for c in (*group, waiting[-1])) <= most_bytes:
            group.append(waiting.pop())
        arrivals = _download_group(group, request, report, sink)
        sink.take(arrivals)
        report.subjects |= arrivals.keys()


def _share(
    order: list[str], request: FetchRequest, shard: Shard | None, streams: bool
) -> tuple[list[str], Shard | None]:
    """The subjects to look at, and the shard if its share is to be balanced among them."""
    if request.subjects is not None:
        return order, shard
    if streams:
        # In order of name, so that a dataset's shards hold neighbouring records.
        index, count = (shard.index, shard.count) if shard else (0, 1)
        return sorted(order)[len(order) * index // count : len(order) * (index + 1) // count], None
    if shard and len(order) > BATCH_SUBJECTS:
        # Balancing would have every shard read every header. So many subjects even out.
        return order[shard.index :: shard.count], None
    return order, shard


def fetch(
    workspace: Workspace,
    request: FetchRequest,
    *,
    connections: int,
    timeout_s: float,
    dry_run: bool = False,
    shard: Shard | None = None,
    sink: DownloadSink | None = None,
) -> FetchReport:
    """Download what the workspace lacks of a request, checking each file as it arrives.

    With a `sink`, the files are handed to it a few subjects at a time, and are not kept.
    """
    home = workspace.raw(request.folder)
    report = FetchReport(request, home)
    if request.starter and not report.is_one_archive:
        log(
            f"Taking the starter set: {request.subjects} subjects, "
            f"up to {request.max_s / 3600:g} h each. For more, give {setting('subjects', 'N')}, "
            f"{setting('max_hours', 'H')}, {setting('records', 'FILE')} or {setting('everything')}."
        )
    forecast = Forecast(connections)
    with closing(connect(request, connections, timeout_s, forecast)) as client:
        root = sink.folder if sink else home
        remote = Remote(client, forecast, root, home, Cache(home, "headers", "@lists"), dry_run)
        with forecast.during(forecast.lists):
            index = _index(remote, request)
        remote.cache.save()
        hidden = [failure for failure in index.failures if failure.temporary]
        if hidden and (request.subjects is not None or shard):
            raise BpbenchError(
                f"cannot get the list {hidden[0].reason}.",
                "Without that list, different subjects would be chosen. Run the command again "
                "later.",
            )
        report.failures += index.failures

        ranked = sorted(index.subjects, key=subject_rank)
        order, balanced = _share(ranked, request, shard, bool(sink))
        had_work, announced, total, seen = False, False, 0.0, 0.0
        for number, batch in enumerate(_batches(index, order, remote, request, report, sink)):
            before = seen
            seen = max(report.looked / len(order), report.chosen / (request.subjects or math.inf))
            if balanced:
                in_turn = batch[balanced.index :: balanced.count]
                batch = in_turn if sink else _own_share(batch, balanced, number)
            had_work = had_work or bool(batch)
            # Of the rest of the request. What came before this batch is here already.
            share = (seen - before) / (1 - before)
            forecast.checks.left = Work(items=sum(len(chosen.files) for chosen in batch) / share)
            jobs = [] if sink else _find_jobs(batch, request, forecast)
            files, size_bytes = _to_download(batch, None if sink else jobs)
            forecast.download.left = Work(requests=files / share, size_bytes=size_bytes / share)
            if size_bytes and not (announced or dry_run):
                log_size(size_bytes / share, share, streams=bool(sink))
                announced = True
            if sink:
                total = total or sum(c.asked_bytes for c in batch if not c.taken) / share
                _stream(batch, total, request, report, sink)
            elif dry_run:
                for job in jobs:
                    _count(job, report)
                    report.new_bytes += job.missing_bytes
            else:
                _download(jobs, remote, report)
    report.requests = forecast.requests
    if dry_run and not report.is_one_archive:
        log_assumed_time(report.new_bytes, connections)
    if dry_run and (lack := _lack_of_room(root, report.new_bytes)):
        log(f"warning: {lack}")
    report.idle = not had_work and bool(shard and (report.chosen or not balanced))
    report.failures = sorted(set(report.failures))
    report.log_shortfalls()
    return report
