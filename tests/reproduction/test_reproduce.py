import shutil
from dataclasses import replace

import numpy as np
import pytest

from bpbench.execution.tasks import Execution
from bpbench.experiment.settings import Data
from bpbench.experiment.suite import load_suite
from bpbench.reproduction.data import _cohort_rule, curate_for_paper
from bpbench.storage.datasets import dataset_names, open_dataset
from bpbench.storage.runs import list_runs, read_predictions
from bpbench.storage.workspace import Workspace
from tests.support.cli import bpbench, bpbench_json
from tests.support.suites import pulsedb_subsets, write_suite


@pytest.mark.slow
def test_three_columns_are_scored_per_segment_and_leave_the_workspace_as_it_was(
    work, own_registry, fits, tmp_path
):
    flags = ["reproduce", "linear", "--registry", own_registry]
    found = bpbench_json(*flags, workspace=work)
    assert found["reported"]["sbp"]["mae"] == 1.25
    assert (found["reproduced"]["protocol"], found["reproduced"]["subjects"]) == ("random", 8)
    assert (found["unseen"]["protocol"], found["unseen"]["subjects"]) == ("subject", 2)
    assert dataset_names(Workspace(work)) == ["local"]
    assert not (work / "runs").exists()

    file = tmp_path / "segments.npz"
    export = ["export", "--what", "segments", "--mode", "beatpair", "--test-labels"]
    bpbench(*export, "--output", file, workspace=work)
    y, part = (np.load(file)[name] for name in ("y", "part"))
    labels = y[part == "test"]
    predicted = read_predictions(Workspace(work / "reproduce"), found["unseen"]["run"]).predicted
    assert found["unseen"]["segments"] == len(labels)
    assert found["unseen"]["sbp"]["mae"] == pytest.approx(np.abs(predicted - labels)[:, 0].mean())
    constant = np.abs(y[part == "train", 0].mean() - labels[:, 0]).mean()
    assert found["unseen"]["sbp"]["mean_mae"] == pytest.approx(constant, abs=1e-3)

    assert "subject_mean_mae" not in found["unseen"]["sbp"]
    shuffled = read_predictions(Workspace(work / "reproduce"), found["reproduced"]["run"])
    sbp = shuffled.reference[:, 0]
    own = [sbp[shuffled.subject == subject].mean() for subject in shuffled.subject]
    leaked = found["reproduced"]["sbp"]
    # A subject's training mean is near the mean of its test segments.
    assert leaked["subject_mean_mae"] == pytest.approx(np.abs(own - sbp).mean(), rel=0.25)
    assert leaked["nearest_label_mae"] < leaked["subject_mean_mae"] < leaked["mean_mae"]

    text = bpbench(*flags, workspace=work).stdout
    assert fits() == ["1 paper"] * 2
    assert max(map(len, text.splitlines())) <= 80
    for words in ("As reported", "As reproduced", "On unseen subjects", "simulated", "leaks"):
        assert words in text


def test_a_recipe_that_keeps_nothing_says_how_to_go_on(work):
    assert (
        "--recipe standard" in bpbench("reproduce", "seo2022", workspace=work, exit_code=1).stderr
    )


def test_one_subject_gives_two_columns_and_says_why(work, own_registry):
    flags = ["reproduce", "linear", "--registry", own_registry, "--records", "-"]
    found = bpbench_json(*flags, "--recipe", "jeong2021", workspace=work, input="sim001\n")
    assert found["reproduced"]["subjects"] == 1
    assert found["unseen"] is None
    assert "too few subjects" in " ".join(found["notes"])
    assert "'jeong2021', not the paper's" in " ".join(found["notes"])


def test_a_paper_with_no_reported_error_says_so_before_any_work(tmp_path):
    done = bpbench("reproduce", "lenet1d", workspace=tmp_path, exit_code=2)
    assert "no reported error for lenet1d" in done.stderr


def test_a_model_without_a_papers_recipe_is_refused(tmp_path):
    done = bpbench("reproduce", "mean", workspace=tmp_path, exit_code=2)
    assert "These can be reproduced: kamanditya2024" in done.stderr


@pytest.mark.slow
def test_a_whole_paper_comes_as_tables_a_page_and_files(work, own_registry, fits, tmp_path):
    groups = tmp_path / "groups.csv"
    groups.write_text(
        "subject,AF\n" + "".join(f"sim00{n},{'Yes' if n < 5 else 0}\n" for n in range(1, 9))
    )
    flags = ["reproduce", "whole", "--registry", own_registry, "--groups", groups, "--trainings", 2]
    found = bpbench_json(*flags, "--output", tmp_path / "out", workspace=work)
    studies = found["studies"]
    kinds = ["results", "results", "periods", "af", "calibration", "calibration"]
    assert [study["kind"] for study in studies] == kinds
    # Two variants under two protocols, and the subgroup, twice each. The later studies reuse them.
    assert len(fits()) == 10
    assert studies[3]["reproduced"]["subjects"] == 1
    without, tuned = (study["unseen"] for study in studies[4:])
    assert without["segments"] == tuned["segments"] == found["unseen"]["segments"] - 2 * 4
    assert tuned["sbp"]["mae"] < without["sbp"]["mae"]

    papers = Workspace(work / "reproduce")
    tried = [
        (run.history[0]["validation_loss"], run.fingerprint)
        for run in list_runs(papers)
        if (run.model, run.protocol) == ("linear", "random")
    ]
    assert len(tried) == 2 and studies[0]["reproduced"]["run"] == min(tried)[1]
    own = read_predictions(papers, found["unseen"]["run"]).with_derived_map()
    error = (own.predicted - own.reference)[:, 2]
    inside = np.abs(error - error.mean()) <= 1.96 * error.std(ddof=1)
    assert found["unseen"]["map"]["mae"] == pytest.approx(np.abs(error).mean(), abs=1e-3)
    assert found["unseen"]["map"]["within_limits"] == pytest.approx(100 * inside.mean())

    page, table = ((tmp_path / "out" / name).read_text() for name in ("index.html", "tables.csv"))
    assert page.count("<img") == len(list(tmp_path.glob("out/*.pdf"))) == 4
    assert "simulated" in page and "&lt;b&gt;" in page and "(Figure 5)" in page
    assert f"SBP,MAE,On unseen subjects,{found['unseen']['sbp']['mae']:.2f},true" in table

    groups.write_text("subject,af\nsim001,maybe\n")
    assert "'maybe'" in bpbench(*flags, workspace=work, exit_code=2).stderr


@pytest.mark.slow
@pytest.mark.parametrize("protocol", ["calibrated", "temporal"])
def test_another_protocol_takes_the_papers_place(work, own_registry, protocol):
    flags = ["reproduce", "linear", "--registry", own_registry, "--protocol", protocol]
    found = bpbench_json(*flags, workspace=work)
    assert (found["reproduced"]["protocol"], found["unseen"]["protocol"]) == (protocol, "subject")
    assert ("hold_mae" in found["reproduced"]["sbp"]) == (protocol == "calibrated")


def test_a_dataset_is_reproduced_from_its_own_subjects_excerpts_and_cap(
    curated, own_registry, tmp_path
):
    source = shutil.copytree(curated.parent / "records", tmp_path / "source")
    keys = {"db": "local", "subjects": 4, "hours": 0.03, "excerpts": 2, "max_windows": 20}
    suite = write_suite(tmp_path / "few.yaml", **keys)
    made = bpbench_json("curate", "--suite", suite, "--from", source, workspace=tmp_path / "w")
    flags = ("reproduce", "linear", "--registry", own_registry, "--dataset", "few-v1")
    result = bpbench_json(*flags, workspace=tmp_path / "w")
    assert result["dataset_fingerprint"] == made["fingerprint"]
    assert result["reproduced"]["subjects"] == made["subjects"] == 4


def test_an_older_dataset_of_a_built_in_suite_gets_that_suites_cohort(work):
    dataset = replace(open_dataset(Workspace(work)), cohort=None)
    suite = load_suite("mimic3-small-v1")
    assert _cohort_rule(replace(dataset, suite=suite.suite.info)) == suite.data.cohort
    assert _cohort_rule(replace(dataset, suite=replace(suite.suite.info, name="ward"))) is None


def test_published_segments_are_read_again_with_the_papers_checks(tmp_path):
    pulsedb_subsets(tmp_path / "copy/Subset_Files")
    work = tmp_path / "w"
    bpbench("curate", "--suite", "pulsedb", "--from", tmp_path / "copy", workspace=work)
    dataset = curate_for_paper(Workspace(work), Data(), "pulsedb-v1", Execution())
    assert any("zeroing" in record.dropped for record in dataset.records)
