"""Which rows lose their rank because their weights have seen a tested subject."""

from dataclasses import replace
from itertools import count

import numpy as np
import pytest

from bpbench.evaluation.exposure import model_provenance, with_exposure
from bpbench.evaluation.plausibility import implausibility
from bpbench.models.entry import Entry
from bpbench.models.portable.card import card_of
from bpbench.models.portable.graphs import with_card
from bpbench.splitting.protocols import SplitSettings
from bpbench.splitting.splits import Split
from bpbench.storage.datasets import open_dataset
from bpbench.storage.fingerprint import fingerprint
from bpbench.storage.runs import RunInfo
from bpbench.storage.workspace import Workspace
from tests.support import graphs

NUMBERS = count()
TRAINED = Entry(name="m", builder="m.py:build", input=graphs.PPG_INPUT)


@pytest.fixture(scope="module")
def data(curated):
    """Describes the eight curated records anew. In each name, {} stands for a record's number."""
    dataset = open_dataset(Workspace(curated))

    def described(db="local", subject="{}", record="r{}", digest="a{}", guessed=False):
        records = tuple(
            replace(
                each,
                record=record.format(n),
                subject=subject.format(n),
                source_subject=subject.format(n),
                digest=digest.format(n),
                person=subject.format(n) if guessed else None,
            )
            for n, each in enumerate(dataset.records)
        )
        identity = fingerprint(db, subject, record, digest)
        changes = {"db": db, "subjects_guessed": guessed, "simulated": False}
        return replace(dataset, records=records, fingerprint=identity, **changes)

    return described


def run_of(split):
    settings = split.settings
    return RunInfo(
        "f", "m", "user", split.dataset.info, settings.protocol, split.fingerprint, {}, 0
    )


@pytest.fixture
def weights(tmp_path):
    """Gives an entry whose file was trained on a split, and holds all but its test subjects."""

    def exported(split, entry=TRAINED):
        provenance = model_provenance(run_of(split), entry, split.training(0))
        path = tmp_path / f"{next(NUMBERS)}.onnx"
        path.write_bytes(with_card(graphs.constant(120, 80), card_of(entry, provenance)))
        return Entry(name="m", weights=str(path), input=graphs.PPG_INPUT)

    return exported


def judged(entry, split):
    return with_exposure(run_of(split), entry, split)


def split_of(dataset, protocol="subject"):
    """Two of the eight subjects are tested."""
    return Split(dataset, SplitSettings(protocol))


def all_tested(dataset):
    return Split(dataset, SplitSettings(test_dataset="other"), dataset)


MIMIC = {"db": "mimic3", "subject": "p00000{}"}
UCI = {"db": "uci", "subject": "uci-{}", "guessed": True}
OTHER_FILES = {"record": "other{}", "digest": "b{}"}
SEEN, OVERLAP = "already seen 6 of the 8 subjects", "may hold 8 of the 8 subjects"


@pytest.mark.parametrize(
    ("trained", "tested", "reason", "caveat"),
    [
        ({}, {}, SEEN, ""),
        ({}, {"subject": "renamed{}", "record": "renamed{}"}, SEEN, ""),
        ({}, {"digest": "b{}"}, "", "same ids as 6 of the 8"),
        ({}, {"subject": "new{}", **OTHER_FILES}, "", ""),
        ({"digest": "one-file"}, {"subject": "new{}", "digest": "one-file"}, SEEN, ""),
        (MIMIC, MIMIC | OTHER_FILES | {"db": "pulsedb"}, SEEN, ""),
        (MIMIC, MIMIC | OTHER_FILES | {"db": "local"}, SEEN, ""),
        (MIMIC, {"db": "mimic-bp", "subject": "p10000{}", **OTHER_FILES}, "", ""),
        (MIMIC, UCI | OTHER_FILES, OVERLAP, ""),
        (UCI, MIMIC | OTHER_FILES, OVERLAP, ""),
        (UCI, UCI | {"subject": "uci-regrouped{}", "digest": "b{}"}, SEEN, "are guessed"),
        (UCI, UCI | OTHER_FILES | {"subject": "uci-new{}"}, "", "are guessed"),
        (UCI, {"db": "vitaldb", "subject": "vitaldb-{}", **OTHER_FILES}, "", ""),
    ],
)
def test_the_same_person_is_found_by_id_or_by_record(
    data, weights, trained, tested, reason, caveat
):
    run = judged(weights(split_of(data(**trained))), all_tested(data(**tested)))
    assert reason in run.unranked and bool(run.unranked) == bool(reason)
    assert caveat in " ".join(run.caveats) and bool(run.caveats) == bool(caveat)


def test_weights_keep_their_rank_on_the_subjects_that_their_training_held_out(data, weights):
    split = split_of(data())
    run = judged(weights(split), split)
    assert (run.unranked, run.caveats) == ("", [])


def test_later_trainings_inherit_what_their_weights_had_seen(data, weights):
    first = weights(split_of(data())).model_copy(update={"pretrained_on": ("vitaldb",)})
    elsewhere = data(subject="new{}", **OTHER_FILES)
    as_is = weights(split_of(elsewhere), first)
    tuned = weights(split_of(elsewhere), first.model_copy(update={"head": "ridge"}))
    assert not judged(as_is, all_tested(elsewhere)).unranked
    for dataset in (data(), elsewhere):
        assert SEEN in judged(tuned, all_tested(dataset)).unranked
    vitaldb = data("vitaldb", "vitaldb-{}", digest="c{}")
    assert OVERLAP in judged(tuned, all_tested(vitaldb)).unranked


@pytest.mark.parametrize("protocol", ["temporal", "random"])
def test_where_subjects_are_seen_by_design_only_the_tested_signal_must_be_new(
    data, weights, protocol
):
    split = split_of(data(**MIMIC), protocol)
    assert not judged(weights(split), split).unranked
    assert not judged(weights(split_of(data(**MIMIC, **OTHER_FILES))), split).unranked
    assert "tested records of 6" in judged(weights(split_of(split.dataset)), split).unranked


@pytest.mark.parametrize(
    ("pretrained_on", "tested", "is_ranked"),
    [
        (["mimic3"], MIMIC, False),
        (["mimic3"], UCI, False),
        (["uci"], MIMIC | {"db": "mimic-bp"}, False),
        (["pulsedb"], {"db": "vitaldb", "subject": "vitaldb-{}"}, False),
        (["vitaldb"], {"db": "pulsedb", "subject": "vitaldb-{}"}, False),
        (["vitaldb"], MIMIC | {"db": "pulsedb"}, True),
        (["mimic3", "mesa"], {"db": "ppg-bp", "subject": "ppg-bp-{}"}, True),
        (["mimic3"], MIMIC | {"db": "local"}, False),
        (["mimic3"], {}, True),
    ],
)
def test_pretraining_on_an_overlapping_database_takes_the_rank(
    data, pretrained_on, tested, is_ranked
):
    entry = Entry(name="m", builder="m.py:build", pretrained_on=pretrained_on)
    run = judged(entry, all_tested(data(**tested)))
    assert (not run.unranked) if is_ranked else OVERLAP in run.unranked
    assert pretrained_on[0] in run.caveats[0]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([[120, 80]] * 200 + [[400, 80], [70, 75], [np.nan] * 2], None),
        ([[np.nan] * 2], None),
        ([[0.3, -0.1], [-1.2, 0.4]], "converted to mmHg"),
        ([[2735, 1400], [-900, 80]], "input is probably not scaled"),
        ([[120, 80]] * 200 + [[1e6, 80]], "Some of its predictions"),
        ([[80, 120], [75, 130]], "swapped"),
    ],
)
def test_implausible_predictions_get_their_likely_cause(rows, cause):
    problem = implausibility(np.array(rows, np.float32))
    assert cause in problem if cause else problem is None
