import shutil

import pytest


@pytest.fixture
def big_folder(tmp_path):
    """Pytest keeps its folders, and the registry's weights come to over a gigabyte."""
    yield tmp_path
    shutil.rmtree(tmp_path)
