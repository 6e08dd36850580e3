"""What a batch leaves beside its shard: which sources it read, and what became of each."""

from dataclasses import dataclass, field
from pathlib import Path

from bpbench.sources.recording import Skipped
from bpbench.storage.checksummed import read_json, write_json


@dataclass(frozen=True)
class CuratedRecord:
    record: str
    digest: str
    """Checksum of the source bytes."""
    duration_s: float
    channels: dict[str, list[str]]
    windows: dict[str, int]
    """How many of the record's windows each reason holds; `kept` is one of them."""
    kept_digest: str
    subject: str | None
    """This and the next three are as in `Recording`."""
    start_time: str | None
    simulated: bool
    losses: list[str]
    pat_s: float | None = None
    """The median of its kept windows."""
    lost_readings: dict[str, str] = field(default_factory=dict)
    """By their ids, the readings that have no kept window, each with the reason."""
    segments: int = 0
    """How many segments its source has labelled."""
    samples_digest: str = ""
    """Of a record that is too short for a sketch, so that an exact copy of it is still found."""


@dataclass(frozen=True)
class Receipt:
    file: str
    """The shard's name."""
    records: tuple[CuratedRecord | Skipped, ...]
    stamp: str
    """Of the source files' sizes and times. While it holds, they need not be read again."""

    @property
    def name(self) -> str:
        """Of its own file."""
        return f"{self.file.partition('-')[0]}.json"


def write_receipt(path: Path, receipt: Receipt) -> None:
    records = [
        {"record": one.record, "skipped": one.reason} if isinstance(one, Skipped) else vars(one)
        for one in receipt.records
    ]
    write_json(path, "receipt", {**vars(receipt), "records": records})


def read_receipt(path: Path) -> Receipt:
    content = read_json(path, "receipt")
    records = tuple(
        Skipped(one["record"], one["skipped"]) if "skipped" in one else CuratedRecord(**one)
        for one in content["records"]
    )
    return Receipt(content["file"], records, content["stamp"])
