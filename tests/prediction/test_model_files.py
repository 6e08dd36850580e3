"""Exporting a model, and using the file with `predict`, `load_model` and an entry's `weights`."""

import json
import shutil
import subprocess
import sys
import zipfile
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest

import bpbench as api
from bpbench.errors import UsageError
from bpbench.models.portable.files import open_model
from bpbench.models.portable.folders import packed, read_manifest
from bpbench.models.portable.weights import read_card
from bpbench.models.protocol import FitSettings
from bpbench.models.registry import Entry, create_model
from bpbench.models.saved import save_model
from bpbench.prediction import exporting
from bpbench.storage.runs import list_runs
from bpbench.storage.workspace import Workspace
from tests.released.archive import printed, unpack
from tests.support import graphs
from tests.support.cli import bpbench, bpbench_json
from tests.support.curating import simulated, write_signals
from tests.support.examples import examples_for

pytestmark = [pytest.mark.slow, pytest.mark.late]


def measured(spec, width=4):
    import keras

    x = keras.Input((spec.length, len(spec.signals)), name="x")
    more = [keras.Input((1,), name="pat_s"), keras.Input((3,), name="calibration_bp")]
    hidden = keras.layers.Concatenate()([keras.layers.Flatten()(x), *more])
    hidden = keras.layers.Dense(width, "tanh")(keras.layers.BatchNormalization()(hidden))
    return keras.Model([x, *more], keras.layers.Dense(1)(hidden))


def drawing(spec):
    import keras

    x = keras.Input((spec.length, 1))
    return keras.Model(x, keras.layers.Conv1D(1, 3, padding="same")(x))


def trained(folder, **settings):
    entry = Entry.model_validate({"name": "m", "training": {"batch": 16, "epochs": 1}} | settings)
    model, examples = create_model(entry), examples_for(entry, 16)
    model.fit(examples, examples, FitSettings("paper", 0, folder / "checkpoints"))
    save_model(entry, model, folder / "model")
    return model, examples.all.inputs


def as_onnx(folder):
    (folder / "m.onnx").write_bytes(exporting.as_onnx(folder / "model").content)
    return folder / "m.onnx"


MEASURED = {
    "builder": f"{__file__}:measured",
    "input": {"points": 16},
    "calibration": True,
    "per_target": True,
}


@pytest.fixture(scope="module")
def network(default_backend, tmp_path_factory):
    folder = tmp_path_factory.mktemp("network")
    model, inputs = trained(folder, **MEASURED)
    (folder / "m.zip").write_bytes(packed(folder / "model", None))
    as_onnx(folder)
    return folder, model, inputs


def test_the_graph_holds_the_scaling_the_means_and_each_targets_network(network):
    folder, model, inputs = network
    inputs = replace(inputs, pat_s=np.resize(np.float32([0.3, np.nan]), 16))
    for name in ("m.onnx", "m.zip"):
        predicted = open_model(folder / name).model.predict(inputs)
        np.testing.assert_allclose(predicted, model.predict(inputs), atol=1e-3, equal_nan=False)
        assert __file__.encode() not in (folder / name).read_bytes()


@pytest.mark.filterwarnings("ignore:m takes segments scaled")
def test_predict_takes_the_arrays_that_export_writes_with_their_calibrations(network, tmp_path):
    folder, model, inputs = network
    then = inputs.calibration
    arrays = {"x": inputs.x, "pat_s": inputs.pat_s, "since_calibration_s": then.since_s}
    np.savez(tmp_path / "a.npz", **arrays, calibration_y=then.bp, calibration_x=then.inputs.x)
    predicted = api.load_model(folder / "m.onnx").predict(np.load(tmp_path / "a.npz"))
    np.testing.assert_allclose(predicted, model.predict(inputs), atol=1e-3, equal_nan=False)


def test_the_graph_holds_a_refiner(default_backend, tmp_path):
    stage = {"builder": f"{__file__}:drawing", "training": {"batch": 8, "epochs": 1}}
    settings = stage | {"input": {"signals": ["ppg"], "waveform": True}, "refiner": stage}
    model, inputs = trained(tmp_path, **settings)
    predicted = open_model(as_onnx(tmp_path)).model.predict(inputs)
    np.testing.assert_allclose(predicted, model.predict(inputs), atol=0.01, equal_nan=False)


@pytest.mark.parametrize("name", ["m.onnx", "m.zip"])
def test_fine_tuning_starts_from_the_file_and_needs_its_architecture(network, tmp_path, name):
    folder, source, inputs = network
    settings = MEASURED | {"weights": str(folder / name)}
    with pytest.raises(UsageError, match=r"layer 4 is Dense\(.*36x4.*in the file.*36x5"):
        trained(tmp_path, **settings, options={"width": 5})
    entry = Entry.model_validate(settings | {"name": "m", "training": {"learning_rate": 1e-9}})
    model, examples = create_model(entry), examples_for(entry, 16)
    model.fit(examples, examples, FitSettings("quick", 1, tmp_path, max_minutes=1e-9))
    np.testing.assert_allclose(model.predict(inputs), source.predict(inputs), atol=0.01)


def test_a_ridge_head_takes_the_last_hidden_layer_of_each_network(network, tmp_path):
    settings = {"weights": str(network[0] / "m.onnx"), "head": "ridge", "training": None}
    model, _ = trained(tmp_path, **settings, input=MEASURED["input"], calibration=True)
    added = model.parameters() - open_model(network[0] / "m.onnx").model.parameters()
    assert added == 8 + 8 * 3 + 3


def test_a_keras_network_in_a_zip_cannot_name_a_function_to_run(network, tmp_path):
    folder = shutil.copytree(network[0] / "model", tmp_path / "model")
    with zipfile.ZipFile(folder / "sbp.keras") as file:
        members = {name: file.read(name) for name in file.namelist()}
    call = {"module": "os", "class_name": "mkdir", "config": {"path": str(tmp_path / "ran")}}
    with zipfile.ZipFile(folder / "sbp.keras", "w") as file:
        for name, content in (members | {"config.json": json.dumps(call)}).items():
            file.writestr(name, content)
    save_model(read_manifest(network[0] / "model").entry, Mock(), folder)
    (tmp_path / "m.zip").write_bytes(packed(folder, None))
    with pytest.raises(UsageError, match="safe mode"):
        api.load_model(tmp_path / "m.zip")
    assert not (tmp_path / "ran").exists()


def test_a_file_that_differs_from_the_run_is_not_written(network, monkeypatch):
    flat = graphs.linear(np.zeros((32, 2)), [300, 200], ("n", 16, 2))
    monkeypatch.setattr("bpbench.models.neural.to_onnx.to_onnx", lambda *_: (flat, None))
    with pytest.raises(UsageError, match=r"differ from the run by up to 1\d\d mmHg"):
        exporting.as_onnx(network[0] / "model")


def test_an_onnx_file_predicts_a_folder_with_no_workspace_and_no_tensorflow(network, tmp_path):
    signals = simulated(3, 0.3)
    for name in ("first", "second"):
        write_signals(tmp_path / name, signals)
    path = shutil.copy(network[0] / "m.onnx", tmp_path)
    code = (
        "import atexit, sys, bpbench; bpbench.load_model('m.onnx');"
        "heavy = {'keras', 'tensorflow', 'jax'};"
        "atexit.register(lambda: print(heavy & {*sys.modules}, file=sys.stderr));"
        "from bpbench.cli.main import run_command; run_command(sys.argv[1:])"
    )
    readings = ["--calibrate", "first=130/85", "--calibrate", "second=130/85"]
    flags = ["predict", ".", "--model", "m.onnx", *readings, "--json"]
    options = {"cwd": tmp_path, "capture_output": True, "text": True, "check": True}
    done = subprocess.run([sys.executable, "-c", code, *flags], **options)
    assert done.stderr.endswith("set()\n") and not (tmp_path / "bpbench-work").exists()
    raw = {"ppg": signals["ppg"], "ecg": signals["ecg"], "fs": 125}
    rows = api.load_model(path).predict(**raw, calibrate="130/85")
    expected = [row["sbp"] for row in json.loads(done.stdout)]
    assert 2 * [row["sbp"] for row in rows] == pytest.approx(expected, abs=0.2)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "either prepared segments or a raw recording"),
        ({"segments": np.zeros((3, 2, 16))}, r"takes \(n, 16, 2\)"),
        ({"segments": np.zeros((3, 16, 2))}, "paired=True"),
        ({"ppg": np.zeros(999), "ecg": np.zeros(999)}, "sampling rate"),
        ({"ppg": np.zeros(999), "fs": 125}, "needs the ECG"),
        ({"ppg": np.zeros(999), "ecg": np.zeros(998), "fs": 125}, "same length"),
        ({"ppg": np.zeros(999), "ecg": np.zeros(999), "fs": 125}, "calibrate="),
        ({"ppg": [0] * 250, "ecg": [0] * 250, "fs": 125, "calibrate": "120/80"}, "lasts 2 s"),
    ],
)
def test_a_wrong_call_of_predict_says_what_to_give(network, given, message):
    with pytest.raises(UsageError, match=message):
        api.load_model(network[0] / "m.onnx").predict(**given)


def test_a_zip_travels_with_its_subjects_and_its_fold(work, tmp_path, unisolated):
    bpbench("evaluate", "--model", "bpbench2026", "--folds", 3, "--budget", "quick", workspace=work)
    flags = ("export", "--what", "model", "--model", "bpbench2026", "--output")
    done = bpbench(*flags, tmp_path / "m.onnx", workspace=work, exit_code=2)
    assert "not a Keras network" in done.stderr and "--output bpbench2026.zip" in done.stderr
    done = bpbench(*flags, tmp_path / "m.zip", workspace=work)
    assert "fold 0 of 3" in done.stderr and "simulated" in done.stderr
    assert (
        "fold 2 of 3" in bpbench(*flags, "m.zip", "--fold", 3, workspace=work, exit_code=2).stderr
    )
    manifest = zipfile.ZipFile(tmp_path / "m.zip").read("model.json")
    assert b"sim00" not in manifest and str(tmp_path).encode() not in manifest

    split, model = (
        api.open_dataset(workspace=work).split(folds=3),
        api.load_model(tmp_path / "m.zip"),
    )
    (run,) = (r for r in list_runs(Workspace(work)) if (r.model, r.fold) == ("bpbench2026", 0))
    test = split.arrays("test", model="bpbench2026")
    stored = api.load_model(work / "runs" / run.fingerprint)
    assert model.simulated and stored.simulated
    np.testing.assert_array_equal(model.predict(test), stored.predict(test))

    registry = graphs.registry(tmp_path, again={"weights": "m.zip"})
    rows = bpbench_json(
        "evaluate", "--registry", registry, "--model", "again", "--folds", 3, workspace=work
    )
    (row,) = (row for row in rows if row["model"] == "again")
    assert row["rank"] is None and "seen 6 of the 8 subjects tested" in row["unranked"]


def test_segments_that_are_not_scaled_as_the_model_wants_get_a_warning(tmp_path):
    graphs.write(tmp_path / "m.onnx", graphs.linear(np.ones((20, 2)), [120, 80]))
    registry = graphs.registry(tmp_path, m={"weights": "m.onnx", "input": graphs.PPG_INPUT})
    model, x = api.load_model(tmp_path / "m.onnx", registry=registry), np.linspace(-1, 1, 20)[None]
    assert model.predict(x)[0] == pytest.approx([120, 80, 93.33], abs=0.01)
    with pytest.warns(UserWarning) as warned:
        model.predict(500 + 100 * x)
    assert "scaled by minmax" in str(warned[0].message) and "far outside" in str(warned[1].message)


def test_a_network_of_the_first_release_exports_with_its_subjects(default_backend, tmp_path):
    workspace, name = unpack(1, tmp_path), "kamanditya2024-conv-rr"
    path = tmp_path / "old.onnx"
    bpbench("export", "--what", "model", "--model", name, "--output", path, workspace=workspace)
    done = bpbench("predict", workspace / "source" / "sim001", "--model", path, "--json")
    then = [row["sbp"] for row in printed(workspace, name)]
    assert [row["sbp"] for row in json.loads(done.stdout)] == pytest.approx(then, abs=0.3)
    assert "trained on simulated data" in done.stderr
    provenance = read_card(path).provenance
    (cohort,) = provenance.exposure.cohorts
    assert provenance.curation_version == 2 and cohort.subjects and cohort.records
