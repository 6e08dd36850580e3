"""A cap on each subject's windows, so that a few long stays do not make up most of a dataset."""

from dataclasses import replace

import numpy as np

from bpbench.arrays import Mask
from bpbench.signals.gaps import true_runs
from bpbench.storage.datasets import Dataset
from bpbench.storage.fingerprint import fingerprint
from bpbench.storage.windows import key_index, key_record

_MOST_RUNS = 12
_SHORTEST_RUN = 24
"""Two minutes, which hold a calibration and a test, or the longest input."""


def under_cap(count: int, most: int) -> Mask:
    """Mark `most` of `count` windows, in equal runs spread evenly from the first to the last."""
    runs = min(max(most // _SHORTEST_RUN, 1), _MOST_RUNS)
    place = np.arange(most)
    kept = np.zeros(count, bool)
    kept[place + (count - most) * (place * runs // most) // max(runs - 1, 1)] = True
    return kept


def capped(dataset: Dataset, most: int) -> Dataset:
    key = np.concatenate([windows.key for windows in dataset.iter_windows()])
    number = {subject: index for index, subject in enumerate(dataset.subjects)}
    record = key_record(key)
    subject = np.array([number.get(each.subject, -1) for each in dataset.records])[record]
    order = np.argsort(subject, kind="stable")
    over = np.zeros(len(key), bool)
    for rows in np.split(order, np.cumsum(np.bincount(subject))[:-1]):
        if len(rows) > most:
            over[rows] = ~under_cap(len(rows), most)
    if not over.any():
        return dataset
    records = list(dataset.records)
    for rows in np.split(np.arange(len(key)), np.flatnonzero(np.diff(record)) + 1):
        if count := int(over[rows].sum()):
            at, index = int(record[rows[0]]), key_index(key[rows])
            edges = true_runs(over[rows])
            records[at] = replace(
                records[at],
                windows_kept=records[at].windows_kept - count,
                dropped={**records[at].dropped, "over_cap": count},
                capped=[[int(index[first]), int(index[stop - 1]) + 1] for first, stop in edges],
            )
    identity = fingerprint(dataset.fingerprint, "cap", most)
    return replace(dataset, fingerprint=identity, records=tuple(records))
