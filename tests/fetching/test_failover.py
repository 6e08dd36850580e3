import os
import re
import shutil
import socket
from dataclasses import dataclass, replace

import pytest

from bpbench.fetching import failover, ranges
from bpbench.fetching.cache import read_entries
from bpbench.fetching.client import TRIES
from bpbench.sources.databases import DATABASES, VitalServer
from tests.support import mirrors
from tests.support.cli import bpbench, bpbench_json
from tests.support.mirrors import flip_byte, held, partials
from tests.support.server import Fault, Server, serve

CASE = "vital_files/0002.vital"


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    mirrors.vitaldb(root := tmp_path_factory.mktemp("vitaldb"))
    return root


@dataclass
class Servers:
    s3: Server
    origin: Server

    def assert_whole(self, work):
        files = held(work, "vitaldb")
        assert len(files) == 5 and not partials(work)
        assert all(data == (self.origin.root / name).read_bytes() for name, data in files.items())


def put_in_place(monkeypatch, origin_url, s3_url):
    server = VitalServer(f"{origin_url}/", f"{s3_url}/")
    monkeypatch.setitem(DATABASES, "vitaldb", replace(DATABASES["vitaldb"], server=server))


@pytest.fixture
def servers(original, tmp_path, monkeypatch):
    """Two loopback servers in the place of S3 and PhysioNet."""
    with serve(shutil.copytree(original, tmp_path / "s3")) as s3, serve(original) as origin:
        put_in_place(monkeypatch, origin.url, s3.url)
        yield Servers(s3, origin)


def fetch(work, *flags, **options):
    flags = "--db", "vitaldb", "--all", "--timeout", 2, *flags
    return bpbench("fetch", *flags, workspace=work, **options).stderr


def stored(work):
    folder = work / "raw/vitaldb/.fetch"
    return {path.relative_to(folder): read_entries(path) for path in folder.glob("*/*.json")}


def test_a_sound_copy_gives_everything(servers, work):
    assert fetch(work).count(f"Using {servers.s3.url}/") == 1
    assert not servers.origin.requests
    servers.assert_whole(work)


@pytest.mark.parametrize(
    "fault",
    [
        {"kind": "s3", "status": 403},
        {"kind": "s3", "status": 404},
        {"kind": "status", "status": 503, "retry_after": "600"},
        {"kind": "html"},
    ],
)
def test_a_useless_copy_is_soon_left_and_the_same_is_stored(servers, work, tmp_path, fault):
    # With one connection, the same subject writes the shared table first.
    fetch(tmp_path / "from-s3", "--connections", 1)
    servers.s3.requests.clear()
    servers.s3.faults.append(Fault(**fault))
    assert fetch(work, "--connections", 1).count(f"Using {servers.origin.url}/") == 1
    assert len(servers.s3.requests) <= 3
    servers.assert_whole(work)
    assert "bpbench fetch --db vitaldb --all'" in str(stored(work))
    assert stored(work) == stored(tmp_path / "from-s3")


@pytest.mark.parametrize("listens", [False, True])
def test_a_copy_that_refuses_connections_or_is_silent_is_left(servers, work, monkeypatch, listens):
    with socket.socket() as dead:
        dead.bind(("127.0.0.1", 0))
        if listens:
            dead.listen()
        put_in_place(monkeypatch, servers.origin.url, f"http://127.0.0.1:{dead.getsockname()[1]}")
        assert f"Using {servers.origin.url}/" in fetch(work, "--timeout", 1)
    servers.assert_whole(work)


@pytest.mark.parametrize(
    "damage", [os.unlink, flip_byte, lambda path: os.truncate(path, path.stat().st_size + 99)]
)
@pytest.mark.parametrize("split", [False, True])
def test_only_a_missing_or_damaged_file_comes_from_the_origin(
    servers, work, monkeypatch, damage, split
):
    if split:
        monkeypatch.setattr(ranges, "_LEAST_RANGE_BYTES", 5000)
    damage(servers.s3.root / CASE)
    assert f"Asking {servers.origin.url}/ for that file" in fetch(work)
    assert {request.path for request in servers.origin.requested("*.vital")} == {CASE}
    servers.assert_whole(work)
    assert bpbench_json("fetch", "--db", "vitaldb", "--all", workspace=work)["requests"] == 0


@pytest.mark.parametrize("name", ["clinical_data.csv", "SHA256SUMS.txt"])
def test_a_wrong_list_on_the_copy_is_replaced(servers, work, name):
    path = servers.s3.root / name
    wrong = re.sub(rb"\w{64}(?= vital_files/0002)", b"0" * 64, path.read_bytes())
    path.write_bytes(wrong.replace(b"2,80,", b"2,81,"))
    fetch(work)
    assert servers.origin.requested(name) and not servers.origin.requested("*.vital")
    servers.assert_whole(work)


def fail_midway(server):
    """After the sizes are read, each file is cut once and then refused."""
    server.faults += [Fault("cut", "*.vital", 2, 9000), Fault("s3", "*.vital", status=500)]


def test_a_download_that_fails_midway_resumes_on_the_origin(servers, work):
    fail_midway(servers.s3)
    assert f"Using {servers.origin.url}/" in fetch(work)
    assert [request.range for request in servers.origin.requested(CASE)] == ["bytes=9000-"]
    servers.assert_whole(work)


def test_a_wrong_start_from_one_server_is_not_kept_by_the_other(servers, work):
    flip_byte(servers.s3.root / CASE, at=100)
    fail_midway(servers.s3)
    fetch(work)
    assert [request.range for request in servers.origin.requested(CASE)] == ["bytes=9000-", None]
    servers.assert_whole(work)


def test_the_copy_is_used_again_after_a_pause(servers, work, monkeypatch):
    monkeypatch.setattr(failover, "clock_s", lambda: 600 * len(servers.origin.requested("SHA*")))
    servers.s3.faults.append(Fault("s3", "clinical_data.csv", status=500))
    log = fetch(work)
    assert log.index(f"Using {servers.origin.url}/") < log.index(f"Using {servers.s3.url}/")
    assert not servers.origin.requested("*.vital")


def test_with_the_origin_down_only_the_file_that_the_copy_lacks_is_lost(servers, work):
    (servers.s3.root / CASE).unlink()
    servers.origin.faults.append(Fault("status", status=500))
    assert f"failed: {CASE}" in fetch(work, "--timeout", 0.5, exit_code=1)
    assert len(held(work, "vitaldb")) == 4


def test_with_both_servers_failing_both_are_named(servers, work):
    for server in (servers.s3, servers.origin):
        server.faults.append(Fault("status", status=500))
    log = fetch(work, "--timeout", 0.2, exit_code=1)
    assert f"{servers.s3.url}/clinical_data.csv: HTTP 500" in log
    assert f"cannot get {servers.origin.url}/clinical_data.csv" in log


def test_a_mirror_is_the_only_server_asked(servers, work):
    (servers.s3.root / CASE).unlink()
    assert "HTTP 404" in fetch(work / "s3", "--mirror", servers.s3.url)
    assert not servers.origin.requests
    servers.s3.requests.clear()
    fetch(work, "--mirror", servers.origin.url)
    assert not servers.s3.requests
    assert f"--mirror {servers.origin.url}/" in str(stored(work))


@pytest.mark.slow
def test_an_outage_of_both_servers_is_waited_out(servers, work, monkeypatch):
    monkeypatch.setattr(failover, "_FAILURES_IN_A_ROW", 1)
    servers.s3.bytes_per_s = 400  # A fetch waits as long as it has run.
    servers.s3.faults.append(Fault("s3", "*.vital", status=500))
    servers.origin.faults += [Fault("status", CASE, TRIES, status=502), Fault("status", "*.csv", 1)]
    fetch(work, "--timeout", 0.4, "--connections", 1)
    assert [request.status for request in servers.origin.requested("*.csv")] == [503, 206]
    servers.assert_whole(work)
