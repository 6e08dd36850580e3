"""How a paper's experiment departs from our protocols, as a split that filters its windows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from bpbench.arrays import FS_HZ, WINDOW_S, WINDOW_SAMPLES, Indices, Mask
from bpbench.splitting.assignment import Assignment, Part, Parts, seeded_hash, share_of, splitmix64
from bpbench.splitting.splits import Split
from bpbench.storage.fingerprint import identity_fields
from bpbench.storage.segments import SegmentTable
from bpbench.storage.windows import key_record, locate, window_keys


@dataclass(frozen=True)
class Design:
    """A paper's own rules for its split. No board is made with one."""

    ALWAYS_IN_IDENTITY: ClassVar = {
        "within_subjects", "turn", "one_record", "period_s", "test_period_s", "block_s", "bounds",
    }  # fmt: skip

    within_subjects: bool = False
    """Under `random`, split each person's windows by themselves."""
    turn: tuple[int, int] | None = None
    """(k, K): part k of K of all that is not tested validates."""
    one_record: bool = False
    """Use only the record of each subject that has the most kept windows."""
    period_s: tuple[float, float] | None = None
    """Use only this part of each record's kept signal."""
    test_period_s: tuple[float, float] | None = None
    """Test on this part in its place, for everyone who is tested."""
    block_s: float | None = None
    """Use a segment only if it lies in one block of this length, all of which was kept."""
    bounds: tuple[tuple[float, float], ...] | None = None
    """Use a segment only if its own SBP, DBP and pulse pressure lie in these."""

    def content(self) -> dict[str, Any]:
        return {} if self == Design() else {"design": identity_fields(self)}


@dataclass(frozen=True)
class PaperAssignment(Assignment):
    design: Design

    def place_parts(self, place: Indices, count: int) -> Parts:
        if not self.design.turn:
            return super().place_parts(place, count)
        (turn, turns), tested = self.design.turn, share_of(count, self.settings.test_percent)
        first, stop = (tested + (count - tested) * at // turns for at in (turn, turn + 1))
        runs = np.array([Part.TEST, Part.TRAIN, Part.VALIDATION, Part.TRAIN], np.int8)
        return runs[np.searchsorted([tested, first, max(stop, first + 1)], place, side="right")]

    def parts(self, key: Indices) -> Parts:
        design, record = self.design, key_record(key)
        by_person = design.within_subjects and self.settings.protocol == "random"
        parts = self._shuffled_within_people(key) if by_person else super().parts(key)
        if design.period_s:
            time_s = (np.arange(len(key)) - record.searchsorted(record)) * WINDOW_S
            trained, tested = (
                (time_s >= start_s) & (time_s < stop_s)
                for start_s, stop_s in (design.period_s, design.test_period_s or design.period_s)
            )
            if design.test_period_s and self.record_parts is None:
                parts[~trained] = Part.TEST
            parts[~np.where(parts == Part.TEST, tested, trained)] = Part.UNUSED
        if design.one_record:
            parts[~self._is_longest[record]] = Part.UNUSED
        return parts

    def usable_segments(self, table: SegmentTable, key: Indices) -> Mask:
        usable = super().usable_segments(table, key)
        if self.design.block_s:
            length = round(self.design.block_s * FS_HZ)
            start = table.start // length * length
            usable &= table.stop <= start + length
            for at in (*range(0, length, WINDOW_SAMPLES), length - 1):
                window = window_keys(key_record(table.key), (start + at) // WINDOW_SAMPLES)
                usable &= locate(key, window)[1]
        sbp, dbp, bounds = table.y[:, 0], table.y[:, 1], self.design.bounds or ()
        for values, (low, high) in zip((sbp, dbp, sbp - dbp), bounds, strict=False):
            usable &= (values >= low) & (values <= high)
        return usable

    @cached_property
    def _is_longest(self) -> Mask:
        order = np.argsort([-record.windows_kept for record in self.dataset.records], kind="stable")
        longest = order[np.unique(self.timeline.subject[order], return_index=True)[1]]
        return np.isin(np.arange(len(order)), longest)

    def _shuffled_within_people(self, key: Indices) -> Parts:
        person, rank = self.timeline.person_of(key), self.timeline.rank(key)
        parts = np.empty(len(key), np.int8)
        for each in np.unique(person):
            count = int(self.timeline.person_windows[each])
            seed = np.array([seeded_hash(self.settings.seed, str(each))], np.uint64)
            place = np.argsort(splitmix64(seed, np.arange(count, dtype=np.uint64)))
            parts[person == each] = self.place_parts(place[rank[person == each]], count)
        return parts


@dataclass(frozen=True)
class PaperSplit(Split):
    design: Design = Design()

    def with_design(self, **changes: Any) -> "PaperSplit":
        return replace(self, design=replace(self.design, **changes))

    def content(self) -> dict[str, Any]:
        return super().content() | self.design.content()

    def training_content(self) -> dict[str, Any]:
        return super().training_content() | replace(self.design, test_period_s=None).content()

    def training(self, fold: int) -> Assignment:
        return PaperAssignment(self.dataset, self._timelines[0], self.settings, fold, self.design)
