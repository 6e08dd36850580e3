import json

import pytest

from bpbench.fetching.receipts import check_raw
from bpbench.storage.checksummed import NewerFormatError
from bpbench.storage.workspace import Workspace
from tests.support.mirrors import fetch_from, flip_byte, held
from tests.support.server import serve


@pytest.mark.parametrize("extension", ["dat", "hea"])
@pytest.mark.parametrize("max_hours", [None, 0.005])
@pytest.mark.parametrize("spoil", [flip_byte, lambda path: path.write_bytes(b"1"), "unlink"])
def test_damage_is_found_and_a_rerun_mends_it(mirror, work, extension, max_hours, spoil):
    target = work / "raw/mimic3" / mirror.path(extension=extension)
    with serve(mirror.root) as server:
        fetch_from(server, work, names=["p000001"], max_hours=max_hours)
        before = held(work)
        assert not check_raw(Workspace(work)).damaged
        target.unlink() if spoil == "unlink" else spoil(target)
        assert [damage.path for damage in check_raw(Workspace(work)).damaged] == [target]
        server.requests.clear()
        fetch_from(server, work, names=["p000001"], max_hours=max_hours)
    assert len(server.requests) == (extension == "dat")
    assert held(work) == before
    assert not check_raw(Workspace(work)).damaged


def test_a_damaged_start_is_not_extended(mirror, work):
    with serve(mirror.root) as server:
        fetch_from(server, work, max_hours=0.005)
        flip_byte(work / "raw/mimic3" / mirror.path())
        fetch_from(server, work, max_hours=0.01)
    assert mirror.whole[mirror.path()].startswith(held(work)[mirror.path()])


def test_every_file_is_checked_after_the_workspace_moves(mirror, work, tmp_path):
    with serve(mirror.root) as server:
        fetch_from(server, work, subjects=3, max_hours=0.5)
    moved = work.rename(tmp_path / "moved")
    flip_byte(moved / "raw/mimic3" / mirror.path())
    found = check_raw(Workspace(moved))
    assert found.checked == sum(path.is_file() for path in moved.rglob("*"))
    assert [damage.command for damage in found.damaged] == [
        f"bpbench fetch --db mimic3 --subjects 3 --max-hours 0.5 --mirror {server.url}/"
    ]


def test_damaged_receipts_are_found_and_made_again(mirror, work):
    with serve(mirror.root) as server:
        fetch_from(server, work)
        own = sorted(work.rglob("*.json"))
        for path in own:
            flip_byte(path)
        assert [damage.path for damage in check_raw(Workspace(work)).damaged] == own
        assert fetch_from(server, work).new_bytes == 0
    found = check_raw(Workspace(work))
    assert (found.checked, found.damaged) == (len(mirror.whole) + len(own), ())


def test_receipts_from_a_newer_release_are_refused_by_name(mirror, work):
    with serve(mirror.root) as server:
        fetch_from(server, work)
        path = work / "raw/mimic3/.fetch/receipts/p000001.json"
        path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
        with pytest.raises(NewerFormatError, match=r"p000001\.json"):
            fetch_from(server, work)
    with pytest.raises(NewerFormatError, match=r"p000001\.json"):
        check_raw(Workspace(work))
