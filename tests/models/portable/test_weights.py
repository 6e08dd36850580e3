"""Entries whose `weights` are another tool's ONNX file."""

import json
import zipfile
from dataclasses import replace

import numpy as np
import pytest

import bpbench as api
from bpbench.errors import UsageError
from bpbench.models.protocol import FitSettings
from bpbench.models.registry import create_model, load_registry
from bpbench.models.variants import trials_of
from tests.support import graphs
from tests.support.cli import bpbench, bpbench_json
from tests.support.examples import ArrayExamples, simulated_examples
from tests.support.graphs import PPG_INPUT

pytestmark = pytest.mark.late
BOTH = {"signals": ["ecg", "ppg"], "points": 10}
WEIGHTS = np.random.default_rng(0).normal(size=(20, 3))


def entry_of(folder, graph, **settings):
    graphs.write(folder / "m.onnx", graph)
    settings = {"weights": "m.onnx", "input": PPG_INPUT} | settings
    return load_registry([graphs.registry(folder, m=settings)]).get("m")


def fitted(entry, train=None, validation=None):
    model, few = create_model(entry), simulated_examples(entry.input, 7)
    report = model.fit(train or few, validation or few, FitSettings("quick", 0, None))
    return model, few.all.inputs, report


@pytest.mark.parametrize(
    ("shape", "spec", "signals_first"),
    [
        (("n", 2, 10), BOTH, True),
        (("n", 10, 2), BOTH, False),
        (("n", 2, "length"), BOTH, True),
        ((1, 2, 10), BOTH, True),
        ((4, 2, 1, 10), BOTH, True),
        (("n", 20), PPG_INPUT, False),
    ],
)
def test_segments_are_given_in_the_layout_and_batch_size_of_the_file(
    tmp_path, shape, spec, signals_first
):
    graph = graphs.linear(WEIGHTS, [120, 80, 90], shape)
    model, inputs, report = fitted(entry_of(tmp_path, graph, input=spec))
    x = inputs.x.swapaxes(1, 2) if signals_first else inputs.x
    expected = x.reshape(7, -1) @ WEIGHTS + [120, 80, 90]
    np.testing.assert_allclose(model.predict(inputs), expected, atol=1e-3)
    assert (report.examples, model.parameters()) == (0, 63)


@pytest.mark.parametrize(
    ("bias", "separate"), [((120, 60), ()), ((120, 60), ("a", "b")), ((60, 120), ("DBP", "SBP"))]
)
def test_two_pressures_may_be_one_output_or_two(tmp_path, bias, separate):
    graph = graphs.linear(np.zeros((20, 2)), bias, separate=separate)
    model, inputs, _ = fitted(entry_of(tmp_path, graph))
    inputs.x[1, 3] = np.nan
    np.testing.assert_array_equal(model.predict(inputs)[:2], [[120, 60, 80], [np.nan] * 3])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "add `head: ridge`"),
        ({"input": {"signals": ["ppg"]}}, r"shape \('n', 1, 20\).*\(625, 1\)"),
        ({"input": None}, "does not say what its input is"),
        ({"weights": "absent.onnx"}, "no model file"),
        ({"weights": "m.pt"}, "Export another tool's weights as ONNX"),
        ({"weights": None, "head": "ridge"}, "`head` needs `weights`"),
        ({"weights": "m.zip", "head": "ridge"}, "for an ONNX file"),
        ({"training": {"batch": 8}}, "`training` needs a builder"),
        ({"extends": "seo2022"}, "cannot be fine-tuned"),
        ({"extends": "kachuee2017"}, "only a Keras network"),
        ({"pretrained_on": ["MIMIC-III"]}, "not how bpbench spells"),
    ],
)
def test_an_entry_that_does_not_fit_its_file_says_why(tmp_path, settings, message):
    with pytest.raises(UsageError, match=message):
        fitted(entry_of(tmp_path, graphs.constant(1, 2, 3, 4, 5), **settings))


def test_a_missing_file_stops_only_its_own_entry(tmp_path):
    registry = load_registry([graphs.registry(tmp_path, later={"weights": "later.onnx"})])
    assert registry.get("mean").name == "mean"
    with pytest.raises(UsageError, match=r"later\.onnx"):
        registry.entries[-1].identity()


def test_weights_count_by_their_content_and_may_be_searched(tmp_path):
    for name, sbp in (("a", 120), ("copy", 120), ("b", 121)):
        graphs.write(tmp_path / f"{name}.onnx", graphs.constant(sbp, 80))
    settings = {"input": PPG_INPUT, "search": {"weights": ["a.onnx", "copy.onnx", "b.onnx"]}}
    entry = load_registry([graphs.registry(tmp_path, m=settings)]).get("m")
    assert [trial.values["weights"] for trial in trials_of(entry)] == ["a.onnx", "b.onnx"]


def test_a_ridge_head_learns_and_the_validation_part_chooses_its_penalty(tmp_path):
    encoder = graphs.linear(np.eye(20, 24), np.zeros(24))
    entry = entry_of(tmp_path, encoder, head="ridge", input=PPG_INPUT | {"mode": "beatpair"})
    train, validation = (simulated_examples(entry.input, 300, seed) for seed in (1, 2))
    model, inputs, report = fitted(entry, train, validation)
    truth = simulated_examples(entry.input, 7).all.y
    assert np.abs(model.predict(inputs) - truth).mean() < 1.5

    opposed = replace(validation.all, y=2 * validation.all.y.mean(axis=0) - validation.all.y)
    cautious, _, other = fitted(entry, train, ArrayExamples(opposed))
    assert other.history[0]["penalty"] > 100 * report.history[0]["penalty"]
    assert np.abs(cautious.predict(inputs) - train.all.y.mean(axis=0)).max() < 1


@pytest.mark.slow
def test_foreign_weights_are_scored_with_their_caveats_and_outlive_their_file(
    work, curated, tmp_path, unisolated
):
    path = graphs.write(tmp_path / "m.onnx", graphs.constant(120, 80))
    graphs.write(tmp_path / "unscaled.onnx", graphs.constant(0.4, -0.2))
    registry = graphs.registry(
        tmp_path,
        silent={"weights": "m.onnx", "input": PPG_INPUT},
        unscaled={"extends": "silent", "weights": "unscaled.onnx", "pretrained_on": []},
        head={"extends": "unscaled", "head": "ridge"},
    )
    flags = ("--registry", registry, "--model", "silent,unscaled,head", "--protocol", "calibrated")
    rows = bpbench_json("evaluate", *flags, workspace=work)
    caveats = {row["model"]: " ".join(row["caveats"]) for row in rows}
    assert "is unknown" in caveats["silent"] and not caveats["head"]
    assert "converted to mmHg" in caveats["unscaled"] and "unknown" not in caveats["unscaled"]

    record = curated.parent / "records" / "sim001"
    assert api.load_model(path, registry=registry).name == "silent"
    assert "--registry" in bpbench("predict", record, "--model", path, exit_code=2).stderr
    for file in tmp_path.glob("*.onnx"):
        file.unlink()
    done = bpbench(
        "predict", record, "--model", "unscaled", "--calibrate", "120/80", workspace=work
    )
    assert "warning: unscaled" in done.stderr and ",120.0,80.0," in done.stdout

    bpbench("export", "--what", "model", "--model", "head", "--output", path, workspace=work)
    assert api.load_model(path).simulated
    bpbench("export", "--what", "results", "--output", tmp_path / "r.zip", workspace=work)
    runs = json.loads(zipfile.ZipFile(tmp_path / "r.zip").read("results.json"))["runs"]
    assert {run["entry"]["weights"] for run in runs} == {None, "m.onnx", "unscaled.onnx"}
