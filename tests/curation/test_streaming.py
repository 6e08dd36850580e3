"""`curate --fetch --discard-raw`."""

import shutil

import pytest

from bpbench.curation import record, streaming
from bpbench.errors import BpbenchError
from tests.support.cli import bpbench, bpbench_json
from tests.support.mimic import pack_mimic3, simulated_recordings
from tests.support.mirrors import MIRRORS, held
from tests.support.server import Fault, serve
from tests.support.suites import write_suite

SUBJECTS = 8


@pytest.fixture(scope="module")
def mirror(tmp_path_factory):
    """Its folder, and the fingerprint of `fetch` and then `curate`."""
    root = tmp_path_factory.mktemp("mirror")
    pack_mimic3(root / "server", simulated_recordings(SUBJECTS, 1), segment_s=25)
    with serve(root / "server") as server:
        ledger = bpbench_json(*curating(server, "--all")[:-1], workspace=root / "plain")
    assert ledger["subjects"] == SUBJECTS
    return root / "server", ledger["fingerprint"]


def curating(server, *flags, db="mimic3"):
    source = ("--db", db) if db else ()
    return "curate", *source, *flags, "--mirror", server.url, "--fetch", "--discard-raw"


def signal_files(work):
    return [path for path in work.glob("raw/**/*") if path.suffix in (".dat", ".hea", ".part")]


@pytest.fixture
def curated(monkeypatch):
    """The records that have been curated, in order."""
    names, original = [], record.curate_record
    monkeypatch.setattr(record, "curate_record", lambda *a: (names.append(a[0]), original(*a))[1])
    return names


def test_it_holds_one_subject_at_a_time_and_resumes_without_doing_anything_twice(
    mirror, tmp_path, monkeypatch, curated
):
    in_hand, take = [], streaming.StreamingCuration.take

    def watched(stream, *arguments):
        in_hand.append({path.parent.name for path in signal_files(tmp_path)})
        if len(in_hand) == 4:
            raise BpbenchError("cut off")
        take(stream, *arguments)

    monkeypatch.setattr(streaming.StreamingCuration, "take", watched)
    with serve(mirror[0]) as server:
        bpbench(*curating(server, "--all"), workspace=tmp_path, exit_code=1)
        for _ in range(2):
            ledger = bpbench_json(*curating(server, "--all"), workspace=tmp_path)
        asked = [request.path for request in server.requested("*.dat")]
    assert ledger["fingerprint"] == mirror[1] and not signal_files(tmp_path)
    assert len(asked) == len(set(asked)) and len(curated) == len(set(curated)) == SUBJECTS
    assert list(map(len, in_hand)) == [1] * (SUBJECTS + 1)
    assert bpbench_json("verify", workspace=tmp_path)["ok"]
    assert bpbench_json("evaluate", "--model", "mean", workspace=tmp_path)


def test_files_that_were_here_are_used_and_stay(mirror, tmp_path):
    with serve(mirror[0]) as server:
        flags = ("--db", "mimic3", "--records", "-", "--mirror", server.url)
        bpbench("fetch", *flags, input="p000002", workspace=tmp_path)
        (tmp_path / "raw/mimic3/p00/p000002/notes.txt").write_text("mine")
        before = held(tmp_path)
        server.requests.clear()
        ledger = bpbench_json(*curating(server, "--all"), workspace=tmp_path)
        assert not server.requested("*p000002*.dat")
    assert ledger["fingerprint"] == mirror[1] and held(tmp_path) == before


def test_a_larger_request_builds_on_a_smaller_and_a_smaller_takes_its_own(
    mirror, tmp_path, curated
):
    with serve(mirror[0]) as server:
        few = bpbench_json(*curating(server, "--subjects", 3), workspace=tmp_path)
        every = bpbench_json(*curating(server, "--subjects", SUBJECTS), workspace=tmp_path)
        assert bpbench_json(*curating(server, "--subjects", 3), workspace=tmp_path) == few
    assert (few["subjects"], every["fingerprint"], len(curated)) == (3, mirror[1], SUBJECTS)


@pytest.mark.parametrize("amount", [["--all"], ["--subjects", SUBJECTS]])
def test_shards_share_it_out_and_a_lost_shard_file_is_made_again(mirror, tmp_path, curated, amount):
    with serve(mirror[0]) as server:
        for index in range(2):
            done = bpbench_json(
                *curating(server, *amount, "--shard", f"{index}/2"), workspace=tmp_path
            )
            assert not done["complete"] and len(curated) == (index + 1) * SUBJECTS // 2
        min(tmp_path.glob("datasets/shards/*.h5")).unlink()
        ledger = bpbench_json(*curating(server, *amount), workspace=tmp_path)
    assert (ledger["fingerprint"], len(curated)) == (mirror[1], SUBJECTS + 1)


def test_a_subject_that_the_network_hides_is_never_taken_in_part(mirror, tmp_path):
    with serve(mirror[0], Fault("status", "*p000003/*_0004.dat", status=500)) as server:
        command = curating(server, "--all", "--timeout", 0.05)
        assert "lacks their subjects" in bpbench(*command, workspace=tmp_path, exit_code=1).stderr
        assert (
            len(
                bpbench_json("split", "--protocol", "random", workspace=tmp_path)["subjects"][
                    "train"
                ]
            )
            == 7
        )
        server.faults.clear()
        command = curating(server, "--all")
        assert bpbench_json(*command, workspace=tmp_path)["fingerprint"] == mirror[1]
        server.faults.append(Fault("status", "*p000003/*_0004.dat", status=500))
        bpbench(*command, "--sbp", "90:140", "--timeout", 0.05, workspace=tmp_path, exit_code=1)
    assert bpbench_json("status", workspace=tmp_path)["datasets"][0]["fingerprint"] == mirror[1]


@pytest.mark.parametrize("db", [*(db for db in MIRRORS if db != "mimic3"), "suite"])
def test_every_database_gives_the_fingerprint_of_fetch_and_then_curate(mirror, tmp_path, db):
    flags = ("--all", "--max-hours", 0.01)
    if db == "suite":
        shutil.copytree(mirror[0], tmp_path / "server")
        suite = write_suite(tmp_path / "s.yaml", db="mimic3", subjects=9, hours=0.01, max_windows=5)
        db, flags = None, ("--suite", suite)
    else:
        MIRRORS[db](tmp_path / "server")
    with serve(tmp_path / "server") as server:
        streamed = bpbench_json(*curating(server, *flags, db=db), workspace=tmp_path / "a")
        plain = bpbench_json(*curating(server, *flags, db=db)[:-1], workspace=tmp_path / "b")
    assert [streamed[key] for key in ("fingerprint", "lacks")] == [
        plain["fingerprint"],
        plain["lacks"],
    ]
    assert not held(tmp_path / "a", db or "mimic3") and not list(tmp_path.glob("a/raw/.*/*/.*"))


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--discard-raw"], "Add --fetch"),
        (["--subjects", 3], "Add --fetch"),
        (["--fetch", "--discard-raw"], "Give only one of the two flags"),
    ],
)
def test_a_folder_of_ones_own_is_never_discarded(mirror, tmp_path, flags, words):
    done = bpbench("curate", "--from", mirror[0], *flags, workspace=tmp_path, exit_code=2)
    assert words in done.stderr


def test_run_uses_a_suites_dataset_whose_downloads_were_discarded(mirror, tmp_path):
    keys = {"db": "mimic3", "subjects": SUBJECTS, "hours": 0.01}
    suite, work = ("--suite", write_suite(tmp_path / "s.yaml", **keys)), tmp_path / "work"
    with serve(mirror[0]) as server:
        bpbench(*curating(server, *suite, db=None), workspace=work)
        run = ("run", *suite, "--mirror", server.url, "--model", "mean", "--protocol", "random")
        assert bpbench_json(*run, workspace=work) and not signal_files(work)
        next(work.glob("datasets/shards/*.h5")).unlink()
        assert bpbench_json(*run, workspace=work) and signal_files(work)
