"""A dataset on disk: a manifest under the user's name for it, and the shards that it lists."""

import re
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, field, replace
from functools import cache, cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from bpbench.arrays import WINDOW_S, Indices, Mask, Samples
from bpbench.console import log
from bpbench.errors import BpbenchError, UsageError, did_you_mean
from bpbench.signals.likeness import TypicalBeats
from bpbench.spelling import setting
from bpbench.storage.checksummed import read_json, write_json
from bpbench.storage.dataset_shards import CHANNELS, Channel, DatasetShard, open_dataset_shard
from bpbench.storage.fingerprint import file_stamp
from bpbench.storage.runs import SEXES, DatasetInfo, SuiteInfo, with_suite
from bpbench.storage.windows import (
    NO_READING,
    ScoredReadings,
    Windows,
    join_windows,
    key_index,
    key_record,
    window_keys,
)
from bpbench.storage.workspace import Workspace

DEMO_DATASET = "demo"


@dataclass(frozen=True)
class RecordInfo:
    record: str
    subject: str
    """Who it is, after joining. Where that is a guess, it may stand for several people."""
    source_subject: str
    """The id before any joining."""
    digest: str
    """Checksum of the source bytes."""
    channels: dict[str, list[str]]
    """The source's names for the channels used as `ecg`, `ppg` and `abp`, of those it has."""
    start_time: str | None
    duration_s: float
    windows_kept: int
    dropped: dict[str, int]
    repeats: list[list[int]]
    """[first, stop) ranges of window indices whose samples an earlier record already gave."""
    losses: list[str] = field(default_factory=list)
    """Parts that could not be read, and count as gaps."""
    person: str | None = None
    """Where the subject is a guess: an id shared only by records that are surely one person's."""
    pat_s: float | None = None
    """The median arrival time of its kept windows."""
    capped: list[list[int]] = field(default_factory=list)
    """Ranges like `repeats`, of what a suite's cap on each subject's windows left out."""
    age_years: float | None = None
    sex: str | None = None
    bmi: float | None = None
    visit: int = 0
    """Its place among its subject's records, where only a table of readings showed their order."""

    @property
    def left_out(self) -> list[list[int]]:
        """The ranges that the dataset drops, whatever their shard says."""
        return self.repeats + self.capped


@dataclass(frozen=True)
class ReadingCounts:
    """What became of a table's rows, or of the segments that a source labels."""

    total: int
    kept: int
    lost: list[dict[str, str]]
    """Each of the others: which `reading`, and the `reason`."""


@dataclass(frozen=True)
class ShardInfo:
    """Records that follow each other in a file and in `Dataset.records`.

    A file is listed several times once records that came later lie between its own.
    """

    file: str
    first_record: int
    records: int
    first_in_file: int = 0


@dataclass(frozen=True)
class StoredShard:
    """All that a task needs to read one of a dataset's shards."""

    path: Path
    info: ShardInfo
    left_out: list[list[list[int]]]
    """Of each of its records."""
    scored_s: int = WINDOW_S

    @property
    def _part(self) -> range:
        return range(self.info.first_in_file, self.info.first_in_file + self.info.records)

    def open(self) -> AbstractContextManager[DatasetShard]:
        return open_dataset_shard(self.path, self._part)

    def kept(self) -> tuple[Indices, Windows]:
        """Its kept windows' rows, and those windows."""
        stamp = tuple(file_stamp(self.path) or ())
        passed, windows = _read_windows(self.path, self._part, stamp)
        rows = np.flatnonzero(passed & ~range_mask(windows.key, self.left_out))
        kept = windows.take(rows)
        kept = replace(kept, key=kept.key + (self.info.first_record << 32))
        if self.scored_s > WINDOW_S and NO_READING in kept.reading[:1]:
            # Up to format 2, PulseDB's segments had no ids. One window of gap followed each.
            into_segment = key_index(kept.key) % (self.scored_s // WINDOW_S + 1)
            kept = replace(kept, reading=kept.key - into_segment)
        return rows, kept


# Even a small dataset has about 16 shards, and a cache that holds fewer misses every time.
@lru_cache(maxsize=32)
def _read_windows(path: Path, part: range, stamp: tuple[int, ...]) -> tuple[Mask, Windows]:
    """Which windows passed every check, and all of them. Each training asks for these many times.

    A full shard's table takes about 1.5 MB. `stamp` makes a rewritten file miss the cache.
    """
    names = ("record", "index", "reason", "labels", "hr_bpm", "pat_s", "irregularity")
    with open_dataset_shard(path, part) as shard:
        table = shard.windows(*names, *["reading"] * shard.has_readings)
    key = window_keys(table.pop("record"), table.pop("index"))
    table.setdefault("reading", np.full(len(key), NO_READING))
    return table.pop("reason") == 0, Windows(key, **table)


@dataclass(frozen=True)
class Dataset:
    workspace: Workspace
    name: str
    fingerprint: str
    db: str
    recipe: dict[str, Any]
    algorithm_version: int
    simulated: bool
    subjects_guessed: bool
    records: tuple[RecordInfo, ...]
    """Sorted by name. Some have no kept window."""
    shards: tuple[ShardInfo, ...]
    skipped: list[dict[str, str]]
    overlaps: list[dict[str, Any]]
    """`record_a`, `record_b`, `start_of_a_in_b_s` for records found to share samples."""
    source: str = ""
    """The top folder that it was read from; relative to the workspace, if inside it."""
    reading: dict[str, Any] = field(default_factory=dict)
    """The fields of `curation.stage.SourceSettings` that the user gave."""
    inputs: str = ""
    """Identifies what was gathered, so that the same is not gathered twice."""
    batches: list[str] = field(default_factory=list)
    """The receipts that it was gathered from, so that a later `curate` forms the same batches."""
    suite: SuiteInfo | None = None
    cohort: dict[str, Any] | None = None
    """How its subjects and excerpts were chosen. A dataset of format 1 or 2 does not say."""
    scored_s: int = WINDOW_S
    """Longer than a window if the source's own segments are scored, against its own labels."""
    signals: tuple[Channel, ...] = CHANNELS
    readings: ReadingCounts | None = None
    """None if each window has its own label, from an arterial line."""

    @property
    def as_published(self) -> bool:
        """Tell whether a suite took the source's records as they are, with no check or search."""
        return self.scored_s > WINDOW_S if self.cohort is None else "as_published" in self.cohort

    @cached_property
    def scored_readings(self) -> ScoredReadings:
        keys, ids = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
        for windows in self.iter_windows():
            marks = np.array([key_record(windows.key), windows.reading])
            first = np.diff(marks, prepend=-1).any(axis=0)
            keys.append(windows.key[first])
            ids.append(windows.reading[first])
        return ScoredReadings(np.concatenate(keys), np.concatenate(ids))

    @cached_property
    def demographics(self) -> dict[str, Samples]:
        """Return each record's `age_years`, `sex` (0 female, 1 male) and `bmi`, or NaN.

        One that no record has is left out.
        """
        values = {
            "age_years": [record.age_years for record in self.records],
            "sex": [record.sex and SEXES.index(record.sex) for record in self.records],
            "bmi": [record.bmi for record in self.records],
        }
        columns = {name: np.array(column, np.float32) for name, column in values.items()}
        return {name: column for name, column in columns.items() if np.isfinite(column).any()}

    @cached_property
    def subjects(self) -> tuple[str, ...]:
        """The sorted ids of the people who have a kept window."""
        return tuple(sorted({record.subject for record in self.records if record.windows_kept}))

    @property
    def windows_kept(self) -> int:
        return sum(record.windows_kept for record in self.records)

    @property
    def info(self) -> DatasetInfo:
        return DatasetInfo(
            self.name,
            self.fingerprint,
            self.db,
            self.recipe,
            len(self.subjects),
            self.windows_kept,
            self.simulated,
            self.subjects_guessed,
            self.suite,
            self.scored_s,
            list(self.signals),
            self.readings.kept if self.readings else None,
            sum(r.duration_s < WINDOW_S for r in self.records if r.windows_kept),
        )

    def shard_path(self, shard: int) -> Path:
        return self.workspace.dataset_shards / self.shards[shard].file

    def shard_records(self, shard: int) -> tuple[RecordInfo, ...]:
        first = self.shards[shard].first_record
        return self.records[first : first + self.shards[shard].records]

    def shard(self, shard: int) -> StoredShard:
        left_out = [record.left_out for record in self.shard_records(shard)]
        return StoredShard(self.shard_path(shard), self.shards[shard], left_out, self.scored_s)

    def shard_of(self, records: Indices) -> Indices:
        return np.searchsorted(self._first_records, records, side="right") - 1

    @cached_property
    def _first_records(self) -> Indices:
        return np.array([shard.first_record for shard in self.shards], np.int64)

    def shard_windows(self, shard: int) -> Windows:
        return self.shard(shard).kept()[1]

    def typical_beats(self) -> TypicalBeats:
        """One for each of `records`."""
        beats = []
        for shard in range(len(self.shards)):
            with self.shard(shard).open() as opened:
                beats.append(opened.typical_beats())
        return np.concatenate(beats)

    def iter_windows(self) -> Iterator[Windows]:
        """The kept windows, a shard at a time, for datasets whose table is too large to hold."""
        return (self.shard_windows(shard) for shard in range(len(self.shards)))

    def windows(self) -> Windows:
        return join_windows(list(self.iter_windows()))


def by_numbers(record: str) -> tuple[list[int], str]:
    """Sorts records by the numbers in their names: `v99` before `a100`."""
    return list(map(int, re.findall(r"[0-9]{1,30}", record))), record


def range_mask(key: Indices, ranges: list[list[list[int]]]) -> Mask:
    """Mark a shard's rows in each record's ranges. `key` counts records from the shard's first."""
    mask = np.zeros(len(key), bool)
    for record, record_ranges in enumerate(ranges):
        for first, stop in (
            np.searchsorted(key, window_keys(record, record_ranges)) if record_ranges else ()
        ):
            mask[first:stop] = True
    return mask


def manifest_path(workspace: Workspace, name: str) -> Path:
    if not re.fullmatch(r"\w[\w.+-]{0,99}", name):
        raise UsageError(
            f"'{name}' cannot name a dataset.",
            "Use up to 100 letters, digits and . _ + -, starting with a letter or a digit.",
        )
    return workspace.datasets / f"{name}.json"


def dataset_names(workspace: Workspace) -> list[str]:
    return sorted(path.stem for path in workspace.datasets.glob("[!.]*.json"))


def default_names(workspace: Workspace) -> list[str]:
    """Those that a command without --dataset may mean: the demo's only if there is no other."""
    names = dataset_names(workspace)
    return [name for name in names if name != DEMO_DATASET] or names


def write_dataset(dataset: Dataset) -> None:
    content = {
        **{key: value for key, value in vars(dataset).items() if key in Dataset.__annotations__},
        "records": [vars(record) for record in dataset.records],
        "shards": [asdict(shard) for shard in dataset.shards],
        "suite": dataset.suite and asdict(dataset.suite),
        "readings": dataset.readings and asdict(dataset.readings),
    }
    del content["workspace"]
    write_json(manifest_path(dataset.workspace, dataset.name), "dataset", content)


def replacement_path(workspace: Workspace, name: str) -> Path:
    """Notes that a whole dataset is being curated anew."""
    return workspace.datasets / "unfinished" / f"{name}.json"


def write_unfinished(path: Path, tasks: list[dict[str, str]]) -> None:
    """Each task has a `name` for the user, and the `receipt` that it leaves when it is done."""
    write_json(path, "dataset", {"name": path.stem, "unfinished": tasks})


@cache
def _warn_of_replacement(name: str) -> None:
    log(
        f"warning: the earlier version of dataset '{name}' is still in use, because the results "
        "of a later `curate` are not merged yet. To replace it, wait until that command's tasks "
        "are done, and then run it again as one command."
    )


def _unfinished_error(workspace: Workspace, name: str, tasks: list[dict[str, str]]) -> BpbenchError:
    missing = [t["name"] for t in tasks if not (workspace.dataset_shards / t["receipt"]).exists()]
    again = " without --shard" if tasks[0]["name"].startswith("shard ") else " again"
    if not missing:
        return BpbenchError(
            f"the shards of dataset '{name}' are done, but not merged yet.",
            f"Run the same `bpbench curate` command{again}.",
        )
    return BpbenchError(
        f"dataset '{name}' is not complete. Missing: {', '.join(dict.fromkeys(missing))}.",
        f"Run the missing tasks, or run the same `bpbench curate` command{again}.",
    )


def open_dataset(workspace: Workspace, name: str | None = None) -> Dataset:
    """Open a dataset by name, or the only one."""
    names = dataset_names(workspace)
    if not names:
        raise UsageError(
            f"there is no dataset in {workspace.root}.",
            f"Make one with `bpbench curate`, or name another {setting('workspace')}.",
        )
    defaults = default_names(workspace)
    if name is None and len(defaults) > 1:
        raise UsageError(
            f"the workspace has {len(names)} datasets: {', '.join(names)}.",
            f"Choose one with {setting('dataset')}.",
        )
    name = name or defaults[0]
    if name not in names:
        raise UsageError(
            f"no dataset named '{name}'.{did_you_mean(name, names)}",
            f"The workspace has: {', '.join(names)}.",
        )
    if replacement_path(workspace, name).exists():
        _warn_of_replacement(name)
    return read_dataset(workspace, name)


def read_dataset(workspace: Workspace, name: str) -> Dataset:
    content = read_json(manifest_path(workspace, name), "dataset")
    if "unfinished" in content:
        raise _unfinished_error(workspace, name, content["unfinished"])
    content["records"] = tuple(RecordInfo(**record) for record in content["records"])
    content["shards"] = tuple(ShardInfo(**shard) for shard in content["shards"])
    content["signals"] = tuple(content.get("signals", CHANNELS))
    dataset = Dataset(workspace, **with_suite(content))
    if counts := content.get("readings"):
        return replace(dataset, readings=ReadingCounts(**counts))
    if dataset.scored_s > WINDOW_S:
        # Up to format 2, a manifest did not count PulseDB's segments.
        segments = dataset.windows_kept * WINDOW_S // dataset.scored_s
        return replace(dataset, readings=ReadingCounts(segments, segments, []))
    return dataset


def is_replaced(workspace: Workspace, name: str, fingerprint: str) -> bool:
    """Whether the name now stands for other data."""
    try:
        now = read_json(manifest_path(workspace, name), "dataset").get("fingerprint")
    except (BpbenchError, FileNotFoundError):
        return False
    return now not in (None, fingerprint)
