import shutil
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.support.mimic import Packed, pack_mimic3, simulated_recordings
from tests.support.mirrors import fetch_from, held
from tests.support.server import serve


@dataclass(frozen=True)
class Mirror:
    root: Path
    packed: list[Packed]
    whole: dict[str, bytes]
    """What a fetch of everything leaves when nothing goes wrong."""

    def path(self, subject=0, segment=0, extension="dat"):
        record = self.packed[subject]
        return f"{record.folder}/{record.usable[segment].name}.{extension}"

    def without(self, *segments):
        stems = {path.rpartition(".")[0] for path in segments}
        return {
            name: data for name, data in self.whole.items() if name.rpartition(".")[0] not in stems
        }


@pytest.fixture(scope="session")
def _original(tmp_path_factory):
    root, work = tmp_path_factory.mktemp("mirror"), tmp_path_factory.mktemp("whole")
    packed = pack_mimic3(root, simulated_recordings(3, 2), segment_s=60)
    with serve(root) as server:
        fetch_from(server, work, timeout_s=20)
    return Mirror(root, packed, held(work))


@pytest.fixture
def mirror(_original, tmp_path):
    """Three subjects in MIMIC-III's layout, each with two usable minutes in two segments."""
    root = shutil.copytree(_original.root, tmp_path / "mirror")
    return Mirror(root, _original.packed, _original.whole)


@pytest.fixture
def work(tmp_path):
    return tmp_path / "work"
