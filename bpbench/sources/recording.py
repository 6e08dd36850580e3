"""What every database and file format is turned into."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from bpbench.arrays import Samples

Role = Literal["ecg", "ppg", "abp"]
ROLES: tuple[Role, ...] = ("ecg", "ppg", "abp")
INPUTS: dict[str, tuple[Role, ...]] = {"ecg,ppg": ("ecg", "ppg"), "ppg": ("ppg",)}
"""The signals that models may be given, by the value of `--inputs`."""
LABEL_SPAN_S = 30.0
PIECE_S = 1200
PIECE_SAMPLES = 1 << 21
"""Of one channel: at high rates a piece is shorter than `PIECE_S`."""
Span = tuple[int, int]
"""Some of a record's windows, or of a segment's frames, as [first, stop)."""


@dataclass(frozen=True)
class ReadOptions:
    """What the user says about files that do not say it themselves."""

    signals: Mapping[Role, str] = field(default_factory=dict)
    fs_hz: float | None = None
    ecg_leads: tuple[str, ...] = ()
    """If given, only these leads may serve as the ECG (a recipe's rule)."""
    only_named: bool = False
    """Never fall back on the usual names for a role in `signals`."""
    passed_over: Mapping[Role, int] = field(default_factory=dict)
    """How many of a role's best candidates not to take."""
    roles: tuple[Role, ...] = ROLES
    """The signals that a record must hold together."""


@dataclass(frozen=True)
class Reading:
    """A cuff reading from a table, as it applies to one record."""

    id: int
    """It is the same in every record that the reading covers."""
    sbp: float
    dbp: float
    time: float | str | None = None
    """Seconds from the record's start, a Unix time or a clock time. None covers the record."""
    span_s: float = LABEL_SPAN_S
    """How far before and after its time it labels windows."""


@dataclass(frozen=True)
class ListedReading:
    """A row of a table of readings."""

    name: str
    """How to find it: its line, and whom it names."""
    ids: dict[str, int]
    """Its `Reading.id` in each record that it covers. Rows that are averaged share one."""
    problem: str = ""
    """Why it covers no record."""


@dataclass(frozen=True)
class RecordRef:
    """A record that was found but not opened. Listing 68,000 of them must stay cheap."""

    record: str
    """The path below the top folder, with `/` and without an extension; unique in a listing."""
    path: Path
    format: str
    size_bytes: int
    """About how many bytes of signal it holds, for balancing tasks."""
    subject: str | None = None
    """The id that the path, a table or the user gives. It outranks one inside the file."""
    subject_guessed: bool = False
    numbered: bool = False
    """A guessed `subject` is only a block of record numbers, near which a patient's others lie."""
    member: str = ""
    """Which record of a file that holds many."""
    fs_hz: float | None = None
    """The database's rate, for files that do not state one."""
    neonatal: bool = False
    """The database's own tables say so. They also give the next four, if anything does."""
    age_years: float | None = None
    sex: str | None = None
    """`female` or `male`."""
    bmi: float | None = None
    usable_s: float | None = None
    """How long it may have all the signals."""
    segments: int = 0
    """Of a WFDB master."""
    spans: tuple[Span, ...] = ()
    """If given, only these windows are read."""
    rows: tuple[int, ...] = ()
    """If given, only these of PulseDB's segments are read, as they were published."""
    beside: tuple[Path, ...] = ()
    """Further files of the record, which lie in other folders."""
    readings: tuple[Reading, ...] = ()
    visit: int = 0
    """Its place among its subject's records, where only the table of readings shows their order."""
    segment_s: int = 0
    """The length of the source's own segments, if its own labels for them are the reference."""
    unchecked: bool = False
    """It is used as published, so no quality check drops a window."""


@dataclass(frozen=True)
class Skipped:
    record: str
    reason: str
    subject: str | None = None


@dataclass(frozen=True)
class Listing:
    records: tuple[RecordRef, ...]
    """Sorted by `record`."""
    skipped: tuple[Skipped, ...]
    readings: tuple[ListedReading, ...] = ()


@dataclass(frozen=True)
class Channel:
    name: str
    fs_hz: float
    samples: Samples
    """Contiguous float32 at the channel's own rate; pressure is in mmHg."""
    ceiling: float = math.inf
    """Where the header says that the converter ends: a sample this high may be cut off."""


@dataclass(frozen=True)
class Piece:
    """Up to about 20 minutes of every role that was asked for, all starting at `start_s`."""

    start_s: float
    channels: Mapping[Role, Channel]


@dataclass(frozen=True)
class Recording:
    pieces: Callable[[], Iterator[Piece]]
    """Reads the record from its start, in time order. Time between pieces is a gap."""
    duration_s: float | None = None
    """The whole length, gaps included; None if only reading to the end can tell."""
    subject: str | None = None
    """The patient, if the file itself names one."""
    start_time: str | None = None
    """ISO 8601 date and time, to order one subject's records."""
    neonatal: bool = False
    simulated: bool = False
    losses: list[str] = field(default_factory=list)
    """Parts that could not be read and became gaps. Whole once `pieces` has been read."""
    spans: tuple[Span, ...] = ()
    """If given, the record is these windows alone. The time between them is no loss."""
    labels: Samples | None = None
    """(spans, 2): the source's own SBP and DBP."""
    start_clock: str = ""
    """The clock time of its first sample as the file writes it, which may have no date."""
    start_unix_s: float | None = None
    """Where its column of times holds Unix times: the first."""
    has_uap_or_uvp: bool = False
    """Curation version 2 takes such a channel for a newborn's, though most belong to adults."""


def piece_length(fs_hz: float) -> int:
    """How many samples at this rate make one piece."""
    return min(round(PIECE_S * fs_hz), PIECE_SAMPLES)


def piece_end_s(piece: Piece) -> float:
    return piece.start_s + max(len(c.samples) / c.fs_hz for c in piece.channels.values())
