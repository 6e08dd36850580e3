"""The naive baselines that repeat a test subject's known pressures, and see no signal at all."""

from collections.abc import Callable
from typing import Final

import numpy as np

from bpbench.arrays import Mask, Samples
from bpbench.splitting.assignment import Assignment, Part, Parts
from bpbench.storage.runs import Predictions
from bpbench.storage.windows import Windows, key_record


def _person_means(
    testing: Assignment, blank: Predictions, known: Callable[[Windows, Parts], Mask]
) -> Samples:
    """For each test window, the mean label of its person's `known` windows; NaN with none."""
    sums = np.zeros((len(testing.timeline.person_windows), 4))
    for windows, parts in testing.shards():
        known_windows = windows.take(known(windows, parts))
        counted = np.column_stack([known_windows.labels, np.ones(len(known_windows))])
        np.add.at(sums, testing.timeline.person_of(known_windows.key), counted)
    with np.errstate(invalid="ignore"):
        means = (sums[:, :3] / sums[:, 3:]).astype(np.float32)
    return means[testing.timeline.person_of(blank.key)]


def last_reading(testing: Assignment, blank: Predictions) -> Samples:
    if blank.reading is not None:
        return blank.reading
    return _person_means(testing, blank, lambda windows, _: testing.last_trained(windows.key))


def subject_mean(testing: Assignment, blank: Predictions) -> Samples:
    return _person_means(testing, blank, lambda _, parts: parts == Part.TRAIN)


def nearest_label(testing: Assignment, blank: Predictions) -> Samples:
    """In the same record, and the earlier of two as near. With none there, the person's mean."""
    answers = subject_mean(testing, blank)
    for windows, parts in testing.shards():
        known, key = windows.take(parts == Part.TRAIN), windows.key[parts == Part.TEST]
        if len(known):
            after = np.searchsorted(known.key, key)
            before, after = (rows.clip(0, len(known) - 1) for rows in (after - 1, after))
            nearest = np.where(key - known.key[before] <= known.key[after] - key, before, after)
            same_record = key_record(known.key[nearest]) == key_record(key)
            answers[np.searchsorted(blank.key, key[same_record])] = known.labels[
                nearest[same_record]
            ]
    return answers


LABEL_BASELINES: Final = {
    "last-reading": last_reading,
    "subject-mean": subject_mean,
    "nearest-label": nearest_label,
}
"""By the `recalls` of a registry entry."""
