import shutil
from pathlib import Path

import numpy as np
import pytest

from bpbench.errors import UsageError
from bpbench.models.protocol import FitSettings
from bpbench.models.registry import create_model, load_registry
from bpbench.models.saved import load_model, save_model
from bpbench.storage.checksummed import DamagedFileError
from tests.support.examples import simulated_examples

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("default_backend")]
EXAMPLE = Path(__file__).parents[2] / "examples" / "own-model"


def save(entry, folder):
    model, examples = create_model(entry), simulated_examples(entry.input, 8)
    model.fit(examples, examples, FitSettings("quick", 0, folder / "checkpoints", 1e-9))
    save_model(entry, model, folder / "model")
    return examples.all.inputs, model.predict(examples.all.inputs)


def test_a_users_model_loads_only_with_the_registry_that_names_its_code(tmp_path):
    first = shutil.copytree(EXAMPLE, tmp_path / "first")
    inputs, expected = save(load_registry([first / "registry.yaml"]).get("small-cnn"), tmp_path)
    with pytest.raises(UsageError, match="--registry"):
        load_model(tmp_path / "model")
    moved = first.rename(tmp_path / "moved")
    _, model = load_model(tmp_path / "model", [moved / "registry.yaml"])
    assert np.array_equal(model.predict(inputs), expected)


def test_a_network_that_safe_mode_would_refuse_is_refused_before_it_trains(tmp_path):
    code = shutil.copytree(EXAMPLE, tmp_path / "own") / "small_cnn.py"
    code.write_text(code.read_text().replace("Rescaling(1 / 100)", "Lambda(lambda v: v / 100)"))
    entry = load_registry([code.with_name("registry.yaml")]).get("small-cnn")
    with pytest.raises(UsageError, match="Lambda"):
        save(entry, tmp_path)
    assert not (tmp_path / "checkpoints").exists()


def test_a_changed_file_is_noticed(tmp_path):
    save(load_registry().get("mean"), tmp_path)
    (tmp_path / "model" / "mean.json").write_text("{}")
    with pytest.raises(DamagedFileError, match=r"mean\.json"):
        load_model(tmp_path / "model")


def test_a_folder_without_a_model_is_refused(tmp_path):
    with pytest.raises(UsageError, match="not a saved model"):
        load_model(tmp_path)
