"""A user's groups of subjects, such as age, sex or atrial fibrillation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from bpbench.metrics.breakdown import Grouping

_NOT_GIVEN: Final = "not given"


@dataclass(frozen=True)
class SubjectGroups:
    subjects: dict[str, int]
    """Each subject's row in `columns`."""
    columns: list[Grouping]

    def groupings(self, subjects: Sequence[str], subject: NDArray[Any]) -> list[Grouping]:
        """For windows whose `subject` is an index into `subjects`."""
        rows = np.array([self.subjects.get(name, -1) for name in subjects])
        found = []
        for column in self.columns:
            group = np.where(rows < 0, -1, column.group[rows]).astype(np.int16)
            group[group < 0] = len(column.names)
            found.append(Grouping(column.by, [*column.names, _NOT_GIVEN], group[subject]))
        return found
