import csv
import io
from dataclasses import replace

import numpy as np
import pytest

from bpbench.curation.drop_report import drop_report_content, record_outcomes
from bpbench.curation.summary import summarise
from bpbench.reporting.inspection import dataset_page
from bpbench.sources.cohort import _on_a_side
from bpbench.sources.identity import ABSENT, with_absent_as_one
from bpbench.sources.recording import Listing, RecordRef, Skipped
from bpbench.storage.datasets import dataset_names, open_dataset
from bpbench.storage.workspace import Workspace
from tests.released.archive import unpack
from tests.support.cli import bpbench, bpbench_json
from tests.support.curating import simulated, write_signals
from tests.support.studies import write_ppg
from tests.support.tables import write_table_dataset


def counts(flow):
    """Each step's and each reason's records and subjects."""
    rows = {step: (each["records"], each["subjects"]) for step, each in flow.items()}
    reasons = [reason for each in flow.values() for reason in each.get("reasons", ())]
    return rows | {each["reason"]: (each["records"], each["subjects"]) for each in reasons}


@pytest.fixture(scope="module")
def ward(tmp_path_factory):
    """Ann keeps one of three records. Bo's last one has a dead line, and Cy's are all skipped."""
    folder = tmp_path_factory.mktemp("ward")
    good, dead = simulated(1, 0.5), simulated(2, 0.5)
    dead["abp"] = np.zeros_like(dead["abp"])
    records = {
        "ann_1": good,
        "ann_2": simulated(3, 0.5) | {"abp": dead["abp"]},
        "ann_3": {"ecg": good["ecg"], "ppg": good["ppg"]},
        "=bo_1": dead,
        "=bo_2": {"ecg": good["ecg"], "abp": good["abp"]},
        "cy_1": {role: samples[:250] for role, samples in good.items()},
        "cy_2": {"ecg": good["ecg"], "ppg": good["ppg"]},
        "nameless": good,
    }
    for name, signals in records.items():
        write_signals(folder / "in" / name, signals)
    flags = ("--from", folder / "in", "--subjects-from", "{subject}_*")
    return folder / "work", flags, bpbench_json("curate", *flags, workspace=folder / "work")


def test_a_subject_is_lost_at_the_step_that_takes_their_last_record(ward):
    root, flags, facts = ward
    assert counts(facts["flow"]) == {
        "found": (8, 3),
        "skipped": (5, 1),
        "no_subject": (1, 0),
        "lacks_signal": (3, 0),
        "too_short": (1, 1),
        "read": (3, 2),
        "no_window": (2, 1),
        "zeroing": (2, 1),
        "kept": (1, 1),
    }
    assert facts["flow_notes"] == ["The subject of 1 skipped record is not known."]
    printed = " ".join(bpbench("curate", *flags, workspace=root).stdout.split())
    assert "kept no window 2 1 zeroing 2 1 the pressure is near zero kept 1 1" in printed


def test_export_lists_every_record_and_keeps_names_as_text(ward):
    root, _, facts = ward
    text = bpbench("export", "--what", "records", workspace=root).stdout
    rows = {row["record"]: row for row in csv.DictReader(io.StringIO(text))}
    assert len(rows) == 8 and "no ABP" in rows["cy_2"]["message"]
    dead = [rows["'=bo_1"][name] for name in ("outcome", "reason", "dropped_zeroing")]
    assert dead == ["no_window", "zeroing", "6"]
    listed = bpbench_json("export", "--what", "records", workspace=root)
    windows = sum(row["windows_kept"] + row["windows_dropped"] for row in listed)
    assert windows == facts["windows_total"]
    refused = bpbench("export", "--what", "records", "--folds", 2, workspace=root, exit_code=2)
    assert "--folds has no meaning" in refused.stderr


def test_a_subject_with_no_cuff_reading_is_counted(tmp_path):
    write_ppg(tmp_path / "in", ["a_1", "b_1"], minutes=0.2)
    (table := tmp_path / "cuff.csv").write_text("subject,sbp,dbp\na,120,80")
    flags = ("--from", tmp_path / "in", "--labels", table, "--subjects-from", "{subject}_*")
    flow = counts(bpbench_json("curate", *flags, workspace=tmp_path / "work")["flow"])
    assert (flow["found"], flow["no_label"], flow["kept"]) == ((2, 2), (1, 1), (1, 1))


def test_one_message_for_many_records_counts_them_all(tmp_path):
    absent = with_absent_as_one([Skipped(f"r{n}", ABSENT) for n in range(1200)])
    refs = tuple(RecordRef(name, tmp_path, "wfdb", 0) for name in "abcd")
    listing, _ = _on_a_side(Listing(refs, tuple(absent)), ["a"])
    skipped = [vars(item) for item in listing.skipped]
    dataset = write_table_dataset(tmp_path, {"a": ("a", 5)}, skipped=skipped)
    flow = counts(drop_report_content(dataset)["flow"])
    assert (flow["found"], flow["absent"], flow["not_selected"]) == ((1204, 1), (1200, 0), (3, 0))


def test_an_older_manifests_skipped_records_get_their_subject_from_their_name(tmp_path):
    records = {"p00/p000001/a": ("p000001", 5)}
    skipped = [{"record": f"p00/p00000{n}/b", "reason": "it is truncated"} for n in (1, 2)]
    cohort = {"subjects": 200, "whole_copy": {"subjects": 10_000}}
    dataset = write_table_dataset(tmp_path, records, db="mimic3", skipped=skipped, cohort=cohort)
    facts = drop_report_content(dataset)
    assert counts(facts["flow"])["unreadable"] == (2, 1)
    assert facts["flow_notes"] == [
        "Only up to 200 eligible subjects of the source's 10,000 were chosen and are counted here."
    ]


def test_gaps_are_the_main_reason_only_if_there_is_no_other(tmp_path):
    dataset = write_table_dataset(tmp_path, {"a": ("a", 5)})
    drops = [{"no_signal": 90, "flush": 1, "zeroing": 9}, {"no_signal": 100}]
    records = [replace(dataset.records[0], windows_kept=0, dropped=each) for each in drops]
    outcomes = record_outcomes(replace(dataset, records=tuple(records)))
    assert [each.reason for each in outcomes] == ["zeroing", "no_signal"]


@pytest.mark.parametrize("version", [1, 2])
def test_the_flow_of_a_released_dataset_adds_up(tmp_path, version):
    workspace = Workspace(unpack(version, tmp_path))
    names = dataset_names(workspace)
    assert names
    for name in names:
        dataset = open_dataset(workspace, name)
        flow = counts(drop_report_content(dataset)["flow"])
        assert flow["found"][0] == len(dataset.records) + len(dataset.skipped)
        assert flow["kept"][1] == len(dataset.subjects)
        assert (
            tuple(np.sum([flow[s] for s in ("skipped", "no_window", "kept")], 0)) == flow["found"]
        )


@pytest.mark.slow
def test_the_page_stays_light_with_20_000_records(ward):
    dataset = open_dataset(Workspace(ward[0]))
    summary = replace(summarise(dataset), samples={})
    many = tuple(replace(dataset.records[0], record=f"r{n}") for n in range(20_000))
    page = dataset_page(replace(dataset, records=many), summary)
    assert len(page) < 500_000 and "The first 500 of 20000" in page
