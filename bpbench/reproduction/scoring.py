"""Scores each test segment against its own label, as the papers do."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bpbench.errors import BpbenchError
from bpbench.evaluation.example_sources import Source
from bpbench.evaluation.examples import ShardExamples, part_examples
from bpbench.evaluation.inference import BATCH_SEGMENTS, predict_batch, with_answers
from bpbench.models.protocol import Model
from bpbench.splitting.assignment import Assignment, Part
from bpbench.storage.fingerprint import identity_fields
from bpbench.storage.runs import Predictions


@dataclass(frozen=True)
class SegmentScorer:
    """Implements `evaluation.jobs.Scorer`."""

    tuned_on: int = 0
    """This many of each person's first segments fine-tune the model, and get no answer."""

    @property
    def identity(self) -> list[object]:
        return list(identity_fields(self).values())

    def score(
        self, model: Model, source: Source, testing: Assignment, blank: Predictions
    ) -> Predictions:
        """Return one row for each test segment, with its own label in place of its window's."""
        (test,) = part_examples(source, testing, [Part.TEST])
        if not len(test):
            raise BpbenchError("none of its segments lies wholly in the test set.")
        pieces = [
            (key, batch.y, predict_batch(used, batch.inputs) if used else batch.y * np.nan)
            for used, examples in self._models(model, test, testing.settings.seed)
            for key, batch in examples.keyed(BATCH_SEGMENTS)
        ]
        key, labels, predicted = map(np.concatenate, zip(*pieces, strict=True))
        order = np.argsort(key, kind="stable")
        rows = np.searchsorted(blank.key, key[order])
        repeated = replace(blank, **{name: each[rows] for name, each in blank.columns().items()})
        return with_answers(replace(repeated, reference=labels[order]), predicted[order])

    def _models(
        self, model: Model, test: ShardExamples, seed: int
    ) -> Iterator[tuple[Model | None, ShardExamples]]:
        """Yield each run of test segments with the model that answers it, if any does."""
        if not self.tuned_on:
            yield model, test
            return
        for person in map(test.of_group, test.groups()):
            first = person.between(0, self.tuned_on)
            yield None, first
            if len(person) > self.tuned_on:
                yield model.finetuned(first, seed), person.between(self.tuned_on, len(person))
