"""Records whom a model learned from, and finds those people among the tested subjects.

docs/model-files.md gives the rules by which two subjects are taken for the same person.
"""

import re
from collections import Counter
from collections.abc import Iterable, Sequence, Sized
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Final

import numpy as np

from bpbench.curation.recipe import stored_recipe
from bpbench.errors import counted
from bpbench.models.entry import Entry
from bpbench.models.portable.card import Cohort, Exposure, Provenance
from bpbench.models.portable.weights import read_card
from bpbench.sources.databases import DATABASES, LOCAL
from bpbench.splitting.assignment import Assignment, Part
from bpbench.splitting.protocols import UNSEEN_PROTOCOLS
from bpbench.splitting.splits import Split
from bpbench.storage.datasets import Dataset, RecordInfo
from bpbench.storage.fingerprint import fingerprint
from bpbench.storage.runs import RunInfo
from bpbench.storage.windows import key_record

_CUT_FROM: Final = {
    **dict.fromkeys(("mimic3-full", "mimic2", "mimic-bp", "uci", "bidmc"), ("mimic3",)),
    "pulsedb": ("mimic3", "vitaldb"),
}
"""MIMIC-III holds the records of MIMIC-II, from which UCI and BIDMC were cut."""
_SOURCE_OF_ID: Final = {r"p\d{6}": "mimic3", r"p1\d{7}": "mimic4"} | {
    rf"{name}-.+": name for name in DATABASES if name != LOCAL.name
}
"""Ids that mean the same person in any dataset, as `sources.subjects` spells them."""


def _source_of(subject: str) -> str | None:
    return next((db for form, db in _SOURCE_OF_ID.items() if re.fullmatch(form, subject)), None)


def _sources(db: str, subject: str = "") -> set[str]:
    """Return the databases that may have first recorded a subject of `db`."""
    by_id = _source_of(subject) if db in ("pulsedb", LOCAL.name) else None
    return set(_CUT_FROM.get(by_id or db, [by_id or db]))


def _id_hash(db: str, subject: str) -> str:
    return fingerprint("subject", "" if _source_of(subject) else db, subject)


def _ids(records: Iterable[RecordInfo]) -> set[str]:
    return {name for record in records for name in (record.subject, record.source_subject)}


def _record_hashes(dataset: Dataset) -> dict[str, set[str]]:
    """Hash each record by its content, and in a named database also by its name.

    Names survive the choice of other excerpts, and content survives a renaming.
    """
    sharing = Counter(record.digest for record in dataset.records)
    hashes = {}
    for record in dataset.records:
        # All the records of one file have its digest, so there the digest alone tells nothing.
        keys = [[record.digest, record.record.rpartition("/")[2]]]
        keys += [[record.digest]] if sharing[record.digest] == 1 else []
        keys += [[dataset.db, record.record]] if dataset.db != LOCAL.name else []
        hashes[record.record] = {fingerprint("record", *key) for key in keys}
    return hashes


def subjects_in(assignment: Assignment, parts: Sequence[Part]) -> set[str]:
    """Return the ids of the subjects who have a window in one of the parts."""
    records = assignment.dataset.records
    return {
        records[record].subject
        for windows, assigned in assignment.shards()
        for record in np.unique(key_record(windows.key[np.isin(assigned, parts)]))
    }


def _cohort(run: RunInfo, dataset: Dataset | None, subjects: set[str]) -> Cohort:
    data, records = run.dataset, list[RecordInfo]()
    hashes = _record_hashes(dataset) if dataset else {}
    if dataset:
        records = [record for record in dataset.records if record.subject in subjects]
    return Cohort(
        dataset=data.name,
        fingerprint=data.fingerprint,
        db=data.db,
        simulated=data.simulated,
        subjects_guessed=data.subjects_guessed,
        sources=tuple(sorted({db for each in subjects for db in _sources(data.db, each)})),
        split=run.test_split,
        fold=run.fold,
        subjects=tuple(sorted(_id_hash(data.db, each) for each in subjects | _ids(records))),
        records=tuple(sorted({each for record in records for each in hashes[record.record]})),
    )


def _provenance_of_weights(entry: Entry) -> Provenance | None:
    card = read_card(Path(entry.weights)) if entry.weights else None
    return card.provenance if card else None


def inherited(entry: Entry) -> Exposure:
    """Return what an entry's weights had learned from before this run."""
    source = _provenance_of_weights(entry)
    exposure = source.exposure if source else Exposure(unknown=bool(entry.weights))
    if entry.pretrained_on is None:
        return exposure
    databases = tuple(sorted({*exposure.pretrained_on, *entry.pretrained_on}))
    return Exposure(cohorts=exposure.cohorts, pretrained_on=databases)


def provenance_of(
    run: RunInfo, dataset: Dataset | None, subjects: set[str], earlier: Exposure
) -> Provenance:
    """Describe a run that learned from `subjects`. Without its dataset, only their ids are kept."""
    recipe = stored_recipe(run.dataset.recipe, f"dataset {run.dataset.name}")
    cohorts = [*earlier.cohorts, *([_cohort(run, dataset, subjects)] if subjects else [])]
    return Provenance(
        run=run.fingerprint,
        protocol=run.protocol,
        budget=run.budget,
        train_seed=run.train_seed,
        fold=run.fold,
        folds=run.folds,
        cut_short=run.cut_short,
        versions=run.provenance.get("versions", {}),
        curation_version=recipe.curation_version,
        usual_pat_s=recipe.usual_pat_s,
        exposure=earlier.model_copy(update={"cohorts": tuple(cohorts)}),
    )


def model_provenance(run: RunInfo, entry: Entry, training: Assignment) -> Provenance:
    """Return what a new run stores with its model. A model that was only tested learned nothing."""
    if not entry.is_tested_as_is:
        subjects = subjects_in(training, [Part.TRAIN, Part.VALIDATION])
        return provenance_of(run, training.dataset, subjects, inherited(entry))
    source = _provenance_of_weights(entry) or provenance_of(run, None, set(), Exposure())
    return source.model_copy(update={"exposure": inherited(entry)})


@dataclass(frozen=True)
class _Matches:
    """Tested subjects, by how sure it is that the weights have seen them."""

    seen: set[str]
    overlapping: dict[str, str]
    """Each with a database that the weights learned from and that may hold it. No id can tell."""
    namesakes: set[str]
    """They share only an id, between local studies that have no record in common."""


def _joined(matches: Sequence[_Matches]) -> _Matches:
    return _Matches(
        {subject for each in matches for subject in each.seen},
        {subject: db for each in matches for subject, db in each.overlapping.items()},
        {subject for each in matches for subject in each.namesakes},
    )


def _matches(cohort: Cohort, dataset: Dataset, tested: set[str], people_count: bool) -> _Matches:
    """Unless `people_count`, only the tested signal must be new, and its subjects need not be."""
    hashes = _record_hashes(dataset)
    known_ids, known_records = set(cohort.subjects), set(cohort.records)
    shared = [r for r in dataset.records if hashes[r.record] & known_records]
    by_record = {record.subject for record in shared} & tested
    by_id, namesakes, overlapping = set[str](), set[str](), dict[str, str]()
    same_db = cohort.db == dataset.db
    same_study = dataset.db != LOCAL.name or bool(shared) or not known_records
    for record in (each for each in dataset.records if each.subject in tested):
        for name in _ids([record]):
            if _id_hash(dataset.db, name) in known_ids:
                (by_id if same_study or _source_of(name) else namesakes).add(record.subject)
        has_ids = not (cohort.subjects_guessed or record.person)
        sources = _sources(dataset.db, record.subject) - {LOCAL.name}
        if not (same_db or has_ids) and sources & {*cohort.sources}:
            overlapping[record.subject] = cohort.db
    # Another database may hold the very same signal under another record's name.
    if not people_count and same_db and known_records:
        return _Matches(by_record, overlapping, set())
    return _Matches(by_record | by_id, overlapping, namesakes)


def _caveats(entry: Entry, exposure: Exposure, dataset: Dataset) -> list[str]:
    databases, caveats = ", ".join(exposure.pretrained_on), []
    if exposure.unknown:
        caveats.append(
            "The data on which its weights were pretrained is unknown, so it may include the "
            "tested subjects. Name the databases with `pretrained_on` in the model's registry "
            "entry."
        )
    if databases:
        caveats.append(f"Its weights are stated to have been pretrained on {databases}.")
    if databases and dataset.db == LOCAL.name:
        caveats.append("bpbench cannot tell whether your own files come from that data.")
    if exposure.simulated:
        caveats.append("Its weights learned from simulated data.")
    if any(
        cohort.db == dataset.db != LOCAL.name
        and cohort.fingerprint != dataset.fingerprint
        and (cohort.subjects_guessed or dataset.subjects_guessed)
        for cohort in exposure.cohorts
    ):
        caveats.append(
            f"Its weights learned from other records of {dataset.db}. The subjects of that "
            "database are guessed, so some of those records may belong to the tested subjects."
        )
    card = read_card(Path(entry.weights)) if entry.weights else None
    if card and card.input and entry.input:
        keys = [key for key, value in card.input if getattr(entry.input, key) != value]
        if changed := [key for key in keys if key not in ("waveform", "label")]:
            caveats.append(
                f"Its input differs from what its weights were trained on: {', '.join(changed)}."
            )
    return caveats


def _in_fold(exposure: Exposure, split: Split, fold: int, tested: set[str]) -> _Matches:
    dataset, people_count = split.datasets[-1], split.settings.protocol in UNSEEN_PROTOCOLS
    matches = [
        _matches(cohort, dataset, tested, people_count)
        for cohort in exposure.cohorts
        # A training on this very fold held out the tested windows.
        if people_count or (cohort.split, cohort.fold) != (split.fingerprint, fold)
    ]
    for db in exposure.pretrained_on:
        drawn = {each: db for each in tested if _sources(dataset.db, each) & _sources(db)}
        matches.append(_Matches(set(), drawn, set()))
    return _joined(matches)


def with_exposure(run: RunInfo, entry: Entry, split: Split) -> RunInfo:
    """Take away a run's rank if its weights had seen a tested subject, and add any caveats.

    The run's own fold decides. The counts cover every fold, as the row of a board does.
    """
    if not entry.weights and entry.pretrained_on is None:
        return run
    exposure = inherited(entry)
    tested = [subjects_in(split.testing(fold), [Part.TEST]) for fold in range(run.folds)]
    folds = [_in_fold(exposure, split, fold, subjects) for fold, subjects in enumerate(tested)]
    own, whole = folds[run.fold], _joined(folds)

    def share(subjects: Sized) -> str:
        return f"{len(subjects):,} of the {counted(len(set().union(*tested)), 'subject')} tested"

    unranked, caveats = "", _caveats(entry, exposure, split.datasets[-1])
    if own.seen:
        what = "" if run.protocol in UNSEEN_PROTOCOLS else "the tested records of "
        unranked = f"Its weights have already seen {what}{share(whole.seen)}."
    elif own.overlapping:
        databases = ", ".join(sorted(set(whole.overlapping.values())))
        unranked = (
            f"Its weights learned from {databases}, which may hold {share(whole.overlapping)}."
        )
    if own.namesakes - own.seen:
        caveats.append(
            "Its weights learned from a local study with the same ids as "
            f"{share(whole.namesakes - whole.seen)}. The two share no record, so these are taken "
            "to be different people."
        )
    return replace(run, unranked=run.unranked or unranked, caveats=[*run.caveats, *caveats])
