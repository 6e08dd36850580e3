"""Curation version 2 stays runnable, for the suites and the stored work that were made with it."""

import pytest

from bpbench.curation.recipe import load_recipe, stored_recipe
from bpbench.errors import UsageError
from bpbench.experiment.suite import load_suite
from bpbench.prediction.estimates import recipe_for
from tests.support.curating import curate_folder, simulated, write_signals
from tests.support.suites import write_suite


@pytest.mark.parametrize("recipe", [None, "baker2021", {"sbp": [90, 160]}, {"extends": None}])
def test_a_suite_is_curated_under_version_2_unless_it_names_another(tmp_path, recipe):
    def version(**keys):
        path = write_suite(tmp_path / "s.yaml", db="local", recipe=recipe, **keys)
        return load_suite(str(path)).data.recipe.curation_version

    assert (version(), version(curation_version=3)) == (2, 3)


def test_a_suite_and_its_recipe_must_agree_on_the_version(tmp_path):
    path = write_suite(tmp_path / "s.yaml", db="local", recipe={"curation_version": 3})
    with pytest.raises(UsageError, match="version 2, and its recipe 3"):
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
