import json
import shutil
import subprocess
import sys
import textwrap
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from bpbench.errors import BpbenchError, UsageError
from bpbench.models import estimators
from bpbench.models.estimators import NotStoredError
from bpbench.models.protocol import FitSettings
from bpbench.models.registry import create_model, load_registry
from bpbench.models.saved import load_model, save_model
from bpbench.segmentation.spec import InputSpec
from bpbench.storage.objects import read_object, write_object
from tests.support.cli import bpbench, bpbench_json
from tests.support.examples import ArrayExamples, simulated_examples

pytestmark = pytest.mark.late

EXAMPLES = Path(__file__).parents[2] / "examples"
SPEC = {"seconds": 1, "points": 16}
TRAIN, TEST = (simulated_examples(InputSpec(**SPEC), 80, seed) for seed in (0, 1))
CODE = """
from os import system

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.svm import SVR


def features(inputs):
    return np.column_stack([inputs.pat_s, inputs.hr_bpm])


def doubled(x):
    return 2 * x


class Line:
    def __init__(self, spec):
        self.spec = spec

    def fit(self, train, validation, settings):
        batch = next(train.shuffled(50, settings.seed))
        self.line = np.polyfit(batch.inputs.pat_s, batch.y[:, :2], 1)

    def predict(self, inputs):
        return inputs.pat_s[:, None] * self.line[0] + self.line[1]


class Closure(Line):
    def fit(self, train, validation, settings):
        mean = train.label_moments()[0]
        self.answer = lambda count: np.tile(mean, (count, 1))
        return self

    def predict(self, inputs):
        return self.answer(len(inputs.x))


class Forgetful(Line):
    def __init__(self):
        self.level = np.zeros(2)

    def fit(self, train, validation, settings):
        self.__class__ = type("Trained", (Forgetful,), {"offset": 100})

    def predict(self, inputs):
        return np.full((len(inputs.x), 2), getattr(self, "offset", 0))


class Median:
    def fit(self, X, y, sample_weight=None):
        self.median = np.median(y)

    def predict(self, X):
        return np.full(len(X), self.median)


class NoSettings(Line):
    def fit(self, train, validation): ...


class NeedsGroups(Median):
    def fit(self, X, y, groups): ...


class OneColumn(Line):
    def predict(self, inputs):
        return inputs.pat_s
"""


def entry_for(folder, returned, **keys):
    """Return the entry of a builder that returns this expression."""
    folder.mkdir(exist_ok=True)
    (folder / "mine.py").write_text(f"{CODE}\n\ndef build(spec):\n    return {returned}\n")
    settings = {"builder": "mine.py:build", "features": "mine.py:features", "input": SPEC} | keys
    (folder / "mine.yaml").write_text(json.dumps({"models": {"mine": settings}}))
    return load_registry([folder / "mine.yaml"]).get("mine")


def trained(entry, train=TRAIN, seed=0):
    model = create_model(entry)
    return model, model.fit(train, TEST, FitSettings("quick", seed, Path()))


@pytest.mark.parametrize(
    "returned",
    [
        "make_pipeline(FunctionTransformer(doubled), StandardScaler(), SVR(C=30))",
        "make_pipeline(SelectKBest(f_regression, k=1), StandardScaler(), Ridge())",
        "RandomForestRegressor(3)",
        "HistGradientBoostingRegressor(max_iter=3, learning_rate=1, min_samples_leaf=9)",
        "GridSearchCV(Ridge(), {'alpha': [1e-6, 1]}, cv=2)",
        "Line(spec)",
    ],
)
def test_an_object_learns_and_loads_again_after_its_code_has_moved(tmp_path, returned):
    entry = entry_for(tmp_path / "code", returned)
    model, _ = trained(entry)
    predicted = model.predict(TEST.all.inputs)
    assert (np.abs(predicted - TEST.all.y).mean(axis=0) < 0.3 * TEST.all.y.std(axis=0)).all()
    save_model(entry, model, tmp_path / "model")
    assert {path.name for path in (tmp_path / "model").iterdir()} == {
        "model.json",
        "bpbench-state.skops",
    }
    moved = shutil.move(tmp_path / "code", tmp_path / "moved")
    _, loaded = load_model(tmp_path / "model", [moved / "mine.yaml"])
    assert np.array_equal(loaded.predict(TEST.all.inputs), predicted)


def test_with_no_features_an_estimator_gets_the_flattened_segments(tmp_path):
    keys = {"builder": "sklearn.linear_model:Ridge", "features": None, "options": {"alpha": 2}}
    (ridge,) = trained(entry_for(tmp_path, "None", **keys))[0]._estimators
    assert (ridge.alpha, ridge.coef_.shape) == (2, (2, 16 * 2))


def test_an_object_that_predicts_one_column_gets_a_copy_for_each_target(tmp_path):
    model, _ = trained(entry_for(tmp_path, "Median()", targets=["sbp", "dbp", "map"]))
    assert model.predict(TEST.all.inputs)[0] == pytest.approx(np.median(TRAIN.all.y, axis=0))


def test_a_row_with_a_nan_is_not_trained_on_and_gets_no_answer(tmp_path):
    def without_pat(rows):
        pat_s = np.where(rows, np.nan, TRAIN.all.inputs.pat_s)
        return ArrayExamples(replace(TRAIN.all, inputs=replace(TRAIN.all.inputs, pat_s=pat_s)))

    entry, missing = entry_for(tmp_path, "Ridge()"), np.arange(80) % 4 == 0
    model, report = trained(entry, without_pat(missing))
    unanswered = np.isnan(model.predict(without_pat(missing).all.inputs)).all(axis=1)
    assert (report.examples, unanswered.tolist()) == (60, missing.tolist())
    with pytest.raises(BpbenchError, match="most often in column 0"):
        trained(entry, without_pat(True))


@pytest.mark.parametrize(("state", "follows"), [(None, True), (7, False)])
def test_only_an_unset_random_state_follows_the_training_seed(tmp_path, state, follows):
    entry = entry_for(tmp_path, f"make_pipeline(RandomForestRegressor(2, random_state={state}))")
    first, again, other = (trained(entry, seed=n)[0].predict(TEST.all.inputs) for n in (0, 0, 1))
    assert np.array_equal(first, again) and np.array_equal(first, other) != follows


def test_the_budget_and_the_memory_bound_limit_the_examples(tmp_path, monkeypatch):
    entry = entry_for(tmp_path, "Ridge()")
    monkeypatch.setitem(estimators.EXAMPLES, "quick", 40)
    assert trained(entry)[1].examples == 40
    monkeypatch.setattr(estimators, "MOST_TABLE_BYTES", 25 * 2 * 4)
    assert trained(entry)[1].examples == 25


def test_a_fit_with_no_report_is_timed_and_counted(tmp_path):
    model, report = trained(entry_for(tmp_path, "Line(spec)"))
    assert (report.examples, report.cut_short, model.parameters()) == (50, False, None)
    assert model.finetuned(TRAIN, 0) is None and not hasattr(model, "margins")
    assert model.fit(TRAIN, TEST, FitSettings("quick", 0, Path(), 1e-12)).cut_short


@pytest.mark.parametrize(
    ("returned", "keys", "message"),
    [
        ("NoSettings(spec)", {}, r"fit\(train, validation\), which bpbench cannot call"),
        ("NeedsGroups()", {}, r"fit\(X, y, groups\), which bpbench cannot call"),
        ("StandardScaler()", {}, "a StandardScaler, which lacks predict"),
        ("Ridge", {}, r"Write Ridge\(\)"),
        ("Ridge()", {"features": None, "input": None}, "it has no `input`"),
        ("Ridge()", {"features": None, "calibration": True}, "nothing gives it the calibration"),
        ("Ridge()", {"features": "numpy:ndim"}, r"`features` gave the shape \(\)"),
        ("OneColumn(spec)", {}, r"`predict` gave the shape \(80,\)"),
    ],
)
def test_a_mistake_is_named(tmp_path, returned, keys, message):
    with pytest.raises(BpbenchError, match=message):
        trained(entry_for(tmp_path, returned, **keys))[0].predict(TEST.all.inputs)


def test_a_built_in_function_is_never_called_with_a_files_options_alone(tmp_path):
    (code := tmp_path / "other.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    keys = {"builder": "bpbench.models.builders:resolve", "options": {"reference": f"{code}:f"}}
    with pytest.raises(UsageError, match="multiple values"):
        create_model(entry_for(tmp_path, "None", **keys))
    assert not (tmp_path / "ran").exists()


def test_an_object_that_answers_differently_once_loaded_is_not_stored(tmp_path):
    entry = entry_for(tmp_path, "Forgetful()")
    save_model(entry, trained(entry)[0], tmp_path / "model")
    with pytest.raises(NotStoredError, match="predictions change"):
        load_model(tmp_path / "model", [tmp_path / "mine.yaml"])


def test_a_stored_function_is_refused_unless_the_users_file_defines_it(tmp_path):
    model = create_model(entry_for(tmp_path, "Line(spec)"))
    module = __import__(type(model._built).__module__)
    write_object(tmp_path / "bpbench-state.skops", {"predict": module.system})
    with pytest.raises(NotStoredError, match="system, which bpbench does not trust"):
        model.load(tmp_path)


@pytest.mark.parametrize(
    ("column", "value"), [("children_left", 0), ("children_right", 99), ("feature", 2)]
)
def test_a_tree_with_a_wrong_index_is_refused(tmp_path, column, value):
    from sklearn.ensemble import RandomForestRegressor

    forest = RandomForestRegressor(1, max_depth=2).fit(TRAIN.all.inputs.rr_s, TRAIN.all.y)
    getattr(forest.estimators_[0].tree_, column)[0] = value
    write_object(tmp_path / "forest.skops", forest)
    with pytest.raises(ValueError, match="out of range"):
        read_object(tmp_path / "forest.skops", None, [])


@pytest.fixture
def in_process(monkeypatch):
    """Tasks run in this process, which saves each of them the import of scikit-learn."""
    from bpbench.execution import pool

    def run_here(tasks, jobs, isolate, report, slots=()):
        pool.run_pool(tasks, 1, False, report)

    monkeypatch.setattr("bpbench.execution.run.run_pool", run_here)


@pytest.mark.usefixtures("in_process")
def test_the_example_joins_a_board_and_its_training_serves_a_second_protocol(work):
    flags = ("--registry", EXAMPLES / "sklearn/registry.yaml", "--model", "pulse-svr")
    rows = bpbench_json("evaluate", *flags, workspace=work)
    assert [row["coverage"] for row in rows if row["model"] == "pulse-svr"] == [1]
    again = bpbench("evaluate", *flags, "--protocol", "calibrated", workspace=work)
    assert "using the model trained for run" in again.stderr


@pytest.mark.usefixtures("in_process")
def test_a_model_that_cannot_be_stored_is_scored_and_trained_again(curated, work, tmp_path):
    entry_for(tmp_path, "Closure(spec)", input={})
    flags = ("--registry", tmp_path / "mine.yaml", "--model", "mine")
    assert "its model is not stored" in bpbench("evaluate", *flags, workspace=work).stderr
    again = bpbench("evaluate", *flags, "--protocol", "calibrated", "--json", workspace=work)
    assert "training again" in again.stderr
    assert "mine" in [row["model"] for row in json.loads(again.stdout)]
    record = curated.parent / "records" / "sim001"
    refused = bpbench("predict", record, *flags, workspace=work, exit_code=2).stderr
    assert "was not stored" in refused and "`save(folder)`" in refused


def test_the_pytorch_example_is_stored_without_a_save_method(tmp_path, monkeypatch):
    pytest.importorskip("torch")
    registry = EXAMPLES / "pytorch/registry.yaml"
    entry = load_registry([registry]).get("torch-cnn")
    model, examples = create_model(entry), simulated_examples(entry.input, 64)
    monkeypatch.setitem(__import__(type(model._built).__module__).STEPS, "quick", 10)
    model.fit(examples, examples, FitSettings("quick", 0, tmp_path))
    save_model(entry, model, tmp_path / "model")
    loaded, inputs = load_model(tmp_path / "model", [registry])[1], examples.all.inputs
    assert np.array_equal(loaded.predict(inputs), model.predict(inputs))
    assert model.parameters() == 18_675


def row_of(rows, name):
    return next(row for row in rows if row["model"] == name)


@pytest.mark.usefixtures("in_process")
def test_an_estimator_object_is_reused_only_while_it_is_unchanged(work):
    from sklearn.linear_model import Ridge

    from bpbench import open_dataset

    split, ridge = open_dataset(workspace=work).split(), Ridge()

    def run():
        return row_of(split.evaluate(ridge, jobs=1), "Ridge")["runs"][0]

    first = run()
    assert not hasattr(ridge, "coef_") and run() == first
    ridge.alpha = 1000
    assert run()["fingerprint"] != first["fingerprint"]
    assert not list(work.rglob("*.pickle"))
    for message, call in {
        "already the name of a model in the registry": lambda: split.evaluate(ridge, name="mean"),
        "none was given": lambda: split.evaluate("mean", name="mine"),
        "one at a time": lambda: split.evaluate(ridge, ridge),
        "unknown key 'input.second'": lambda: split.evaluate(ridge, input={"second": 3}),
        "lacks fit and predict": lambda: split.evaluate(["mean"]),
    }.items():
        with pytest.raises(UsageError, match=message):
            call()


NOTEBOOK = """
    import json, sys
    import numpy as np
    import bpbench, helper

    LEVEL = 100

    class Constant:
        # With a `save` and a `load` of its own, no worker has to import skops.
        save = load = lambda self, folder: None

        def fit(self, train, validation, settings): ...

        def predict(self, inputs):
            return np.tile([LEVEL, 70], (len(inputs.x), 1))

    class Shifted(Constant):
        def predict(self, inputs):
            return super().predict(inputs) + helper.SHIFT

    def error(model):
        rows = split.evaluate(model, name="mine", jobs=1)
        return next(row["sbp"]["md"] for row in rows if row["model"] == "mine")

    split = bpbench.open_dataset(workspace=sys.argv[1]).split()
    errors = [error(Constant())]
    LEVEL = 110
    errors += [error(Constant()), error(Shifted())]
    helper.SHIFT = 5
    print(json.dumps([*errors, error(Shifted())]))
"""


@pytest.mark.slow
def test_a_class_of_the_main_script_is_never_served_from_an_old_run(work, tmp_path):
    (tmp_path / "helper.py").write_text("SHIFT = 0")
    script = [sys.executable, "-c", textwrap.dedent(NOTEBOOK), work]
    errors = json.loads(subprocess.check_output(script, cwd=tmp_path))
    assert np.diff(errors) == pytest.approx([10, 0, 5], abs=1e-3)
