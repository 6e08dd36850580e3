import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from bpbench.errors import BpbenchError
from bpbench.execution.cores import allowed_cores
from bpbench.models.neural import parallel
from bpbench.models.protocol import FitSettings
from bpbench.models.registry import create_model
from tests.support.examples import ArrayExamples, simulated_examples
from tests.support.tiny_network import tiny_entry

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("default_backend")]
SPEC = tiny_entry().input
TRAIN, TEST = simulated_examples(SPEC, 320), simulated_examples(SPEC, 16, seed=1)

two_cores = pytest.mark.skipif(allowed_cores() < 2, reason="it needs two cores")


@dataclass(frozen=True)
class Watched(ArrayExamples):
    readers: Path

    def shuffled(self, *arguments):
        (self.readers / str(os.getpid())).touch()
        return super().shuffled(*arguments)


@pytest.fixture
def fit(tmp_path):
    def fit(threads, training=None, max_minutes=None):
        readers = tmp_path / f"readers-{threads}"
        readers.mkdir()
        model = create_model(tiny_entry(training, per_target=True, options={"width": 1}))
        settings = FitSettings(
            "paper", 0, tmp_path / f"checkpoints-{threads}", max_minutes, threads
        )
        report = model.fit(Watched(TRAIN.all, readers), TEST, settings)
        return model, report, {int(path.name) for path in readers.iterdir()}

    return fit


@two_cores
def test_two_threads_train_the_same_networks_as_one_in_two_processes(fit):
    one, in_turn, readers = fit(1)
    assert readers == {os.getpid()}
    two, at_once, readers = fit(2)
    assert len(readers) == 2 and os.getpid() not in readers
    assert at_once.history == in_turn.history
    assert np.array_equal(two.predict(TEST.all.inputs), one.predict(TEST.all.inputs))


@two_cores
@pytest.mark.usefixtures("unisolated")
def test_a_time_cap_ends_both_networks(fit):
    _, report, _ = fit(2, {"epochs": 10**6}, max_minutes=1e-9)
    assert (report.cut_short, report.examples) == (True, 32)


@two_cores
@pytest.mark.usefixtures("unisolated")
def test_a_network_that_diverges_is_named(fit):
    with pytest.raises(
        BpbenchError, match=r"tiny \(.bp\) diverged.*another --train-seed"
    ) as caught:
        fit(2, {"optimizer": "sgd", "learning_rate": 1e12})
    assert caught.value.exit_code == 1


@pytest.mark.parametrize(
    ("changes", "threads", "gpu", "expected"),
    [
        ({"per_target": True}, 1, False, 1),
        ({"per_target": True}, 8, False, 2),
        ({"per_target": True}, 2, True, 1),
        ({"per_target": True, "targets": ["sbp", "dbp", "map"]}, 2, False, 1),
        ({"per_target": True, "targets": ["sbp", "dbp", "map"]}, 3, False, 3),
        ({}, 8, False, 1),
    ],
)
def test_each_network_needs_a_thread_of_its_own(monkeypatch, changes, threads, gpu, expected):
    monkeypatch.setattr(parallel, "has_gpu", lambda: gpu)
    assert parallel.networks_at_once(tiny_entry(**changes), threads) == expected
