"""Do a split's test subjects look like its training subjects more often than strangers would?"""

from typing import Any, Final

import numpy as np

from bpbench.signals import likeness
from bpbench.signals.likeness import Floats, TypicalBeats
from bpbench.splitting.assignment import Part
from bpbench.splitting.protocols import UNSEEN_PROTOCOLS
from bpbench.splitting.splits import Split

_LEVELS: Final = (0.1, 0.01, 0.001)
"""Shares of strangers. The first finds many faint likenesses, and the last a few plain ones."""
_FALSE_ALARMS: Final = 0.01
_MARGIN: Final = 2
"""For cohorts in which strangers look alike more often than `likeness.chance` says."""
_MOST_EXAMPLES: Final = 10

Match = tuple[float, str, str]
"""A test subject's best: the chance of one as good, its record, and the training record."""


def _matches(split: Split, fold: int, all_beats: TypicalBeats) -> list[Match]:
    sides = split.assignments(fold)
    records = [record for side in sides for record in side.dataset.records]
    parts = np.concatenate([np.asarray(side.record_parts) for side in sides])
    seen = np.flatnonzero((parts != Part.UNUSED) & all_beats.any(axis=1))
    beats, tested = all_beats[seen], parts[seen] == Part.TEST
    if tested.all() or not tested.any():
        return []
    searches = [likeness.nearest_outsiders(beats, tested, n) for n in range(likeness.SEARCHES)]
    nearest, distance = map(np.array, zip(*searches, strict=True))
    best = nearest[distance.argmin(axis=0), np.arange(len(seen))]
    chance: Floats = likeness.chance(distance.min(axis=0), likeness.unrelated_scale(beats))
    by_subject: dict[str, list[Match]] = {}
    for row in np.flatnonzero(tested):
        record, other = records[seen[row]], records[seen[best[row]]]
        by_subject.setdefault(record.subject, []).append((chance[row], record.record, other.record))
    rivals = np.count_nonzero(~tested) * _MARGIN
    return [(min(each)[0] * len(each) * rivals, *min(each)[1:]) for each in by_subject.values()]


def audit(split: Split) -> dict[str, Any] | None:
    """Over all its folds. None for a protocol that means to test on its training subjects."""
    if split.settings.protocol not in UNSEEN_PROTOCOLS:
        return None
    from scipy.special import bdtrc

    beats = np.concatenate([dataset.typical_beats() for dataset in split.datasets])
    folds = range(split.settings.folds)
    matches = sorted(match for fold in folds for match in _matches(split, fold, beats))
    # With folds, two look-alikes find each other. That is one piece of evidence.
    subject = {r.record: r.subject for dataset in split.datasets for r in dataset.records}
    tested = len(matches)
    matches = sorted({frozenset(map(subject.get, m[1:])): m for m in reversed(matches)}.values())
    counts = {level: sum(int(match[0] < level) for match in matches) for level in _LEVELS}
    luck = {level: bdtrc(count - 1, tested, level) for level, count in counts.items()}
    unlikely = [level for level in _LEVELS if luck[level] < _FALSE_ALARMS / len(_LEVELS)]
    level = (unlikely or _LEVELS)[0]
    return {
        "suspect": bool(unlikely),
        "subjects": tested,
        "look_alikes": counts[level],
        "by_chance": round(level * tested, 3),
        "examples": [list(match[1:]) for match in matches[: min(counts[level], _MOST_EXAMPLES)]],
    }


def audit_warning(result: dict[str, Any] | None, for_paper: bool = False) -> str | None:
    if not (result and result["suspect"]):
        return None
    tested, trained = result["examples"][0]
    advice = f" For example, {tested} looks like {trained}. Check that each person has only one id."
    return (
        f"This split probably leaks. Of {result['subjects']:,} test subjects, "
        f"{result['look_alikes']:,} or more look like a training subject in their ECG, while "
        f"chance would explain only {result['by_chance']:g}.{'' if for_paper else advice}"
    )
