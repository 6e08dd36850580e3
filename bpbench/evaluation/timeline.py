"""Lays each subject's records one after another."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import Indices
from bpbench.storage.datasets import Dataset
from bpbench.storage.windows import key_record, key_start_s


@dataclass(frozen=True)
class Timeline:
    """One entry per record of a dataset."""

    subject: Indices
    """Index into `Dataset.subjects`; −1 for a record with no kept window."""
    windows_before: Indices
    """Kept windows in the subject's earlier records."""
    start_s: NDArray[np.float64]
    """From the start of the subject's first record."""
    subject_windows: Indices
    """Kept windows of each of `Dataset.subjects`."""

    def subject_of(self, key: Indices) -> Indices:
        return self.subject[key_record(key)]

    def time_s(self, key: Indices) -> NDArray[np.float64]:
        return self.start_s[key_record(key)] + key_start_s(key)

    def rank(self, key: Indices) -> Indices:
        """Each window's place among its subject's, given all the kept windows of whole records."""
        record = key_record(key)
        return self.windows_before[record] + np.arange(len(key)) - np.searchsorted(record, record)


def _clock_s(start_time: str | None) -> float | None:
    try:
        moment = datetime.fromisoformat(start_time or "").replace(tzinfo=None)
    except ValueError:
        return None
    return (moment - datetime(2000, 1, 1)).total_seconds()


def build_timeline(dataset: Dataset) -> Timeline:
    """Order records by start time, then name. Dated records keep the time between them."""
    records = dataset.records
    number = {subject: index for index, subject in enumerate(dataset.subjects)}
    timeline = Timeline(
        np.full(len(records), -1, np.int64),
        np.zeros(len(records), np.int64),
        np.zeros(len(records)),
        np.zeros(len(number), np.int64),
    )
    end_s = np.zeros(len(number))
    origin_s: dict[int, float] = {}
    used = [index for index, record in enumerate(records) if record.windows_kept]
    for index in sorted(used, key=lambda i: (records[i].start_time or "", records[i].record)):
        record = records[index]
        subject = number[record.subject]
        start_s = end_s[subject]
        if (clock_s := _clock_s(record.start_time)) is not None:
            start_s = max(start_s, clock_s - origin_s.setdefault(subject, clock_s - start_s))
        timeline.subject[index] = subject
        timeline.windows_before[index] = timeline.subject_windows[subject]
        timeline.start_s[index] = start_s
        timeline.subject_windows[subject] += record.windows_kept
        end_s[subject] = start_s + record.duration_s
    return timeline
