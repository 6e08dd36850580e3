"""Curates a download as it arrives, a few subjects at a time, and keeps none of its raw files.

The files go to a folder of this process alone, so nothing else is ever deleted. Each group of
subjects leaves a note of its records and receipts, by which a later command passes over them.
A subject with failed files has a note and shards of its own, so that a retry can replace them.
"""

import secrets
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Final

from bpbench.curation.batch import batch_bytes, plan_batches
from bpbench.curation.receipts import Receipt, read_receipt
from bpbench.curation.stage import CurationRequest, empty_batch, finish, run_batches
from bpbench.errors import BpbenchError, UsageError
from bpbench.execution.run import raise_failures
from bpbench.execution.tasks import Execution
from bpbench.fetching.plan import Arrival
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
_NOT_FETCHED: Final = "not fetched: "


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
                "--discard-raw cannot be used with a suite that lists its training and test sets "
                "by name.",
                "Leave it out, and run `bpbench clean --raw` afterwards.",
            )
        if request.reading.labels:
            raise UsageError(
                "--discard-raw cannot be used with a table of readings, because the files arrive "
                "a few at a time.",
                "Leave it out, and run `bpbench clean --raw` afterwards.",
            )
        self._workspace, self._request, self._jobs = workspace, request, jobs
        self._template = empty_batch(workspace, request)
        # The number of subjects is left out, so that a larger request builds on a smaller one.
        taken = [asked.folder, str(asked.max_s), asked.names, bool(asked.subjects or asked.suite)]
        if asked.excerpts and asked.excerpts.one_record:
            taken.append("one record")
        version = request.recipe.curation_version
        key = fingerprint(version, self._template.key, taken, str(request.cohort.excerpts))
        self._notes = workspace.streams / key
        self.folder = _private_folder(workspace.streaming / key)
        # While this folder exists, `clean` and `remove` leave the stream's shards alone.
        self.folder.mkdir(parents=True, exist_ok=True)
        self._groups: dict[Path, dict[str, Any]] = {}
        self._note_of: dict[str, Path] = {}
        for path in self._note_paths():
            self._load(path)
        self.group_bytes: Callable[[float], float] = batch_bytes

    def _note_paths(self) -> list[Path]:
        return sorted(self._notes.glob("[0-9a-f]" * 16 + ".json"))

    def _load(self, path: Path) -> bool:
        """Load a note, unless it or one of its shards is lost. Its subjects are then redone."""
        folder = self._template.folder
        try:
            group = read_json(path, "stream")
            group["receipts"] = [read_receipt(folder / name) for name in group["receipts"]]
        except (FileNotFoundError, DamagedFileError):
            return False
        has_failures = any(each["reason"].startswith(_NOT_FETCHED) for each in group["skipped"])
        # A note of format 2 does not say which files to ask for again.
        if has_failures and "items" not in group:
            return False
        if not all((folder / receipt.file).exists() for receipt in group["receipts"]):
            return False
        self._groups[path] = group
        self._note_of |= dict.fromkeys(group["subjects"], path)
        return True

    def has(self, subject: str) -> bool:
        return subject in self._note_of

    def taken_items(self, subject: str) -> list[str] | None:
        return self._groups[self._note_of[subject]].get("items") if self.has(subject) else None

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

    def take(self, arrivals: Mapping[str, Arrival]) -> None:
        alone = [name for name, each in arrivals.items() if each.failures or self.has(name)]
        for name in alone:
            self._curate({name: arrivals[name]}, self._note_of.get(name) or self._new_note())
        if together := {name: each for name, each in arrivals.items() if name not in alone}:
            self._curate(together, self._new_note())
        for path in self.folder.glob("*"):
            remove_path(path)

    def _new_note(self) -> Path:
        return self._notes / f"{secrets.token_hex(8)}.json"

    def _curate(self, arrivals: Mapping[str, Arrival], note: Path) -> None:
        listing, lacks = self._list([name for each in arrivals.values() for name in each.records])
        batches = plan_batches(
            self._template, listing.records, target_bytes=batch_bytes(float("inf"))
        )
        group: dict[str, Any] = {
            "dataset": self._request.name,
            "subjects": {},
            "records": [],
            "skipped": [],
            "lacks": [],
            "receipts": [batch.receipt_path.name for batch in batches],
        }
        # A note with no subjects keeps `clean` from deleting the shards while they are written.
        write_json(claim := self._new_note(), "stream", group)
        raise_failures("curate", run_batches(self._workspace, batches, Execution(self._jobs)))
        failures = [failure for each in arrivals.values() for failure in each.failures]
        lost = [Skipped(each.record, _NOT_FETCHED + each.reason) for each in failures]
        group |= {
            "subjects": {name: each.records for name, each in arrivals.items()},
            "records": [{key: getattr(ref, key) for key in _NOTED} for ref in listing.records],
            "skipped": list(map(asdict, (*listing.skipped, *lost))),
            "lacks": lacks,
        }
        if failures:
            group["items"] = [key for each in arrivals.values() for key in each.items]
        write_json(note, "stream", group)
        remove_path(claim)
        if not self._load(note):
            raise BpbenchError("a shard was removed as soon as it was made.", "Run this again.")

    def discard(self) -> None:
        remove_path(self.folder)

    def _mark_gathered(self, subjects: set[str]) -> None:
        """Mark the notes of these subjects, so that their shards are deleted with the dataset."""
        for path in self._note_paths():
            with suppress(FileNotFoundError, DamagedFileError):
                group = read_json(path, "stream")
                if not group.get("gathered") and group["subjects"].keys() <= subjects:
                    write_json(path, "stream", group | {"gathered": True})

    def gather(self, subjects: Collection[str], root: Path) -> Dataset:
        """The dataset of these subjects. `root` is where a plain `fetch` would have put them."""
        refs, skipped, lacks, receipts = {}, set[Skipped](), list[str](), dict[str, Receipt]()
        paths = sorted({self._note_of[name] for name in subjects if self.has(name)})
        for group in map(self._groups.__getitem__, paths):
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
        dataset = finish(self._workspace, request, root, listing, roles, list(receipts.values()))
        self._mark_gathered(set(subjects))
        return dataset
