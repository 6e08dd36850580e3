"""Which windows carry each reading's label, and what became of every reading.

A reading is a row of a table of cuff readings, or a source's own label for one of its segments.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Final

import numpy as np

from bpbench.arrays import WINDOW_S, Indices, Samples
from bpbench.curation.checks import REASONS
from bpbench.curation.receipts import CuratedRecord
from bpbench.sources.formats.clock import seconds_after, start_time
from bpbench.sources.formats.timebase import unix_s
from bpbench.sources.readings.matching import reading_id
from bpbench.sources.recording import Listing, Reading, Recording, RecordRef
from bpbench.storage.datasets import Dataset, ReadingCounts
from bpbench.storage.windows import NO_READING

_END: Final = 2**31 - 1
"""Beyond any record's last window."""
_ELAPSED: Final = re.compile(r"0?0:\d\d:\d\d")
_NO_CLOCK: Final = (
    "its record has no clock time; give the time in seconds from the record's start, or leave the "
    "time out"
)
_TAKEN: Final = "its windows are labelled by another reading that is nearer in time"
_REPEATED: Final = "its windows repeat another record's, or exceed a suite's cap on windows"


@dataclass(frozen=True)
class PlacedReadings:
    """One record's readings, in order of time."""

    id: Indices
    spans: Indices
    """(n, 2): the windows that each labels, as [first, stop). They do not overlap."""
    pressures: Samples
    """(n, 2): SBP and DBP."""
    unplaced: dict[int, str] = field(default_factory=dict)
    """By their ids, the readings that label no window, each with the reason."""

    def of_windows(self, index: Indices) -> tuple[Indices, Samples]:
        """Return each window's reading and its pressures, or `NO_READING` and NaN."""
        row = position_in(self.spans, index)
        unknown = np.full((1, 2), np.nan, np.float32)
        return np.append(self.id, NO_READING)[row], np.vstack([self.pressures, unknown])[row]

    def lost(self, index: Indices, reason: Indices, duration_s: float) -> dict[int, str]:
        """Say why each reading that has no kept window has none, given the windows' reasons."""
        lost, names = dict(self.unplaced), list(REASONS)
        for each, (first, stop) in zip(
            self.id.tolist(), index.searchsorted(self.spans), strict=True
        ):
            if first == stop:
                lost[each] = f"its time lies in a gap, or outside its record of {duration_s:,.0f} s"
            elif reason[first:stop].all():
                commonest = names[np.bincount(reason[first:stop]).argmax()]
                lost[each] = f"{commonest}: {REASONS[commonest]}"
        return lost


def position_in(spans: Indices, index: Indices) -> Indices:
    """Return which of the ascending spans holds each window, or −1."""
    span, outside = np.divmod(np.searchsorted(spans.ravel(), index, side="right") - 1, 2)
    return np.where(outside, -1, span)


def _times_s(readings: Sequence[Reading], recording: Recording) -> list[float]:
    """Return seconds from the record's start, or NaN where a clock time cannot be placed."""
    starts = (recording.start_clock, recording.start_time or "")
    start = max(starts, key=lambda text: start_time(text) is not None)
    if not start and any(_ELAPSED.match(str(each.time)) for each in readings):
        start = "0:00:00"

    def time_s(reading: Reading) -> float:
        if isinstance(reading.time, str):
            return seconds_after(start, reading.time, reading.span_s)
        elapsed_s = reading.time or 0
        return elapsed_s - (recording.start_unix_s or math.nan) if unix_s(elapsed_s) else elapsed_s

    return list(map(time_s, readings))


def place_readings(ref: RecordRef, recording: Recording) -> PlacedReadings | None:
    """Return None if the record's labels come from its arterial line."""
    if not ref.readings:
        if recording.labels is None:
            return None
        ids = reading_id(ref.record) + np.arange(len(recording.labels))
        return PlacedReadings(ids, np.array(recording.spans), recording.labels.round(2))
    times_s = _times_s(ref.readings, recording)
    unplaced = {
        r.id: _NO_CLOCK for r, t in zip(ref.readings, times_s, strict=True) if math.isnan(t)
    }
    rows = [row for row in np.argsort(times_s, kind="stable") if not math.isnan(times_s[row])]
    readings, time_s = [ref.readings[row] for row in rows], np.array(times_s, float)[rows]
    # A window belongs to the reading that is nearest to its centre, if that is near enough.
    reach_s = [math.inf if r.time is None else max(r.span_s, WINDOW_S / 2) for r in readings]
    halfway = np.concatenate([[-np.inf], (time_s[:-1] + time_s[1:]) / 2, [np.inf]])
    wanted = np.column_stack([time_s - reach_s, time_s + reach_s])
    allowed = wanted.clip(halfway[: len(rows), None], halfway[1 : len(rows) + 1, None])
    wanted, spans = (
        np.ceil(s / WINDOW_S - 0.5).clip(0, _END).astype(int) for s in (wanted, allowed)
    )
    ids = np.array([each.id for each in readings], np.int64)
    taken = (spans[:, 0] == spans[:, 1]) & (wanted[:, 0] < wanted[:, 1])
    pressures = np.array([[each.sbp, each.dbp] for each in readings], np.float32).reshape(-1, 2)
    unplaced |= dict.fromkeys(ids[taken].tolist(), _TAKEN)
    return PlacedReadings(ids[~taken], spans[~taken], pressures[~taken], unplaced)


def count_readings(
    dataset: Dataset, listing: Listing, curated: Sequence[CuratedRecord]
) -> ReadingCounts:
    """Count the readings that have a kept window, and say why each of the others has none."""
    kept = set(dataset.scored_readings.id.tolist())
    entries = {entry.record: entry for entry in curated}
    skipped = {
        each["record"]: f"its record was skipped: {each['reason']}" for each in dataset.skipped
    }

    def why(record: str, reading: int) -> str:
        if record in entries:
            return entries[record].lost_readings.get(str(reading), _REPEATED)
        return skipped.get(record, "its record is not among those that were chosen")

    lost = []
    for row in listing.readings:
        if kept.isdisjoint(row.ids.values()):
            # Of several records, one that has signal near the reading says the most.
            reasons = sorted(
                (why(*each) for each in row.ids.items()), key=lambda r: r[:4] == "its "
            )
            lost.append({"reading": row.name, "reason": row.problem or reasons[0]})
    if listing.readings:
        return ReadingCounts(len(listing.readings), len(listing.readings) - len(lost), lost)
    for entry in curated:
        first = reading_id(entry.record)
        lost += [
            {
                "reading": f"{entry.record}, segment {at + 1}",
                "reason": why(entry.record, first + at),
            }
            for at in range(entry.segments)
            if first + at not in kept
        ]
    return ReadingCounts(len(kept) + len(lost), len(kept), lost)
