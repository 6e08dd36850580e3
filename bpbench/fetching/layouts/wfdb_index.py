"""Walks a WFDB database's RECORDS lists, no deeper than it takes to tell the subjects apart."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial

from bpbench.fetching.errors import FetchError, FetchFailure, NotFoundError
from bpbench.fetching.layouts.wfdb_excerpts import plan_excerpts
from bpbench.fetching.layouts.wfdb_plan import plan_records
from bpbench.fetching.plan import DownloadPlan, Index
from bpbench.fetching.remote import UNSAFE, Remote, is_safe, parse_records
from bpbench.fetching.request import FetchRequest
from bpbench.sources.databases import WfdbServer

_MAX_DEPTH = 6
_NUMERICS = re.compile(r".*\dn|(.*/)?numerics/.*")
_EXTENSION = re.compile(r"\.(hea|dat|mat)$")


@dataclass
class _Subject:
    entries: list[str] = field(default_factory=list)
    """Records and folders."""
    only: list[str] = field(default_factory=list)
    """If given, the names of the records wanted."""


def _below(folder: str, names: Iterable[str], failures: list[FetchFailure]) -> list[str]:
    paths = []
    for name in names:
        if not is_safe(name):
            failures.append(FetchFailure(name[:200], f"listed in {folder}RECORDS, but {UNSAFE}"))
        else:
            # Some lists give paths from the top folder.
            path = name if name.startswith(folder) and name != folder else folder + name
            paths.append(_EXTENSION.sub("", path))
    return paths


def _expand(
    remote: Remote,
    server: WfdbServer,
    entries: Iterable[str],
    failures: list[FetchFailure],
    is_enough: Callable[[str], object] = lambda folder: False,
) -> list[str]:
    """Replace each folder by what it lists, until it `is_enough`."""
    paths = []
    for entry in entries:
        if not entry.endswith("/") or is_enough(entry):
            paths.append(entry)
            continue
        if entry.count("/") > _MAX_DEPTH:
            failures.append(
                FetchFailure(entry, f"its lists go more than {_MAX_DEPTH} folders deep")
            )
            continue
        try:
            names = remote.listing(f"{entry}RECORDS", parse_records)
        except FetchError as error:
            if isinstance(error, NotFoundError) and (master := _master_of(entry, server)):
                paths.append(master)
            else:
                failures.append(error.failure(entry.rstrip("/")))
            continue
        if not names:
            failures.append(FetchFailure(entry.rstrip("/"), f"{entry}RECORDS lists nothing"))
            remote.forget(f"{entry}RECORDS")
        paths += _expand(remote, server, _below(entry, names, failures), failures, is_enough)
    return list(dict.fromkeys(paths))


def _master_of(folder: str, server: WfdbServer) -> str | None:
    name = folder.rstrip("/").rpartition("/")[2]
    return folder + name if server.master_named_as_folder and server.subject_of(name) else None


def _is_named(path: str, name: str) -> bool:
    return f"/{name}/" in f"/{path}/"


def _records(paths: list[str], server: WfdbServer, failures: list[FetchFailure]) -> list[str]:
    """Leave out numerics, and the segments that lists name beside their masters."""
    folders: dict[str, list[str]] = {}
    for path in paths:
        folders.setdefault(path[: path.rfind("/") + 1], []).append(path)
    records = []
    for folder, listed in folders.items():
        waves = [path for path in listed if not _NUMERICS.fullmatch(path)]
        masters = [path for path in waves if not re.fullmatch(server.segment, path)]
        if not waves:
            failures.append(
                FetchFailure(folder.rstrip("/") or listed[0], "numerics only, no waveforms")
            )
        elif not masters and (master := _master_of(folder, server)):
            masters = [master]
        records += masters or waves
    return sorted(records)


def _plan_subject(
    server: WfdbServer, request: FetchRequest, subject: _Subject, remote: Remote
) -> DownloadPlan:
    failures: list[FetchFailure] = []
    paths = _expand(remote, server, subject.entries, failures)
    if subject.only:
        unlisted = [name for name in subject.only if not any(_is_named(p, name) for p in paths)]
        paths = [path for path in paths if any(_is_named(path, name) for name in subject.only)]
        failures += [FetchFailure(name, "the server lists no such record") for name in unlisted]
    # To a suite that chooses its subjects, one with no waveform is just not eligible.
    is_choosing = request.suite and request.names is None
    records = _records(paths, server, [] if is_choosing else failures)
    if request.excerpts is None:
        plan = plan_records(remote, request, records)
    elif any(failure.temporary for failure in failures):
        plan = DownloadPlan()
    else:
        plan = plan_excerpts(remote, request.excerpts, records, request.options)
    plan.failures += failures
    return plan


def _named(
    names: Iterable[str],
    listed: dict[str, _Subject],
    server: WfdbServer,
    failures: list[FetchFailure],
) -> dict[str, _Subject]:
    """Find the records, folders and subjects that a user names."""
    by_folder: dict[str, list[str]] = {}
    for key, subject in listed.items():
        aliases = {key, key.rpartition("-")[2].lstrip("p0")}
        for entry in subject.entries:
            aliases.update(entry[: slash.start()] for slash in re.finditer("/|$", entry))
        # A record is only a part of its subject.
        for alias in aliases - {entry for entry in subject.entries if not entry.endswith("/")}:
            by_folder.setdefault(alias, []).append(key)

    tops = {entry.partition("/")[0] for subject in listed.values() for entry in subject.entries}
    whole: dict[str, _Subject] = {}
    parts: dict[str, _Subject] = {}
    for given in names:
        name = _EXTENSION.sub("", given.replace("\\", "/").removeprefix("./").rstrip("/"))
        # The database's own path or address may stand before one of its top folders.
        steps = name.split("/")
        if ".." not in steps:
            name = "/".join(steps[next((i for i, step in enumerate(steps) if step in tops), 0) :])
        owner = server.subject_of(name)
        if keys := by_folder.get(name) or by_folder.get(name.lstrip("0")):
            whole.update({key: listed[key] for key in keys})
        elif not is_safe(name):
            failures.append(FetchFailure(given[:200], UNSAFE))
        elif owner in listed:
            parts.setdefault(owner, _Subject(listed[owner].entries)).only.append(name)
        else:
            failures.append(FetchFailure(given, "the server lists no such record or subject"))
    return parts | whole


def index_wfdb(server: WfdbServer, remote: Remote, request: FetchRequest) -> Index:
    index = Index()
    top_list, names = remote.top_listing(server.lists, parse_records)
    folder = top_list[: top_list.rfind("/") + 1]
    remote.load_checksums("SHA256SUMS.txt", f"{folder}SHA256SUMS")
    entries = [
        e for e in _below(folder, names, index.failures) if not e.startswith(server.elsewhere)
    ]

    subjects: dict[str, _Subject] = {}
    for entry in _expand(remote, server, entries, index.failures, server.subject_of):
        key = server.subject_of(entry) or re.sub(r"_(\d{4,}|layout)$|(?<=\d)n$", "", entry)
        subjects.setdefault(key, _Subject()).entries.append(entry)
    if request.names is not None:
        subjects = _named(request.names, subjects, server, index.failures)
    for key, subject in subjects.items():
        index.subjects[key] = partial(_plan_subject, server, request, subject)
    return index
