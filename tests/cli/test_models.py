from pathlib import Path

import pytest

from bpbench.models.registry import load_registry
from bpbench.sources.simulator import write_cohort
from tests.support.cli import bpbench, bpbench_json

OWN = Path(__file__).parents[2] / "examples" / "own-model" / "registry.yaml"


def test_the_list_holds_every_model_with_its_inputs_and_reported_figures():
    models = {model["name"]: model for model in bpbench_json("models")}
    assert list(models) == [entry.name for entry in load_registry().entries]
    assert models["jeong2021"]["parameters"] == 38_370
    assert models["jeong2021"]["inputs"]["shape"] == [250, 2]
    assert models["baker2021"]["reported"]["sbp"]["mae"] == 4.41
    assert models["baker2021"]["assumptions"]


def test_the_table_fits_a_terminal():
    assert max(map(len, bpbench("models").stdout.splitlines())) <= 80


@pytest.mark.slow
def test_one_model_is_shown_with_its_citation_layers_and_assumptions():
    done = bpbench("models", "jeong2021", process=True)
    for expected in ("10.1038/s41598-021-92997-0", "Bidirectional", "38,258", "28 units"):
        assert expected in done.stdout
    assert done.stderr == ""


def test_an_unknown_model_is_refused():
    assert "Did you mean 'seo2022'" in bpbench("models", "seo2021", exit_code=2).stderr


@pytest.mark.slow
@pytest.mark.usefixtures("unisolated")
def test_the_example_of_a_users_own_model_joins_the_board(tmp_path):
    cohort, workspace = tmp_path / "cohort", tmp_path / "work"
    cohort.mkdir()
    write_cohort(cohort, subjects=6, minutes=2)
    bpbench("curate", "--db", "local", "--from", cohort, workspace=workspace)
    flags = ("--registry", OWN, "--model", "small-cnn", "--budget", "quick", "--protocol", "random")
    rows = {row["model"]: row for row in bpbench_json("evaluate", *flags, workspace=workspace)}
    assert rows["small-cnn"]["parameters"] == 6_026
    assert rows["small-cnn"]["sbp"]["mae"] < rows["mean"]["sbp"]["mae"]
