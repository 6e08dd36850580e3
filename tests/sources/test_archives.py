import shutil
import zipfile

import numpy as np
import pytest

from bpbench.sources import limits
from bpbench.sources.listing import list_records
from bpbench.sources.recording import ReadOptions
from tests.support.cli import bpbench, bpbench_json
from tests.support.curating import simulated, write_signals
from tests.support.recordings import assert_holds, csv_text, read, waves


def write_zip(path, members, method=zipfile.ZIP_STORED):
    path.parent.mkdir(exist_ok=True)
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def listed(root):
    listing = list_records("local", root, ReadOptions(), cache=root.parent / "cache")
    return [ref.record for ref in listing.records], {s.record: s.reason for s in listing.skipped}


def test_a_zip_is_curated_as_its_folder_is_and_only_once(tmp_path):
    ward, work = tmp_path / "ward", tmp_path / "work"
    write_signals(ward / "ann/a", simulated(1, 0.5))
    np.savez(ward / "b.npz", **simulated(2, 0.5), fs=125)
    archive = shutil.make_archive(ward, "zip", ward)
    expected = bpbench_json("curate", "--from", ward, workspace=tmp_path / "plain")
    assert expected["records"] == 2 and expected["windows_kept"] >= 8

    def written():
        return {path: path.stat().st_mtime_ns for path in work.rglob("*") if path.is_file()}

    for shard in ("0/2", "1/2"):
        bpbench("curate", "--from", archive, "--shard", shard, workspace=work)
    assert bpbench_json("curate", "--from", archive, workspace=work) == expected
    before = written()
    bpbench("curate", "--from", archive, workspace=work)
    assert written() == before
    bpbench("clean", "--unused", workspace=work)
    assert not list(work.rglob("*.hea"))
    assert bpbench_json("curate", "--from", archive, workspace=work) == expected


@pytest.mark.filterwarnings("ignore:Duplicate name")
@pytest.mark.parametrize("second_name", ["in/x.csv", "./in/x.csv", "in\\x.csv"])
def test_the_earlier_of_two_members_with_one_name_is_named_as_skipped(tmp_path, second_name):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("in/x.csv", "another recording")
        archive.writestr(second_name, csv_text())
    records, skipped = listed(tmp_path / "a.zip")
    assert records == ["in/x"] and "same name" in skipped["in/x.csv (copy 1)"]


def test_a_zip_in_a_folder_is_a_folder_unless_it_was_unpacked_there(tmp_path):
    root, text = tmp_path / "in", csv_text()
    for name in ("a", "b", "c"):
        write_zip(root / f"{name}.zip", {"deep\\x.csv": text, "__MACOSX/._x.csv": ""})
    (root / "b/deep").mkdir(parents=True)
    (root / "b/deep/x.csv").write_text(text)
    (root / "c.csv").write_text(text)
    records, skipped = listed(root)
    assert records == ["a/deep/x", "b/deep/x", "c", "c.zip/deep/x"]
    assert list(skipped) == ["b.zip"] and "unpacked beside it" in skipped["b.zip"]
    assert_holds(read(root / "a.zip"), waves())
    assert_holds(read(root / "a.zip/deep/x.csv"), waves())


def test_what_cannot_be_unpacked_is_named_and_the_rest_is_read(tmp_path):
    root = tmp_path / "in"
    members = {"good.csv": csv_text(), "bad.csv": "spoil me", "../../../up.csv": "", "in.zip": ""}
    path = write_zip(root / "a.zip", members)
    path.write_bytes(path.read_bytes().replace(b"spoil me", b"spoilt!!"))
    (root / "cut.zip").write_bytes(path.read_bytes()[:-30])
    data = bytearray(write_zip(root / "locked.zip", {"x.csv": "x"}).read_bytes())
    data[data.index(b"PK\1\2") + 8] |= 1
    (root / "locked.zip").write_bytes(data)
    reasons = {
        **{"a/../../../up.csv": "leads out", "a/bad.csv": "damaged", "a/in.zip": "inside an"},
        **{"cut.zip": "truncated", "locked.zip": "encrypted"},
    }
    for _ in range(2):
        records, skipped = listed(root)
        assert records == ["a/good"] and list(skipped) == list(reasons)
        assert all(reasons[name] in skipped[name] for name in reasons)
    assert not list(tmp_path.rglob("up.csv"))


@pytest.mark.parametrize("limit", ["MAX_MEMBERS", "MAX_ARCHIVE_BYTES", "MAX_TEXT_CHARS"])
def test_an_archive_over_a_limit_is_not_unpacked(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 1)
    write_zip(tmp_path / "in/a.zip", {"a.csv": "0" * 10**6, "b.csv": ""}, zipfile.ZIP_DEFLATED)
    records, skipped = listed(tmp_path / "in")
    assert not records and "limit" in skipped["a.zip"] and not (tmp_path / "cache").exists()
