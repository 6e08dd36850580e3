"""Curates a download as it arrives, a few subjects at a time, and keeps none of its raw files.

The files go to a folder of this process alone, so nothing else is ever deleted. Each group of
subjects leaves a note of its records and receipts, by which a later command passes over them.
"""

import secrets
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Final

from bpbench.curation.batch import CURATION_VERSION, batch_bytes, plan_batches
from bpbench.curation.receipts import Receipt, read_receipt
from bpbench.curation.stage import CurationRequest, empty_batch, finish, run_batches
from bpbench.errors import BpbenchError, UsageError
from bpbench.execution.run import raise_failures
from bpbench.execution.tasks import Execution
from bpbench.fetching.errors import FetchFailure
from bpbench.fetching.request import FetchRequest
from bpbench.sources.cohort import subjects_short, take_cohort
from bpbench.sources.databases import ZipServer, database
from bpbench.sources.listing import list_records, with_given_subjects
from bpbench.sources.recording import Listing, RecordRef, Skipped
from bpbench.storage.atomic import has_ended, remove_path, temporary_path, temporary_writer
from bpbench.storage.checksummed import DamagedFileError, read_json, write_json
from bpbench.storage.datasets import Dataset
from bpbench.storage.fingerprint import fingerprint
from bpbench.storage.workspace import Workspace

_NOTED: Final = ("record", "subject", "subject_guessed", "numbered", "age_years", "sex", "bmi")
"""What gathering needs to know of a record."""


def _private_folder(parent: Path) -> Path:
    """Return a folder for this process. It takes over any files of a killed command."""
    folder = temporary_path(parent / "files")
    this_writer = temporary_writer(folder)
    for other in sorted(parent.glob(".*")):
        if (writer := temporary_writer(other)) and (writer == this_writer or has_ended(*writer)):
            with suppress(OSError):
                return other.rename(folder)
    return folder


class StreamingCuration:
    """Implements `fetching.stage.DownloadSink`."""

    def __init__(
        self, workspace: Workspace, request: CurationRequest, asked: FetchRequest, jobs: int
    ) -> None:
        if request.cohort.sides:
            raise UsageError(
                "--discard-raw cannot serve a suite that lists its sides.",
                "Leave it out, and run `bpbench clean --raw` afterwards.",
            )
        if request.reading.labels:
            raise UsageError(
                "--discard-raw cannot match readings to files that come a few at a time.",
                "Leave it out, and run `bpbench clean --raw` afterwards.",
            )
        self._workspace, self._request, self._jobs = workspace, request, jobs
        self._template = empty_batch(workspace, request)
        # The number of subjects is left out, so that a larger request builds on a smaller one.
        taken = [asked.folder, str(asked.max_s), asked.names, bool(asked.subjects or asked.suite)]
        key = fingerprint(CURATION_VERSION, self._template.key, taken, str(request.cohort.excerpts))
        self._notes = workspace.datasets / "streams" / key
        self._groups = list(filter(None, map(self._read, sorted(self._notes.glob("[!.]*.json")))))
        self._done = {subject for group in self._groups for subject in group["subjects"]}
        self.folder = _private_folder(workspace.raw(".streaming") / key)
        self.group_bytes: Callable[[float], float] = batch_bytes

    def _read(self, path: Path) -> dict[str, Any] | None:
        """None if it, or a shard that it names, is lost. Its subjects are then fetched again."""
        with suppress(FileNotFoundError, DamagedFileError):
            group = read_json(path, "stream")
            group["receipts"] = [read_receipt(self._template.folder / n) for n in group["receipts"]]
            if all(
                (self._template.folder / receipt.file).exists() for receipt in group["receipts"]
            ):
                return group
        return None

    def has(self, subject: str) -> bool:
        return subject in self._done

    def _list(self, records: list[str]) -> tuple[Listing, list[str]]:
        db, options = database(self._request.db), self._template.options
        if not records:
            return Listing((), ()), []
        only = None if isinstance(db.server, ZipServer) else records
        listing = list_records(db.name, self.folder, options, only=only)
        if self._request.cohort.excerpts:
            cohort = replace(self._request.cohort, subjects=None)
            # It is refused if none of these few is eligible.
            with suppress(UsageError):
                return take_cohort(db, self.folder, listing, cohort, options)
            return Listing((), listing.skipped), []
        return listing, []

    def take(self, records: Mapping[str, list[str]], failures: Sequence[FetchFailure]) -> None:
        listing, lacks = self._list([name for names in records.values() for name in names])
        batches = plan_batches(
            self._template, listing.records, target_bytes=batch_bytes(float("inf"))
        )
        raise_failures("curate", run_batches(self._workspace, batches, Execution(self._jobs)))
        lost = [Skipped(each.record, f"not fetched: {each.reason}") for each in failures]
        group = {
            "subjects": records,
            "records": [{key: getattr(ref, key) for key in _NOTED} for ref in listing.records],
            "skipped": list(map(asdict, (*listing.skipped, *lost))),
            "lacks": lacks,
            "receipts": [batch.receipt_path.name for batch in batches],
        }
        if records:
            write_json(path := self._notes / f"{secrets.token_hex(8)}.json", "stream", group)
            if not (noted := self._read(path)):
                raise BpbenchError("a shard was removed as soon as it was made.", "Run this again.")
            self._groups.append(noted)
            self._done |= records.keys()
        self.discard()

    def discard(self) -> None:
        remove_path(self.folder)

    def gather(self, subjects: Collection[str], root: Path) -> Dataset:
        """The dataset of these subjects. `root` is where a plain `fetch` would have put them."""
        refs, skipped, lacks, receipts = {}, set[Skipped](), list[str](), dict[str, Receipt]()
        for group in (g for g in self._groups if any(name in subjects for name in g["subjects"])):
            others = {
                r
                for name, records in group["subjects"].items()
                if name not in subjects
                for r in records
            }
            for noted in (each for each in group["records"] if each["record"] not in others):
                refs[noted["record"]] = RecordRef(path=root, format="", size_bytes=0, **noted)
            skipped |= {
                Skipped(**each) for each in group["skipped"] if each["record"] not in others
            }
            lacks += group["lacks"]
            receipts |= {receipt.file: receipt for receipt in group["receipts"]}
        listing = Listing(
            tuple(map(refs.__getitem__, sorted(refs))), tuple(sorted(skipped, key=str))
        )
        request = self._request
        if request.reading.subjects_from:
            listing = with_given_subjects(
                listing, request.reading.subjects_from, {n: n for n in refs}
            )
        if request.suite:
            lacks = [*subjects_short(listing, request.cohort), *sorted(lacks)]
            request = replace(request, suite=replace(request.suite, lacks=lacks))
        roles = self._template.options.roles
        return finish(self._workspace, request, root, listing, roles, list(receipts.values()))
