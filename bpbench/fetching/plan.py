"""What every database's lists and headers are turned into: the files to download."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from bpbench.fetching.errors import FetchFailure
from bpbench.fetching.remote import Remote
from bpbench.fetching.responses import Extent
from bpbench.storage.fingerprint import fingerprint

ANY_SIZE = Extent(most_bytes=64 << 30)


@dataclass(frozen=True)
class File:
    path: str
    """Below the top folder, on the server and in the workspace alike."""
    size_bytes: int
    """How much of it is to be held; 0 if that is unknown."""
    extent: Extent
    check: Callable[[Path], None]
    """Raises BadContentError."""
    source: str | None = None
    """The server's file, if this is only the `extent` of it and has a name of its own."""
    unpack: Callable[[Path], Iterable[tuple[str, Iterable[bytes]]]] | None = None
    """For an archive: gives the name and bytes of each member to keep in its place."""


@dataclass(frozen=True)
class Item:
    """Files that are of use only together, such as one WFDB segment."""

    record: str
    seconds: float
    asked_bytes: int
    """Its size by the request alone, whatever the workspace holds, so that all shards agree."""
    files: tuple[File, ...]
    texts: Mapping[str, bytes | Callable[[], bytes]] = field(default_factory=dict)
    """Headers and tables, written in this order once the files are in place."""

    @property
    def key(self) -> str:
        """What tells it apart from the other items of its subject."""
        return fingerprint([file.path for file in self.files], list(self.texts))


@dataclass(frozen=True)
class Arrival:
    """What a streamed download brought of one subject."""

    records: list[str]
    items: list[str]
    """The keys of the items that arrived whole."""
    failures: list[FetchFailure]


@dataclass
class DownloadPlan:
    """One subject's share."""

    items: list[Item] = field(default_factory=list)
    failures: list[FetchFailure] = field(default_factory=list)

    @property
    def seconds(self) -> float:
        return sum(item.seconds for item in self.items)


@dataclass
class Index:
    """The subjects that a request may take, each with the call that reads its headers."""

    subjects: dict[str, Callable[[Remote], DownloadPlan]] = field(default_factory=dict)
    failures: list[FetchFailure] = field(default_factory=list)
