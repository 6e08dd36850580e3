"""The package as a user installs it, away from the checkout."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parent.parent


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder]
    subprocess.run(build, cwd=CHECKOUT, check=True, capture_output=True)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(folder / "site")
    return folder / "site"


def test_the_wheel_holds_every_file_of_the_package(installed):
    def files(top):
        paths = (path for path in (top / "bpbench").rglob("*") if path.is_file())
        return {path.relative_to(top) for path in paths if "__pycache__" not in path.parts}

    assert files(installed) == files(CHECKOUT) | {Path("bpbench/models/registry.yaml")}


def test_the_installed_package_finds_its_own_registry(installed, tmp_path):
    code = (
        "import bpbench.models.registry as r; print(r.__file__, r.load_registry().get('pat').name)"
    )
    environment = os.environ | {"PYTHONPATH": str(installed)}
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment)
    assert printed.decode().split() == [str(installed / "bpbench/models/registry.py"), "pat"]
