"""Curation version 2 stays runnable, for the suites and the stored work that were made with it."""

import pytest

from bpbench.curation.recipe import load_recipe, stored_recipe
from bpbench.errors import UsageError
from bpbench.experiment.suite import load_suite
from bpbench.prediction.estimates import recipe_for
from tests.support.cli import bpbench, bpbench_json
from tests.support.curating import curate_folder, simulated, write_signals
from tests.support.suites import write_suite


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
    with pytest.raises(UsageError, match="version 3, and its recipe 2"):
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
