import shutil
from dataclasses import dataclass
from pathlib import Path

import pytest

from bpbench.sources.simulator import write_cohort
from tests.support.cli import bpbench_json
from tests.support.own_models import write_registry
from tests.support.workspaces import scores, stored_content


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


@pytest.fixture
def work(study, tmp_path):
    return shutil.copytree(study.work, tmp_path / "work")
