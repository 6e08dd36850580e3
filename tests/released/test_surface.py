"""A program written against a release keeps working: nothing that it could use is ever lost."""

import json
from pathlib import Path

import pytest

from bpbench.cli.main import COMMANDS
from tests.released.surface import surface

pytestmark = pytest.mark.slow
RELEASES = sorted(Path(__file__).parent.glob("surface-*.json"))


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    return surface(tmp_path_factory.mktemp("surface"))


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_no_command_flag_key_or_name_of_a_release_is_lost(today, release):
    lost = [
        f"{group}: {fact}"
        for group, facts in json.loads(release.read_text()).items()
        for fact in facts
        if fact not in today.get(group, ())
    ]
    assert not lost, "\n".join(lost)


def test_every_command_is_run_for_its_json(today):
    assert RELEASES
    assert {group.split()[0] for group in today if group.endswith("--json")} == set(COMMANDS)
