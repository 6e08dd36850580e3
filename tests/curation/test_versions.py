"""Curation version 2 stays runnable, for the suites and the stored work that were made with it."""

import pytest

from bpbench.curation.recipe import load_recipe, stored_recipe
from bpbench.curation.stage import CurationRequest, empty_batch
from bpbench.errors import UsageError
from bpbench.execution.tasks import Execution
from bpbench.experiment.settings import Data
from bpbench.experiment.suite import load_suite
from bpbench.prediction.estimates import recipe_for
from bpbench.reproduction.data import curate_for_paper
from bpbench.storage.workspace import Workspace
from tests.support.cli import bpbench, bpbench_json
from tests.support.curating import curate_folder, simulated, write_signals
from tests.support.suites import write_suite
from tests.support.wfdb_files import Trace, write_record


@pytest.mark.parametrize("recipe", [None, "baker2021", {"sbp": [90, 160]}, {"extends": None}])
def test_a_suite_is_curated_under_the_latest_version_unless_it_names_another(tmp_path, recipe):
    def version(**keys):
        path = write_suite(tmp_path / "s.yaml", db="local", recipe=recipe, **keys)
        return load_suite(str(path)).data.recipe.curation_version

    assert (version(), version(curation_version=2)) == (3, 2)


def test_a_suites_dataset_keeps_its_version_until_the_suite_names_another(tmp_path):
    write_signals(tmp_path / "source" / "r", simulated())
    flags = ("--suite", tmp_path / "s.yaml", "--from", tmp_path / "source")
    made = []
    for version in (2, None, 3):
        write_suite(tmp_path / "s.yaml", db="local", curation_version=version)
        made.append(bpbench_json("curate", *flags, workspace=tmp_path / "w")["fingerprint"])
    assert made[0] == made[1] != made[2]
    write_suite(tmp_path / "s.yaml", db="local", curation_version=2)
    error = bpbench("split", *flags[:2], workspace=tmp_path / "w", exit_code=2).stderr
    assert "as it now stands" in error


def test_an_earlier_releases_copy_of_a_built_in_suite_is_curated_as_that_one_is(tmp_path):
    text = bpbench("suites", "mimic3-v1").stdout
    (tmp_path / "copy.yaml").write_text(text.replace("curation_version: 2", ""))
    assert load_suite(str(tmp_path / "copy.yaml")).data.recipe.curation_version == 2


def test_a_suite_and_its_recipe_must_agree_on_the_version(tmp_path):
    path = write_suite(tmp_path / "s.yaml", db="local", recipe={"curation_version": 2})
    with pytest.raises(UsageError, match="version 3, but its recipe has version 2"):
        load_suite(str(path))


def test_a_recipe_has_the_latest_version_unless_it_or_its_parent_names_one(tmp_path):
    (tmp_path / "old.yaml").write_text("curation_version: 2")
    (tmp_path / "child.yaml").write_text("extends: old.yaml")
    assert load_recipe("standard").curation_version == 3
    assert load_recipe(tmp_path / "child.yaml").curation_version == 2


@pytest.mark.parametrize("version", ["1", "4", "2.5", "true", "null"])
def test_a_version_that_cannot_run_is_refused(tmp_path, version):
    (tmp_path / "r.yaml").write_text(f"curation_version: {version}")
    with pytest.raises(UsageError, match="curation_version"):
        load_recipe(tmp_path / "r.yaml")


@pytest.mark.parametrize("version", [2, 3])
def test_inspect_and_predict_use_the_version_that_made_the_dataset(tmp_path, version):
    write_signals(tmp_path / "source" / "r", simulated())
    dataset = curate_folder(tmp_path / "source", tmp_path / "w", version=version)
    assert dataset.algorithm_version == version
    assert stored_recipe(dataset.recipe, "test").curation_version == version
    assert recipe_for(dataset.info).curation_version == version


@pytest.mark.parametrize(("version", "records"), [(2, ["plain"]), (3, ["plain", "uap"])])
def test_a_uap_channel_marks_a_newborn_only_in_version_2(tmp_path, version, records):
    signals = simulated(1, 1)
    write_signals(tmp_path / "s" / "plain", simulated(2, 1))
    traces = [
        Trace("UAP", "mmHg", 64, 0, signals["abp"] / 2),
        Trace("II", "mV", 2000, 0, signals["ecg"]),
        Trace("PLETH", "NU", 2000, 0, signals["ppg"]),
        Trace("ART", "mmHg", 64, 0, signals["abp"]),
    ]
    write_record(tmp_path / "s" / "uap", 125, traces, comments=["Location: sicu"])
    dataset = curate_folder(tmp_path / "s", tmp_path / "w", version=version)
    assert [record.record for record in dataset.records] == records
    assert all(record.channels["abp"] != ["UAP"] for record in dataset.records)


@pytest.mark.parametrize(("version", "usual_pat_s"), [(2, None), (3, (0.5, 0.85))])
def test_vitaldbs_delay_is_known_from_version_3(tmp_path, version, usual_pat_s):
    request = CurationRequest("d", "vitaldb", None, load_recipe("standard", version=version))
    assert empty_batch(Workspace(tmp_path), request).recipe.usual_pat_s == usual_pat_s


def test_reproduce_curates_again_under_the_datasets_version(tmp_path):
    write_signals(tmp_path / "source" / "r", simulated(1, 1))
    dataset = curate_folder(tmp_path / "source", tmp_path / "w", version=2)
    data = Data(recipe=load_recipe("jeong2021"))
    assert curate_for_paper(dataset.workspace, data, "data", Execution()).algorithm_version == 2


def test_version_2_gives_challenge_2015_its_released_fingerprint(real_data, tmp_path):
    folder = real_data / "challenge-2015"
    dataset = curate_folder(folder, tmp_path, db="challenge2015", version=2)
    assert (dataset.fingerprint, dataset.windows_kept) == ("b9b6f832c7d2332b", 2418)
