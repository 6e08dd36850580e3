"""Checks that a test dataset holds nobody from the training dataset."""

from collections.abc import Sequence
from typing import Final

from bpbench.errors import UsageError
from bpbench.storage.datasets import Dataset

_FIX: Final = "Curate the two from different people, or leave out --test-dataset."


def some(names: Sequence[str], most: int = 5) -> str:
    """The first few names, and how many are left."""
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def _ids(dataset: Dataset) -> set[str]:
    people = set(dataset.subjects)
    return people | {r.source_subject for r in dataset.records if r.subject in people}


def _ids_compare(a: Dataset, b: Dataset) -> bool:
    return a.db == b.db or not (a.subjects_guessed or b.subjects_guessed)


def refuse_shared_data(train: Dataset, test: Dataset) -> None:
    from bpbench.curation.repeats import shared_samples

    pair = f"datasets '{train.name}' and '{test.name}'"
    if _ids_compare(train, test) and (people := sorted(_ids(train) & _ids(test))):
        raise UsageError(f"{pair} share subjects: {some(people)}.", _FIX)
    if records := shared_samples(train, test):
        raise UsageError(
            f"{pair} share samples: {some([f'{a} with {b}' for a, b in records])}.", _FIX
        )
