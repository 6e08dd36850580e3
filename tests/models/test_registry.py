import json
import re
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from bpbench.curation.recipe import load_recipe
from bpbench.errors import UsageError
from bpbench.models.entry import Speed
from bpbench.models.neural import backend
from bpbench.models.registry import create_model, load_registry
from tests.support.cli import bpbench

EXAMPLE = Path(__file__).parents[2] / "examples" / "own-model"
PUBLISHED = [entry for entry in load_registry().entries if entry.kind == "published"]


@pytest.fixture
def own(tmp_path):
    return shutil.copytree(EXAMPLE, tmp_path / "my models") / "registry.yaml"


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def identity(path):
    return load_registry([path]).get("small-cnn").identity()


@pytest.mark.parametrize("entry", PUBLISHED, ids=lambda entry: entry.name)
def test_a_published_entry_says_where_it_comes_from(entry):
    assert entry.citation and entry.summary and entry.fidelity and entry.assumptions
    assert entry.reported.note
    assert load_recipe(entry.recipe).name == entry.recipe
    assert entry.parameters or not entry.training


def test_no_two_published_entries_are_the_same_model():
    assert len({str(entry.identity()) for entry in PUBLISHED}) == len(PUBLISHED)


def test_listing_the_models_loads_no_keras():
    script = (
        "import sys; from bpbench.models import description, registry, saved;"
        "[description.describe(entry, False) for entry in registry.load_registry().entries];"
        "sys.exit('keras' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_an_unknown_name_gets_the_nearest_known_one():
    with pytest.raises(UsageError, match="Did you mean 'kamanditya2024'"):
        load_registry().get("kamanditya2023")


def test_all_selects_each_model_once():
    registry = load_registry()
    names = [entry.name for entry in registry.select(["pat", "all", "pat"])]
    assert names[0] == "pat" and sorted(names) == sorted(e.name for e in registry.entries)


def test_identity_ignores_wording_and_place(own):
    edit(own, "Three convolutions", "Some convolutions")
    assert identity(own) == identity(EXAMPLE / "registry.yaml")


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [
        ("registry.yaml", "filters: 8", "filters: 9"),
        ("registry.yaml", "0.002", "2e-4"),
        ("registry.yaml", "high_hz: 8", "high_hz: 9"),
        ("small_cnn.py", "strides=3", "strides=2"),
    ],
)
def test_identity_follows_settings_and_code(own, file, old, new):
    edit(own.with_name(file), old, new)
    assert identity(own) != identity(EXAMPLE / "registry.yaml")


@pytest.mark.slow
@pytest.mark.usefixtures("default_backend")
@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("registry.yaml", "learning_rate", "learning_rat", "learning_rate"),
        ("registry.yaml", "  small-cnn:", "  mean:", "of that name already exists"),
        ("registry.yaml", "  small-cnn:", "  all:", "means every model"),
        ("registry.yaml", "  small-cnn:", "  ../up:", "letters, digits"),
        ("registry.yaml", "    options", "    aligned: true\n    options", "`waveform: true`"),
        (
            "registry.yaml",
            "    options",
            "    calibration: true\n    protocols: [subject]\n    options",
            "only under calibrated and temporal",
        ),
        ("small_cnn.py", '"hr_bpm"', '"since_s"', "need `calibration: true`"),
        ("registry.yaml", "models:", "model:", "is not a registry"),
        ("registry.yaml", "small_cnn.py:build", "small_cnn.py", "FILE.py:function"),
        ("registry.yaml", "small_cnn.py", "smal.py", "there is no file"),
        ("registry.yaml", "small_cnn.py", "no.such", "there is no module"),
        ("registry.yaml", ":build", ":biuld", "Did you mean 'build'"),
        ("registry.yaml", "{filters: 8}", "{filter: 8}", "unexpected keyword argument 'filter'"),
        ("registry.yaml", "    training:", "    #", "add `training: {}`"),
        ("small_cnn.py", "layers.ReLU", "layers.Relu", "line 13: AttributeError"),
        ("small_cnn.py", "import keras\n", "import keras(\n", "SyntaxError"),
        ("small_cnn.py", "Dense(2)", "Dense(5)", "gives shape (5,), where (2,) is needed"),
        ("small_cnn.py", "spec.length", "625", "takes x of shape (625, 2), and gets (250, 2)"),
        ("small_cnn.py", '"hr_bpm"', '"age"', "an input named 'age'"),
        ("small_cnn.py", "return keras", "keras", "gave a NoneType"),
    ],
)
def test_a_mistake_in_a_users_model_is_named(own, file, old, new, message):
    edit(own.with_name(file), old, new)
    with pytest.raises(UsageError, match=re.escape(message)):
        create_model(load_registry([own]).get("small-cnn")).parameters()


@pytest.mark.parametrize(
    ("asked", "installed", "gpu", "chosen"),
    [
        ("", True, False, "jax"),
        ("", False, False, "tensorflow"),
        ("", True, True, "tensorflow"),
        ("TensorFlow", True, False, "tensorflow"),
        ("jax", True, True, "jax"),
    ],
)
def test_jax_is_used_where_it_is_present_and_quicker(monkeypatch, asked, installed, gpu, chosen):
    monkeypatch.setenv("BPBENCH_BACKEND", asked)
    monkeypatch.setattr(backend, "find_spec", lambda name: installed or name != "jax")
    monkeypatch.setattr(backend, "has_gpu", lambda: gpu)
    assert backend.choose_backend(Speed(backend="jax")) == chosen


@pytest.mark.parametrize(
    ("name", "machine", "users", "expected"),
    [
        ("wang2023", "x86_64", None, "1"),
        ("inception1d", "x86_64", None, "0"),
        ("lenet1d", "x86_64", None, None),
        ("wang2023", "aarch64", None, None),
        ("wang2023", "x86_64", "0", "0"),
    ],
)
def test_an_entry_chooses_onednn_unless_the_user_has(monkeypatch, name, machine, users, expected):
    variable, seen = "TF_ENABLE_ONEDNN_OPTS", []
    monkeypatch.setattr(backend.os, "environ", {variable: users} if users else {})
    monkeypatch.setattr(backend.platform, "machine", lambda: machine)
    monkeypatch.delitem(backend.sys.modules, "keras", raising=False)
    monkeypatch.setattr(backend, "choose_backend", lambda _: "tensorflow")
    monkeypatch.setattr(
        backend, "start_keras", lambda *_: seen.append(backend.os.environ.get(variable))
    )
    backend.load_keras(load_registry().get(name).speed)
    assert seen == [expected]


@pytest.mark.skipif(not find_spec("jax"), reason="jax is not installed")
def test_building_a_network_under_jax_prints_none_of_tensorflows_logs(monkeypatch):
    monkeypatch.setenv("BPBENCH_BACKEND", "jax")
    monkeypatch.setenv("TF_ENABLE_ONEDNN_OPTS", "1")
    done = bpbench("models", "baker2021", process=True)
    assert "Bidirectional" in done.stdout
    assert done.stderr == ""


def test_a_bad_backend_is_refused(monkeypatch):
    monkeypatch.setenv("BPBENCH_BACKEND", "jaxx")
    with pytest.raises(UsageError, match="Did you mean 'jax'"):
        backend.choose_backend(Speed())


def test_an_entry_that_sets_xla_still_loads_as_the_same_model(own):
    before = identity(own)
    own.write_text(own.read_text() + "    speed: {xla: true}\n")
    assert identity(own) == before


def test_only_a_built_in_entry_may_answer_with_a_label(own):
    own.write_text(own.read_text() + "    recalls: last-reading\n")
    with pytest.raises(UsageError, match="only a built-in baseline"):
        load_registry([own])


def test_a_users_copy_of_hold_without_its_rule_leaves_ours_in_place(tmp_path):
    stored = load_registry().get("hold").model_dump(mode="json")
    assert "recalls" not in stored
    (tmp_path / "copy.yaml").write_text(json.dumps({"models": {"hold": stored}}))
    assert load_registry([tmp_path / "copy.yaml"]).get("hold").recalls


def test_an_entry_that_is_not_trained_in_mmhg_says_so():
    for entry in PUBLISHED:
        if entry.training and entry.target_unit != "mmhg":
            assert re.search(r"(ABP is|argets are) standardised", " ".join(entry.assumptions))
