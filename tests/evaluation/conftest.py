import shutil

import pytest

from bpbench.execution.tasks import Execution
from bpbench.segmentation.spec import InputSpec
from bpbench.segmentation.stage import segment
from bpbench.sources.simulator import write_cohort
from bpbench.storage.datasets import open_dataset
from bpbench.storage.workspace import Workspace
from tests.support.cli import bpbench
from tests.support.own_models import write_registry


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
