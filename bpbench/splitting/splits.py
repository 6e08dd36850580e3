"""A split: a small rule over a dataset's manifest, never a table of its windows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Final

import numpy as np

from bpbench.arrays import WINDOW_S
from bpbench.errors import UsageError, counted, first_few
from bpbench.metrics.readings import FEWEST_SUBJECTS
from bpbench.sources.databases import LOCAL
from bpbench.spelling import setting
from bpbench.splitting.assignment import (
    GAP_WINDOWS,
    PART_NAMES,
    AllTested,
    Assignment,
    FewerTrained,
    NoneValidating,
    OnValidation,
    Part,
    listed_parts,
    time_cuts,
)
from bpbench.splitting.calibration_age import CalibrationGaps, find_gaps
from bpbench.splitting.protocols import UNSEEN_PROTOCOLS, CalibrationPlan, SplitSettings
from bpbench.splitting.timeline import Timeline, build_timeline
from bpbench.storage.datasets import Dataset, open_dataset
from bpbench.storage.fingerprint import fingerprint

SPLIT_VERSION: Final = 1
"""Raise it with any change to the part that a window gets."""
_NEEDED: Final = {Part.TRAIN, Part.VALIDATION, Part.TEST}


def _ids(dataset: Dataset) -> set[str]:
    people = set(dataset.subjects)
    return people | {r.source_subject for r in dataset.records if r.subject in people}


def _ids_compare(a: Dataset, b: Dataset) -> bool:
    return (
        a.db == b.db or LOCAL.name in (a.db, b.db) or not (a.subjects_guessed or b.subjects_guessed)
    )


def refuse_shared_data(train: Dataset, test: Dataset) -> None:
    from bpbench.curation.repeats import shared_samples

    pair = f"datasets '{train.name}' and '{test.name}'"
    fix = f"Curate the two datasets from different people, or leave out {setting('test_dataset')}."
    if _ids_compare(train, test) and (people := sorted(_ids(train) & _ids(test))):
        raise UsageError(f"{pair} share subjects: {first_few(people)}.", fix)
    if records := shared_samples(train, test):
        raise UsageError(
            f"{pair} share samples: {first_few([f'{a} with {b}' for a, b in records])}.",
            fix,
        )


@dataclass(frozen=True)
class Split:
    dataset: Dataset
    settings: SplitSettings
    test_dataset: Dataset | None = None
    train_subjects: int | None = field(default=None, kw_only=True)
    """Train on only this many subjects. The test is the same, and so is the fingerprint."""
    validates: str | None = field(default=None, kw_only=True)
    """If the validation part is scored, the fingerprint of the split that scores the test part."""

    def with_all_subjects(self) -> "Split":
        """Undo `train_subjects`. Without it the split is not copied, and so keeps its caches."""
        return replace(self, train_subjects=None) if self.train_subjects else self

    def on_validation(self) -> "Split":
        """Return the split that trains as this one does, and scores its validation part."""
        return replace(self, test_dataset=None, validates=self.validates or self.fingerprint)

    def content(self) -> dict[str, Any]:
        """Return the settings that decide the split, as they are stored."""
        on = {"on": "validation", "validates": self.validates} if self.validates else {}
        return self.settings.content() | on

    def training_content(self) -> dict[str, Any]:
        """Return the settings that decide what a model is trained and validated on."""
        # `calibrated` trains on what `subject` trains on.
        protocol = "subject" if self.settings.calibration else self.settings.protocol
        subset = {"train_subjects": self.train_subjects} if self.train_subjects else {}
        return replace(self.settings, protocol=protocol, suite=None).content() | subset

    @property
    def fingerprint(self) -> str:
        data = [dataset.fingerprint for dataset in self.datasets]
        return fingerprint("split", SPLIT_VERSION, data, self.content())

    @property
    def datasets(self) -> list[Dataset]:
        return [self.dataset, self.test_dataset] if self.test_dataset else [self.dataset]

    @cached_property
    def _timelines(self) -> list[Timeline]:
        return [build_timeline(dataset) for dataset in self.datasets]

    @cached_property
    def calibration_gaps(self) -> CalibrationGaps:
        """Under `calibrated` only. It reads every fold's windows, and every run asks for it."""
        return find_gaps(self.datasets[-1], map(self.testing, range(self.settings.folds)))

    def training(self, fold: int) -> Assignment:
        """Of the dataset that holds the training and validation windows."""
        given = self.dataset, self._timelines[0], self.settings, fold
        return (
            FewerTrained(*given, self.train_subjects) if self.train_subjects else Assignment(*given)
        )

    def count_trained(self, fold: int) -> int | None:
        """Count the training subjects. Return None if the protocol does not split by subject."""
        if self.settings.protocol not in UNSEEN_PROTOCOLS:
            return None
        side = self.training(fold)
        return len(np.unique(side.timeline.subject[side.record_parts == Part.TRAIN]))

    def scores_any(self, fold: int) -> bool:
        return any((parts == Part.TEST).any() for _, parts in self.testing(fold).shards())

    def count_tested(self, enough: int) -> int:
        """Count the subjects that any fold scores, and stop once there are `enough`."""
        subjects: set[int] = set()
        for testing in map(self.testing, range(self.settings.folds)):
            for windows, parts in testing.shards():
                subjects.update(
                    np.unique(testing.timeline.subject_of(windows.key[parts == Part.TEST]))
                )
                if len(subjects) >= enough:
                    return enough
        return len(subjects)

    def baseline_training(self, fold: int) -> Assignment:
        """With listed folds a baseline learns from all the others, as their publishers' does."""
        if self.validates or not self.settings.fold_lists:
            return self.training(fold)
        return NoneValidating(self.dataset, self._timelines[0], self.settings, fold)

    def testing(self, fold: int) -> Assignment:
        """Of the dataset that holds the test and calibration windows."""
        if self.validates:
            return OnValidation(self.dataset, self._timelines[0], self.settings, fold)
        if self.test_dataset is None:
            return self.training(fold)
        return AllTested(self.test_dataset, self._timelines[1], self.settings, fold)

    def assignments(self, fold: int) -> list[Assignment]:
        """One for each of `datasets`."""
        return [self.training(fold), self.testing(fold)][: len(self.datasets)]


def cannot_rank(tested: int, of: int, settings: Mapping[str, Any], folds: int) -> str:
    """Say that a split with these stored settings tests too few of its dataset's subjects."""
    part = settings.get("on", "test")
    folds_help = tested < of and folds == 1 and part == "test" and not settings.get("suite")
    advice = f" To test every subject, use {setting('folds')}." if folds_help else ""
    size = counted(tested, f"{part} subject")
    return f"This leaderboard cannot rank: it has {size}, and needs {FEWEST_SUBJECTS}.{advice}"


def ranking_warning(split: Split) -> str:
    """Warn before training if the split's board will be too small to rank."""
    if (tested := split.count_tested(FEWEST_SUBJECTS)) >= FEWEST_SUBJECTS:
        return ""
    return cannot_rank(
        tested, len(split.datasets[-1].subjects), split.content(), split.settings.folds
    )


def calibration_remarks(split: Split) -> list[str]:
    """Return the remarks on a split's calibrations that each of its runs stores for the board."""
    return split.calibration_gaps.remarks() if split.settings.calibration else []


def calibration_warnings(split: Split) -> list[str]:
    """Return the warnings to give before training. A suite's split is fixed, so it has none."""
    if not split.settings.calibration or split.settings.suite:
        return []
    return split.calibration_gaps.warnings(split.content())


def suite_departures(split: Split) -> list[str]:
    """Describe each way in which a split departs from its suite's lists, or leaks by them."""
    if not (sides := split.settings.listed_sides(0)):
        return []
    subject = {record.record: record.subject for record in split.dataset.records}
    remarks = [
        f"Two subjects share one recording, which is kept as published: {b} and {a} are the same."
        for a, b in ((each["record_a"], each["record_b"]) for each in split.dataset.overlaps)
        if subject[a] != subject[b]
    ]
    side = split.training(0)
    listed, assigned = listed_parts(split.dataset, sides), np.asarray(side.record_parts)
    if count := (
        (listed != assigned) & (assigned == Part.UNUSED) & (side.timeline.subject >= 0)
    ).sum():
        remarks.append(
            f"The split leaves out {count:,} of the records listed for training or validation, "
            "since their subject is also in another part of the split."
        )
    if "validation" in sides and Part.VALIDATION not in listed:
        remarks.append(
            f"With no {first_few(sides['validation'])}, {split.settings.validation_percent}% of "
            "the training set is used for validation."
        )
    return remarks


def _empty_side(split: Split, fold: int, empty: set[Part]) -> UsageError:
    name, count = PART_NAMES[max(empty)], len(split.dataset.subjects)
    if (sides := split.settings.listed_sides(fold)) and max(empty) != Part.VALIDATION:
        cause = (
            f"The suite takes that set from {first_few(sides[name])}, and needs two subjects for "
            "training"
        )
    else:
        cause = (
            "A suite assigns each subject to the training, validation or test set by the "
            "subject's id, so a few subjects may not fill all three sets"
        )
    return UsageError(
        f"none of the {count:,} subjects of dataset '{split.dataset.name}' is in the {name} set.",
        f"{cause}. Use a more complete local copy, or split this dataset without "
        f"{setting('suite')}.",
    )


def _check_readings(plan: CalibrationPlan, most: int) -> None:
    if most < 2:
        raise UsageError(
            "no test subject has a second reading to test on; the first reading is used for "
            "calibration.",
            f"Use {setting('protocol', 'subject')}.",
        )
    if plan.windows != CalibrationPlan().windows:
        raise UsageError(
            f"a calibration is one reading here, so {setting('calibration_s')} has no effect.",
            f"Leave it out. {setting('label_span_s')} sets how much signal a reading covers.",
        )


def _check_subjects(split: Split, fold: int) -> None:
    settings, testing = split.settings, split.testing(fold)
    sides = [np.asarray(side.record_parts) for side in split.assignments(fold)]
    if empty := _NEEDED.difference(np.concatenate(sides).tolist()):
        if settings.sides or settings.fold_lists:
            raise _empty_side(split, fold, empty)
        count = len(split.dataset.subjects)
        folds = f" into {settings.folds} folds" if settings.folds > 1 else ""
        raise UsageError(
            f"dataset '{split.dataset.name}' has too few subjects to split{folds}: {count}. The "
            "training, validation and test sets each need their own subjects.",
            f"Curate more subjects, or use fewer {setting('folds')}."
            if folds
            else f"Curate more subjects, or use {setting('protocol', 'temporal')}, which splits "
            "each subject's recordings by time.",
        )
    if not (plan := settings.calibration):
        return
    timeline = testing.timeline
    longest = timeline.person_windows[timeline.person[sides[-1] == Part.TEST]].max()
    if timeline.readings:
        _check_readings(plan, longest)
    elif longest <= plan.windows:
        raise UsageError(
            f"a calibration of {plan.calibration_s:g} s leaves nothing to test: "
            f"the longest test subject has {longest * WINDOW_S} s of kept signal.",
            f"Use a shorter {setting('calibration_s')}.",
        )
    waits = plan.calibration_gap_s or plan.recalibrate_min
    if waits and not split.scores_any(fold):
        raise UsageError(
            "the calibrations and the gaps after them leave nothing to test.",
            f"Use a shorter {setting('calibration_gap_s')}, "
            f"or a longer {setting('recalibrate_min')}.",
        )


def _check_times(split: Split, fold: int) -> None:
    timeline = split.training(fold).timeline
    windows, (validation, gap, _) = timeline.person_windows, time_cuts(timeline, split.settings)
    if timeline.readings and windows.max() < 3:
        raise UsageError(
            f"no subject of dataset '{split.dataset.name}' has the 3 readings that a split in time "
            "needs.",
            f"Use {setting('protocol', 'subject')}.",
        )
    if not (validation < gap).any():
        raise UsageError(
            f"no subject of dataset '{split.dataset.name}' is long enough to split in time: the "
            f"longest has {windows.max() * WINDOW_S} s of kept signal, and the gap alone takes "
            f"{GAP_WINDOWS * WINDOW_S} s.",
            f"Curate longer recordings, or use {setting('protocol', 'subject')}.",
        )


def _check_windows(split: Split, fold: int) -> None:
    empty = set(_NEEDED)
    for _, parts in split.training(fold).shards():
        empty -= set(np.unique(parts).tolist())
        if not empty:
            return
    if split.settings.sides:
        raise _empty_side(split, fold, empty)
    raise UsageError(
        f"dataset '{split.dataset.name}' has too few windows to split: "
        f"{split.dataset.windows_kept}. None was assigned to the {PART_NAMES[min(empty)]} set.",
        f"Curate more data, or use fewer {setting('folds')}.",
    )


_CHECKS: Final = {
    "subject": _check_subjects,
    "calibrated": _check_subjects,
    "temporal": _check_times,
    "random": _check_windows,
}


def check_split(split: Split) -> None:
    """Refuse a split that has an empty part, or whose test dataset is not independent."""
    for used in split.datasets:
        if not used.windows_kept:
            raise UsageError(
                f"dataset '{used.name}' has no kept window.", "`bpbench inspect` shows why."
            )
    if split.test_dataset:
        refuse_shared_data(split.dataset, split.test_dataset)
    for fold in range(split.settings.folds):
        _CHECKS[split.settings.protocol](split, fold)


def validation_split(split: Split) -> Split:
    """Return `split.on_validation()`, if each of its folds has something to score."""
    validation = split.on_validation()
    if not all(map(validation.scores_any, range(split.settings.folds))):
        raise UsageError(
            "after calibration, the validation subjects have no windows left to score.",
            f"Curate longer recordings, or use {setting('protocol', 'subject')}.",
        )
    return validation


def training_subsets(split: Split, counts: Sequence[int]) -> list[Split]:
    """Return a split for each number of training subjects, or with none the split itself."""
    if not counts:
        return [split]
    most = max(split.count_trained(fold) or 0 for fold in range(split.settings.folds))
    if not most:
        raise UsageError(
            f"the {split.settings.protocol} protocol tests on its training subjects, so "
            f"{setting('train_subjects')} cannot leave any out.",
            f"Use {setting('protocol', 'subject')} or calibrated.",
        )
    if max(counts) > most:
        raise UsageError(
            f"{setting('train_subjects', max(counts))} is too many: the split has {most:,} "
            "training subjects.",
            f"Give at most {most}.",
        )
    return [replace(split, train_subjects=n) if n < most else split for n in sorted(set(counts))]


def open_split(dataset: Dataset, settings: SplitSettings) -> Split:
    """Apply the settings to a dataset, with no check that its parts are filled."""
    name = settings.test_dataset
    return Split(dataset, settings, open_dataset(dataset.workspace, name) if name else None)


def make_split(dataset: Dataset, settings: SplitSettings) -> Split:
    """Divide a dataset's windows into training, validation and test, and check the result."""
    split = open_split(dataset, settings)
    check_split(split)
    return split
