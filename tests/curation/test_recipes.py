from pathlib import Path

import numpy as np
import pytest

from bpbench.curation.checks import CHECKS
from bpbench.curation.recipe import built_in_recipes, load_recipe, stored_recipe, with_bounds
from bpbench.errors import UsageError
from tests.support.curating import curate_signals, kept_indices, reasons_of, simulated


def recipe_file(tmp_path, text, encoding="utf-8"):
    (tmp_path / "mine.yaml").write_text(text, encoding=encoding)
    return tmp_path / "mine.yaml"


def test_the_standard_recipe_keeps_the_sick():
    bounds = [load_recipe("standard").limits[key] for key in ("sbp", "dbp", "pp", "hr_bpm")]
    assert bounds == [(60, 220), (30, 130), (15, 130), (30, 200)]


@pytest.mark.parametrize("name", built_in_recipes())
def test_stored_settings_give_the_recipe_back(name):
    recipe = load_recipe(name.upper())
    assert stored_recipe(recipe.settings(), "test").settings() == recipe.settings()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_changes_only_what_it_names(tmp_path, encoding):
    recipe = load_recipe(recipe_file(tmp_path, "sbp: [90, null]\nmax_abp: null\n", encoding))
    changed = {"sbp": [90, None], "max_abp": None}
    assert (
        recipe.name == "mine" and recipe.settings() == load_recipe("standard").settings() | changed
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("max_ppg_flat: 1", "Did you mean 'max_ppg_flat_s'"),
        ("SBP: [60, 200]", "Did you mean 'sbp'"),
        ("sbp: [200, 90]", "200 is not below the high bound 90"),
        ("sbp: 120", "not a pair"),
        ("max_abp: high", "'high' is not a number"),
        ("max_abp: .nan", "not a number"),
        ("neonates: maybe", "neonates is 'maybe': input should be a valid boolean"),
        ("max_abp: yes", "not yes or no"),
        ("max_abp: .inf", "max_abp is inf"),
        ("skip_first_s: -5", "skip_first_s is -5"),
        ("usual_pat_s: [0.1, 9]", "less than or equal to 1.7"),
        ("dbp_at: top", "'lowest' or 'foot'"),
        ("extends: baker2020", "Did you mean 'baker2021'"),
        ("extends: mine.yaml", "extends itself"),
        ("", "holds no recipe"),
    ],
)
def test_a_wrong_recipe_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(UsageError, match=message):
        load_recipe(recipe_file(tmp_path, text))


def test_a_recipe_may_be_typed_with_commas_colons_and_single_values(tmp_path):
    text = "sbp: '90:'\nmax_pause_s: 1,5\nusual_pat_s: 0,2:0,5\necg_leads: V\ndbp_at: Foot\npp: ':'"
    changed = {"sbp": [90, None], "max_pause_s": 1.5, "usual_pat_s": [0.2, 0.5], "pp": None}
    changed |= {"ecg_leads": ["V"], "dbp_at": "foot"}
    settings = load_recipe(recipe_file(tmp_path, text)).settings()
    assert settings == load_recipe("standard").settings() | changed


def test_bounds_from_flags_show_in_the_name():
    recipe = with_bounds(load_recipe("standard"), {"sbp": "90:", "dbp": "30:130"})
    assert (recipe.name, recipe.limits["sbp"]) == ("standard+sbp", (90, None))


def test_bakers_algorithm_drops_the_irregular_rhythm_that_standard_keeps():
    signals = simulated(7)
    signals["abp"] = 70 + 40 * (signals["abp"] - signals["abp"].min()) / np.ptp(signals["abp"])
    assert np.mean(reasons_of(signals) == "kept") > 0.9
    assert np.mean(reasons_of(signals, "baker2021") == "kept") < 0.3


def test_a_recipe_can_skip_the_start_cap_the_length_and_leave_out_short_records(tmp_path):
    recipe = recipe_file(tmp_path, "skip_first_s: 30\nmin_length_s: 40\nmax_length_s: 60")
    dataset = curate_signals(tmp_path, {"long": simulated(1, 3), "short": simulated(2, 1)}, recipe)
    assert kept_indices(dataset) == list(range(6, 18))
    assert dataset.records[0].dropped == {"outside_span": 24}
    assert dataset.skipped[0]["record"] == "short" and "70 s" in dataset.skipped[0]["reason"]


def test_the_manual_gives_each_check_its_standard_value():
    text = (Path(__file__).parents[2] / "docs" / "curation.md").read_text()
    values = load_recipe("standard").settings()
    for key in {check.key for check in CHECKS} & values.keys():
        ends = values[key] if isinstance(values[key], list) else [values[key]]
        shown = " to ".join("off" if end is None else f"{end:g}" for end in ends)
        assert f"`{key}` ({shown})" in text
