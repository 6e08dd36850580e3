import shutil

import pytest


@pytest.fixture
def work(study, tmp_path):
    return shutil.copytree(study.work, tmp_path / "work")
