import gc
import os
import shutil
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import HealthCheck, settings

from bpbench.execution import pool
from bpbench.execution.tasks import Execution
from bpbench.models.entry import Speed
from bpbench.models.neural.backend import load_keras
from bpbench.segmentation.spec import InputSpec
from bpbench.segmentation.stage import segment
from bpbench.sources.simulator import write_cohort
from bpbench.storage.datasets import open_dataset
from bpbench.storage.workspace import Workspace
from tests.support.cli import bpbench, bpbench_json
from tests.support.loopback import loopback_only
from tests.support.own_models import write_registry
from tests.support.workspaces import scores, stored_content

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# What a default install trains on. The tests of JAX ask for it.
os.environ.setdefault("BPBENCH_BACKEND", "tensorflow")
# By default, BLAS's idle threads spin for 0.1 s in each new process.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
# As in the program itself: the collector would walk the libraries' objects over and over.
gc.set_threshold(50_000)


def pytest_collection_modifyitems(items):
    """Once scikit-learn or Keras is loaded, each worker starts Python anew instead of forking.

    So no test file imports them at its top, and the tests that load them come last.
    """

    def place(item):
        # These need no Numba kernel, so in a new clone only the other core compiles them.
        if item.path.name in ("test_jax_lstm.py", "test_resuming.py"):
            return -1
        # The longest of the last, which would otherwise leave a core idle at the end.
        if "unisolated" in item.fixturenames:
            return 1
        return 2 if item.get_closest_marker("late") or "default_backend" in item.fixturenames else 0

    items.sort(key=place)


@pytest.fixture(scope="session", autouse=True)
def _no_network():
    """It covers this process and its forks. A command in a new process needs `--mirror`."""
    # A proxy on loopback would pass a request on.
    with mock.patch.dict(os.environ, no_proxy="*", NO_PROXY="*"), loopback_only():
        yield


@pytest.fixture(scope="session")
def default_backend():
    """TensorFlow unless BPBENCH_BACKEND says otherwise, whichever test happens to run first."""
    # Its settings must not reach the commands that other tests start.
    with mock.patch.dict(os.environ):
        load_keras(Speed())


@pytest.fixture
def spawned(monkeypatch):
    """Workers start Python anew and get their tasks pickled, as they do on macOS."""
    monkeypatch.setattr(pool, "_can_fork", lambda: False)


@pytest.fixture
def unisolated(default_backend, monkeypatch):
    """Tasks run one by one in this process, which saves each of them the import of Keras."""

    def run_here(tasks, jobs, isolate, report, slots=()):
        pool.run_pool(tasks, 1, False, report)

    for module in ("execution.run", "models.neural.parallel"):
        monkeypatch.setattr(f"bpbench.{module}.run_pool", run_here)
    with mock.patch.dict(os.environ):
        yield


@pytest.fixture(scope="session")
def real_data():
    """The folder of real recordings, which are never part of the repository."""
    folder = os.environ.get("BPBENCH_TEST_DATA")
    if not folder:
        pytest.skip("set BPBENCH_TEST_DATA to a folder of real recordings")
    return Path(folder).absolute()


@pytest.fixture(scope="session")
def own_registry(tmp_path_factory):
    return write_registry(tmp_path_factory.mktemp("registry"))


@pytest.fixture(scope="session")
def curated(tmp_path_factory):
    """A workspace of eight simulated people with segments, for tests to copy."""
    root = tmp_path_factory.mktemp("curated")
    write_cohort(root / "records", subjects=8, minutes=4)
    bpbench("curate", "--db", "local", "--from", root / "records", workspace=root / "work")
    dataset = open_dataset(Workspace(root / "work"))
    for spec in (InputSpec(), InputSpec(mode="beatpair"), InputSpec(seconds=8)):
        segment(dataset, spec, Execution())
    return root / "work"


@pytest.fixture
def work(curated, tmp_path):
    return shutil.copytree(curated, tmp_path / "work")


@pytest.fixture
def fits(tmp_path, monkeypatch):
    """The threads and the budget of each training of `own_models.Linear` so far."""
    log = tmp_path / "fits.log"
    log.touch()
    monkeypatch.setenv("FIT_LOG", str(log))
    return lambda: log.read_text().splitlines()


@dataclass
class Study:
    """Six simulated people, curated, segmented and evaluated in one process."""

    source: Path
    work: Path
    commands: dict[str, list]
    results: dict

    def result(self, stage, workspace, *flags, **options):
        output = bpbench_json(*self.commands[stage], *flags, workspace=workspace, **options)
        return scores(output) if stage == "evaluate" else output["fingerprint"]

    def assert_repeated(self, workspace, *flags, **options):
        for stage, expected in self.results.items():
            assert self.result(stage, workspace, *flags, **options) == expected, stage
        assert stored_content(workspace) == stored_content(self.work)


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    root = tmp_path_factory.mktemp("study")
    write_cohort(root / "source", subjects=6, minutes=3)
    commands = {
        "curate": ["curate", "--from", root / "source"],
        "segment": ["segment", "--mode", "beatpair"],
        "evaluate": ["evaluate", "--registry", write_registry(root), "--model", "linear"],
    }
    study = Study(root / "source", root / "work", commands, {})
    study.results = {stage: study.result(stage, study.work, "--jobs", 1) for stage in commands}
    return study
