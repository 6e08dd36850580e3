"""A trained model, with what `predict` and `load_model` need to know of its training."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Final

import numpy as np

from bpbench.arrays import Samples
from bpbench.curation.recipe import CURATION_VERSION, UNSTATED_VERSION, Recipe, recipe_from
from bpbench.errors import UsageError
from bpbench.evaluation.plausibility import implausibility
from bpbench.models.entry import Entry
from bpbench.models.portable.files import is_model_file, open_model
from bpbench.models.protocol import Inputs, Model
from bpbench.prediction.estimates import recipe_for
from bpbench.storage.runs import read_run

_WATCHED_ROWS: Final = 10_000


@dataclass(frozen=True)
class Trained:
    entry: Entry
    model: Model
    recipe: Recipe
    simulated: bool
    """Whether it learned from simulated data."""


def open_trained(path: Path, registry_files: Sequence[Path] = ()) -> Trained:
    """Open a model file, a run's folder, or the `model` folder in one."""
    path = path / "model" if (path / "run.json").exists() else path
    opened = open_model(path, registry_files)
    if provenance := opened.provenance:
        if not UNSTATED_VERSION <= provenance.curation_version <= CURATION_VERSION:
            raise UsageError(
                f"{path} was trained with curation version {provenance.curation_version}; this "
                f"release supports versions {UNSTATED_VERSION} to {CURATION_VERSION}.",
                "Upgrade bpbench to use it.",
            )
        keys = provenance.model_dump(include={"usual_pat_s"})
        recipe = recipe_from(keys, path, provenance.curation_version)
        return Trained(opened.entry, opened.model, recipe, provenance.exposure.simulated)
    in_run = not is_model_file(path) and (path.parent / "run.json").exists()
    data = read_run(path.parent).dataset if in_run else None
    return Trained(opened.entry, opened.model, recipe_for(data), bool(data and data.simulated))


@dataclass
class Watched:
    """Keeps a model's first answers as it gave them, since a cuff's offset would hide a fault."""

    model: Model
    answers: Samples = field(default_factory=lambda: np.empty((0, 3), np.float32))

    def predict(self, inputs: Inputs) -> Samples:
        predicted = self.model.predict(inputs)
        if len(self.answers) < _WATCHED_ROWS:
            self.answers = np.concatenate([self.answers, predicted])
        return predicted

    def problem(self) -> str | None:
        return implausibility(self.answers)
