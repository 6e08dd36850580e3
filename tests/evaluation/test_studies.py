"""Evaluation on a study with the PPG alone, cuff readings and demographics."""

import csv
import io
import shutil

import numpy as np
import pytest

import bpbench as api
from bpbench.models.protocol import FitSettings, Inputs
from bpbench.models.registry import create_model, load_registry
from tests.support.cli import bpbench, bpbench_json
from tests.support.examples import ArrayExamples, simulated_examples
from tests.support.studies import write_cuff_study, write_ppg
from tests.support.tiny_network import tiny_entry

BASELINES = ("--model", "mean")


@pytest.fixture(scope="module")
def _curated(tmp_path_factory):
    root = tmp_path_factory.mktemp("cuff")
    bpbench("curate", *write_cuff_study(root / "study"), workspace=root)
    return root


@pytest.fixture
def work(_curated, tmp_path):
    return shutil.copytree(_curated, tmp_path / "work")


def by_model(*flags, workspace):
    return {row["model"]: row for row in bpbench_json(*flags, workspace=workspace)}


def exported(*flags, workspace):
    return list(csv.DictReader(io.StringIO(bpbench("export", *flags, workspace=workspace).stdout)))


def test_a_reading_is_scored_once_against_the_mean_of_the_answers_near_it(work):
    split = api.open_dataset(workspace=work).split()
    test = split.arrays("test", test_labels=True)
    assert test.x.shape == (48, 625, 1) and set(test.sex) <= {0, 1} and np.isnan(test.bmi).all()
    row = split.score(test.window_id, test.y + np.resize([12, -8], (48, 1)), name="mine")
    assert (row["readings"], row["windows"], row["subjects"]) == (6, 6, 2)
    assert row["sbp"]["mae"] == pytest.approx(2) and row["reference"] == "cuff"
    whys = {verdict["standard"]: verdict["why"] for verdict in row["standards"]}
    assert "too few readings (6 of 255)" in whys["BHS 1993"]
    assert "arterial line" in whys["ISO 81060-3:2022 accuracy"]


def test_the_first_reading_calibrates_and_skill_is_against_the_best_baseline_with_no_signal(work):
    rows = by_model("evaluate", *BASELINES, "--protocol", "calibrated", workspace=work)
    assert rows.keys() == {"mean", "hold", "hold-shrunk", "demographics", "heart-rate"}
    assert rows["hold"]["readings"] == 4 and rows["hold"]["sbp"]["md"] == pytest.approx(-1.5)
    plain = by_model("evaluate", *BASELINES, workspace=work)
    assert plain["demographics"]["sbp"]["mae"] < plain["mean"]["sbp"]["mae"] / 3
    assert plain["demographics"]["sbp"]["skill"] == 0 > plain["mean"]["sbp"]["skill"]


@pytest.mark.parametrize("protocol", ["calibrated", "temporal", "random"])
def test_no_reading_is_in_two_parts(work, protocol):
    rows = exported("--protocol", protocol, workspace=work)
    assert len({(row["reading"], row["part"]) for row in rows}) == 30
    assert {"train", "validation", "test"} <= {row["part"] for row in rows}


def test_a_reading_that_covers_several_records_is_never_both_calibration_and_test(tmp_path):
    write_ppg(tmp_path / "study", [f"s{n}/{v}" for n in range(4) for v in ("v1", "v2", "v10")], 0.2)
    rows = [f"s{n},,{120 + n},80\n,s{n}/v2,150,90" for n in range(4)]
    (table := tmp_path / "cuff.csv").write_text("\n".join(["subject,record,sbp,dbp", *rows]))
    bpbench("curate", "--from", tmp_path / "study", "--labels", table, workspace=tmp_path)
    rows = exported("--protocol", "calibrated", workspace=tmp_path)
    parts = {
        row["record"][3:]: row["part"] for row in rows if row["part"] in ("calibration", "test")
    }
    assert parts == {"v1": "calibration", "v2": "test", "v10": "calibration"}


def test_a_model_that_the_data_cannot_serve_is_refused_if_named_and_left_out_of_all(work, capsys):
    from bpbench.evaluation.stage import models_to_evaluate

    for name, lack in {
        "kamanditya2024": "an ECG",
        "pat": "an ECG",
        "ibtehaz2022": "waveform",
    }.items():
        assert lack in bpbench("evaluate", "--model", name, workspace=work, exit_code=2).stderr
    dataset = api.open_dataset(workspace=work)._dataset
    chosen = {e.name for e in models_to_evaluate(load_registry(), ["all"], "calibrated", [dataset])}
    assert {"gonzalez2023", "joung2023", "bpbench2026-ppg-calibrated"} <= chosen
    assert not chosen & {"poon2005", "kachuee2017", "ibtehaz2022", "bpbench2026"}
    said = capsys.readouterr().err
    assert "need an ECG" in said and "poon2005" in said and "need an arterial waveform" in said


def test_our_models_give_intervals_and_their_results_open_elsewhere(work, tmp_path):
    models = ("--model", "bpbench2026-ppg,bpbench2026-ppg-calibrated", "--calibration", "shrunk")
    rows = by_model("evaluate", *models, "--protocol", "calibrated", workspace=work)
    assert rows["bpbench2026-ppg-calibrated"]["sbp"]["interval"]["width"] > 0
    assert rows["bpbench2026-ppg"]["calibration"] == rows["heart-rate"]["calibration"] == "shrunk"
    bpbench("export", "--what", "results", "--output", tmp_path / "r.zip", workspace=work)
    there = by_model("leaderboard", "--results", tmp_path / "r.zip", workspace=tmp_path / "other")
    assert {m: r["sbp"]["mae"] for m, r in there.items()} == pytest.approx(
        {m: r["sbp"]["mae"] for m, r in rows.items()}
    )
    assert there["mean"]["readings"] == 4


def test_demographics_are_in_the_identity_of_only_the_runs_that_use_them(work, tmp_path):
    code = "from bpbench.models.{} as Own\n"
    (tmp_path / "blind.py").write_text(code.format("baselines import Mean"))
    (tmp_path / "aware.py").write_text(code.format("demographics import Linear") + "USES = 'bmi'")
    entries = ", ".join(f"{name}: {{builder: '{name}.py:Own'}}" for name in ("blind", "aware"))
    (tmp_path / "own.yaml").write_text(f"models: {{{entries}}}")

    def runs():
        flags = ("--registry", tmp_path / "own.yaml", "--model", "blind,aware")
        rows = by_model("evaluate", *flags, workspace=work)
        return {model: row["runs"][0]["fingerprint"] for model, row in rows.items()}

    before, table = runs(), work / "study" / "cuff.csv"
    table.write_text(table.read_text().replace(",53,M", ",54,M"))
    bpbench("curate", "--from", table.parent, "--labels", table, workspace=work)
    assert {model for model, run in runs().items() if run != before[model]} == {
        "demographics",
        "aware",
    }


def test_a_suite_names_its_readings_and_folds_and_changes_with_its_table(work):
    (work / "folds.csv").write_text("subject,fold\n" + "".join(f"s{n},{n % 2}\n" for n in range(8)))
    keys = "db: local\ninputs: ppg\nlabels: study/cuff.csv\nmodels: [mean]\nsplit: {folds: %s}"
    for folds, expected in {"5": (5, 10), "folds.csv": (2, 8)}.items():
        (suite := work / "own.yaml").write_text(keys % folds)
        mean = by_model("run", "--suite", suite, "--from", work / "study", workspace=work)["mean"]
        assert (mean["folds"], mean["subjects"]) == expected
    table = work / "study" / "cuff.csv"
    table.write_text(table.read_text().replace(",101,", ",102,"))
    assert (
        "as it now stands"
        in bpbench("evaluate", "--suite", suite, workspace=work, exit_code=2).stderr
    )


def age_network(spec):
    import keras

    age = keras.Input((1,), name="age_years")
    return keras.Model(age, keras.layers.Dense(2)(age))


def test_a_networks_missing_measurement_is_the_training_mean_also_once_stored(
    default_backend, tmp_path
):
    entry = tiny_entry({"epochs": 1}, builder=f"{__name__}:age_network")
    batch = simulated_examples(entry.input, 64).all
    batch.inputs.age_years[:] = np.resize([40, 60, np.nan, np.nan], 64)
    model, examples = create_model(entry), ArrayExamples(batch)
    model.fit(examples, examples, FitSettings("paper", 0, tmp_path))
    model.save(tmp_path)
    (loaded := create_model(entry)).load(tmp_path)
    inputs: Inputs = batch.inputs.take([0, 1, 2])
    young, old, unknown = loaded.predict(inputs)
    assert abs(young[0] - old[0]) > 1
    np.testing.assert_allclose(unknown, (young + old) / 2, rtol=1e-4)
