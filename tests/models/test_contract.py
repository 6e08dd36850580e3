"""What every entry must do. A new entry in registry.yaml is tested here without a new test."""

import zipfile

import numpy as np
import pytest

from bpbench.models.protocol import FitSettings
from bpbench.models.registry import create_model, load_registry
from bpbench.models.saved import load_model, save_model
from tests.support.examples import examples_for

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("default_backend")]

ENTRIES = load_registry().entries
PICKLE_STARTS = tuple(bytes([0x80, protocol]) for protocol in range(2, 6))

RUN_EAGERLY = {"schrumpf2021-resnet", "ibtehaz2022", "gonzalez2023", "wang2023", "xresnet1d101"}
RUN_EAGERLY |= {"xresnet1d50", "kamanditya2024-no-rr", "kamanditya2024-conv", "inception1d"}
RUN_EAGERLY |= {"schrumpf2021-alexnet", "eom2020", "kamanditya2024-conv-rr"}
RUN_EAGERLY |= {"gonzalez2023-unet", "s4", "liu2024", "hill2021", "joung2023", "schlesinger2020"}

TRAINABLE = {
    # The paper's own count.
    "jeong2021": [38_258],
    # Worked out from the layers in the authors' code.
    "slapnicar2019": [774_064],
    "schrumpf2021-alexnet": [54_605_826],
    "schrumpf2021-resnet": [16_017_666],
    "schrumpf2021-lstm": [987_138],
    "ibtehaz2022": [10_476_933, 11_670_732],
    "gonzalez2023": [791_746 - 64],  # less a batch norm that their network never uses
    "wang2023": [3_844_865],
    "xresnet1d50": [886_690],
    "xresnet1d101": [1_804_962],
    "inception1d": [472_258],
    "lenet1d": [658_626],
    "gonzalez2023-unet": [29_745],
    "s4": [2_142_210],
    "huang2022": [2_550_914],
    "su2018": [599_939],
    "liu2024": [2_396_900],
    "hill2021": [2_174_177],
    # Worked out from other people's accounts.
    "panwar2020": [124_654],
    "mohammadi2025": [689_219],
    "joung2023": [165_002],
    "eom2020": [2_774_403],
}


def with_small_batches(entry):
    def small(training):
        return training.model_copy(update={"quick_batch": 2})

    changes = {"training": small(entry.training)} if entry.training else {}
    if entry.refiner:
        changes["refiner"] = entry.refiner.model_copy(
            update={"training": small(entry.refiner.training)}
        )
    return entry.model_copy(update=changes)


@pytest.fixture(autouse=True)
def traced_only_where_it_pays(request):
    """For a single step of a large convolutional network, tracing would take most of the time."""
    import tensorflow as tf

    entry = request.node.callspec.params.get("entry")
    tf.config.run_functions_eagerly(entry is not None and entry.name in RUN_EAGERLY)
    # Nor does one step repay the optimising of its graph.
    tf.config.optimizer.set_experimental_options({"disable_meta_optimizer": True})
    yield
    tf.config.optimizer.set_experimental_options({"disable_meta_optimizer": False})
    tf.config.run_functions_eagerly(False)


@pytest.fixture(autouse=True)
def few_rows_at_a_time(default_backend, monkeypatch):
    """A small network would pad the four test rows to 64."""
    monkeypatch.setattr("bpbench.models.neural.engine._SMALL_PARAMETERS", 0)


def file_starts(folder):
    for path in folder.iterdir():
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                yield from (archive.open(name).read(2) for name in archive.namelist())
        else:
            yield path.read_bytes()[:2]


@pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry.name)
def test_it_trains_and_predicts_the_same_after_saving_and_loading(entry, big_folder):
    train, test = examples_for(entry, 64), examples_for(entry, 4, seed=1)
    model = create_model(with_small_batches(entry))
    report = model.fit(train, test, FitSettings("quick", 0, big_folder / "checkpoints", 1e-9))
    predicted = model.predict(test.all.inputs)

    assert report.examples > 0 or not model.parameters()
    assert predicted.shape == (4, 3) and predicted.dtype == np.float32
    assert np.isfinite(predicted).all()
    assert model.predict(test.take(slice(0)).inputs).shape == (0, 3)
    assert np.array_equal(model.predict(test.take([2]).inputs), predicted[[2]])
    assert entry.parameters in (None, model.parameters())
    if entry.name in TRAINABLE:
        weights = (engine.network.trainable_weights for engine in model._engines)
        assert [sum(np.prod(w.shape) for w in each) for each in weights] == TRAINABLE[entry.name]

    save_model(entry, model, big_folder / "model")
    loaded_entry, loaded = load_model(big_folder / "model")
    assert loaded_entry.model_dump() == entry.model_dump()
    assert np.array_equal(loaded.predict(test.all.inputs), predicted)
    assert not set(file_starts(big_folder / "model")) & set(PICKLE_STARTS)
