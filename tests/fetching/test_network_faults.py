import os
import re
import shutil
import socket
import ssl
import subprocess
import time
from email.utils import formatdate
from itertools import pairwise
from types import SimpleNamespace

import pytest

from bpbench.errors import BpbenchError
from bpbench.fetching.client import TRIES, Client
from bpbench.fetching.responses import retry_after_s
from tests.support.cli import bpbench
from tests.support.mirrors import MIRRORS, fetch_from, held, partials, write_list
from tests.support.server import Fault, serve


@pytest.mark.parametrize("kind", ["cut", "stall"])
def test_a_broken_download_resumes_where_it_stopped(mirror, work, kind):
    with serve(mirror.root, Fault(kind, mirror.path(), times=1, after_bytes=9000)) as server:
        report = fetch_from(server, work, timeout_s=1)
    assert [request.range for request in server.requested(mirror.path())] == [None, "bytes=9000-"]
    assert held(work) == mirror.whole
    assert not report.failures
    assert not partials(work)


def test_a_connection_that_is_always_cut_still_gets_there(mirror, work):
    with serve(mirror.root, Fault("cut", "*.dat", after_bytes=2000), Fault("cut", "*", 1, 9)) as s:
        fetch_from(s, work)
    assert len(s.requested(mirror.path())) > TRIES
    assert held(work) == mirror.whole


def test_a_server_that_ignores_range_does_not_double_the_start(mirror, work):
    cuts = [Fault("cut", "*.dat", times=1, after_bytes=count) for count in (9000, 5000)]
    with serve(mirror.root, *cuts, ignore_range=True) as server:
        fetch_from(server, work)
    assert len(server.requested(mirror.path())) == 3
    assert held(work) == mirror.whole


@pytest.mark.slow
@pytest.mark.parametrize("status", [429, 500, 503])
def test_waits_grow_between_refusals(mirror, work, status):
    with serve(mirror.root, Fault("status", mirror.path(), times=4, status=status)) as server:
        fetch_from(server, work, connections=1)
    times = [request.at_s for request in server.requested(mirror.path())]
    waits = [later - earlier for earlier, later in pairwise(times)]
    assert all(wait >= least for wait, least in zip(waits, [0.05, 0.1, 0.2, 0.4], strict=True))
    assert held(work) == mirror.whole


@pytest.mark.slow
@pytest.mark.parametrize("status", [429, 503])
def test_retry_after_holds_back_every_request(mirror, work, status):
    fault = Fault("status", mirror.path(), times=1, status=status, retry_after="1")
    with serve(mirror.root, fault) as server:
        fetch_from(server, work, connections=1)
    refused = [request.status for request in server.requests].index(status)
    assert server.requests[refused + 1].at_s - server.requests[refused].at_s >= 1
    assert held(work) == mirror.whole


def test_retry_after_may_be_a_date_or_nonsense():
    assert retry_after_s(formatdate(time.time() + 600, usegmt=True)) == pytest.approx(600, abs=30)
    assert retry_after_s(formatdate(0, usegmt=True)) == 0
    assert [retry_after_s(text) for text in ("120", "", "soon", "-5", "nan")] == [120, 0, 0, 0, 0]


def test_a_request_to_come_back_tomorrow_is_reported_not_awaited(mirror, work):
    with serve(mirror.root, Fault("status", mirror.path(), retry_after="86400")) as server:
        (failure,) = fetch_from(server, work).failures
    assert "86,400 s" in failure.reason
    assert len(server.requested(mirror.path())) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ({"kind": "status", "status": 503}, "HTTP 503"),
        ({"kind": "cut", "after_bytes": 100}, "was cut"),
        ({"kind": "stall"}, "timed out"),
    ],
)
def test_no_file_is_retried_for_ever_and_a_rerun_gets_it(mirror, work, fault, reason):
    with serve(mirror.root, Fault(pattern=mirror.path(), **fault), ignore_range=True) as server:
        (failure,) = fetch_from(server, work, timeout_s=0.4, connections=1).failures
        assert len(server.requested(mirror.path())) <= TRIES + 1
        assert held(work) == mirror.without(mirror.path())
        server.faults.clear()
        server.requests.clear()
        fetch_from(server, work)
    assert reason in failure.reason
    assert (failure.record, failure.temporary) == (mirror.packed[0].record, True)
    assert [request.path for request in server.requested("*.dat")] == [mirror.path()]
    assert held(work) == mirror.whole


def test_a_redirect_is_followed_with_its_range(mirror, work):
    cut = Fault("cut", "*.dat", times=1, after_bytes=9000)
    with serve(mirror.root, cut) as real, serve(work, Fault("redirect", location=real.url)) as old:
        fetch_from(old, work)
    assert real.requested(mirror.path())[-1].range == "bytes=9000-"
    assert held(work) == mirror.whole


def test_a_redirect_loop_loses_only_its_file(mirror, work):
    with serve(mirror.root, Fault("redirect", mirror.path())) as server:
        (failure,) = fetch_from(server, work).failures
    assert "loop" in failure.reason
    assert held(work) == mirror.without(mirror.path())


def test_compression_that_nobody_asked_for_is_undone(mirror, work):
    with serve(mirror.root, Fault("gzip")) as server:
        fetch_from(server, work, max_hours=0.01)
        fetch_from(server, work)
    assert held(work) == mirror.whole


@pytest.mark.parametrize("limit", [1, 3])
def test_a_limit_on_connections_is_found_and_kept_to(mirror, work, limit):
    with serve(mirror.root, max_connections=limit, bytes_per_s=400_000) as server:
        report = fetch_from(server, work)
    refusals = sum(request.status == 503 for request in server.requests)
    assert 0 < refusals < len(server.requests) / 2
    assert not report.failures
    assert held(work) == mirror.whole


def test_connections_are_used_and_never_exceeded(mirror, work):
    with serve(mirror.root, bytes_per_s=100_000) as server:
        fetch_from(server, work, connections=4, timeout_s=20)
    assert server.most_connections == 4


@pytest.mark.slow
def test_a_short_outage_is_waited_out(mirror, work):
    faults = (
        Fault("status", "RECORDS", times=1, retry_after="1"),  # A fetch waits as long as it ran.
        Fault("gzip", "RECORDS", times=1),
        Fault("status", mirror.path(), times=TRIES, status=502),
        Fault("status", "RECORDS", times=1, status=502),
    )
    with serve(mirror.root, *faults) as server:
        report = fetch_from(server, work, timeout_s=0.5, connections=1)
    assert [request.status for request in server.requested("RECORDS")] == [503, 200, 502, 206]
    assert not report.failures
    assert held(work) == mirror.whole


def test_a_server_that_stays_down_ends_the_fetch_with_one_error(mirror, work):
    with serve(mirror.root) as server:
        fetch_from(server, work, subjects=1)
        before = held(work)
        server.faults.append(Fault("status"))
        with pytest.raises(BpbenchError, match="has stopped answering: HTTP 503"):
            fetch_from(server, work, timeout_s=0.3, connections=1)
    assert held(work) == before


@pytest.mark.parametrize(
    ("fault", "reason"), [(Fault("html"), "HTML page"), (Fault("status", status=404), "HTTP 404")]
)
def test_a_mirror_with_no_list_is_named(mirror, work, fault, reason):
    with serve(mirror.root, fault) as server, pytest.raises(BpbenchError) as error:
        fetch_from(server, work, timeout_s=0.5)
    assert f"{server.url}/RECORDS" in error.value.cause
    assert reason in error.value.cause


def test_a_server_that_takes_no_connection_is_named(work):
    with serve(work), socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(BpbenchError, match=f"cannot get {url}/RECORDS") as error:
            fetch_from(SimpleNamespace(url=url), work, timeout_s=0.2)
    assert "proxy settings" in error.value.fix
    assert not work.exists()


def test_a_password_in_the_mirror_is_never_stored(mirror, work):
    with serve(mirror.root) as server:
        fetch_from(SimpleNamespace(url=server.url.replace("//", "//me:hunter2@")), work)
    assert held(work) == mirror.whole
    assert not any(b"hunter2" in path.read_bytes() for path in work.rglob("*.json"))


def test_proxy_settings_are_honoured(mirror, work):
    with serve(mirror.root) as proxy, serve(mirror.root) as origin:
        os.environ.update(http_proxy=proxy.url, no_proxy="")
        fetch_from(origin, work, subjects=1)
        assert proxy.requests
        assert not origin.requests
        proxy.requests.clear()
        os.environ["no_proxy"] = "127.0.0.1"
        fetch_from(origin, work)
        assert not proxy.requests
    assert held(work) == mirror.whole


@pytest.fixture(scope="module")
def certificate(tmp_path_factory):
    """A self-signed certificate for 127.0.0.1, and a server's context that presents it."""
    if not shutil.which("openssl"):
        pytest.skip("needs openssl")
    folder = tmp_path_factory.mktemp("tls")
    subprocess.run(
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 "
        "-subj /CN=test -addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out cert.pem",
        shell=True,
        cwd=folder,
        check=True,
        capture_output=True,
    )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(folder / "cert.pem", folder / "key.pem")
    return folder / "cert.pem", context


def test_an_unknown_certificate_is_refused_until_it_is_trusted(mirror, work, certificate):
    with serve(mirror.root, tls=certificate[1]) as server:
        with pytest.raises(BpbenchError, match=r"certificate .* is not trusted"):
            fetch_from(server, work)
        assert not server.requests
        os.environ["SSL_CERT_FILE"] = str(certificate[0])
        fetch_from(server, work)
    assert held(work) == mirror.whole


def test_a_redirect_cannot_drop_the_certificate_check(mirror, work, certificate):
    with serve(mirror.root) as plain:
        redirect = Fault("redirect", mirror.path(), location=plain.url)
        with serve(mirror.root, redirect, tls=certificate[1]) as server:
            os.environ["SSL_CERT_FILE"] = str(certificate[0])
            (failure,) = fetch_from(server, work).failures
    assert "https" in failure.reason
    assert not plain.requests


@pytest.mark.parametrize("pattern", ["*", "p*"])
def test_a_server_that_turns_us_away_is_not_asked_about_everyone(tmp_path, pattern):
    write_list(tmp_path / "server/RECORDS", [f"p00/p{n:06d}/" for n in range(500)])
    with serve(tmp_path / "server") as server:
        server.faults.append(Fault("status", pattern, status=403, seen={}))
        allowed, answer = iter([True]), server.fault_for
        server.fault_for = lambda path: None if next(allowed, False) else answer(path)
        with pytest.raises(BpbenchError, match="refusing requests: HTTP 403"):
            fetch_from(server, tmp_path, subjects=200)
        assert len(server.requests) < 80


def test_one_forbidden_file_is_only_missing(mirror, work):
    with serve(mirror.root, Fault("status", mirror.path(), status=403)) as server:
        (failure,) = fetch_from(server, work).failures
    assert "403" in failure.reason and held(work) == mirror.without(mirror.path())


@pytest.mark.parametrize("tells_size", [True, False])
@pytest.mark.parametrize("second_cut", [9000, 9050])
@pytest.mark.parametrize("command", ["fetch", "run"])
def test_an_archive_cut_twice_at_one_place_is_given_up_and_the_advice_works(
    tmp_path, work, command, second_cut, tells_size
):
    MIRRORS["uci"](tmp_path / "server")
    cuts = Fault("cut", "data.zip", 2, 9000), Fault("cut", "data.zip", after_bytes=second_cut)
    with serve(tmp_path / "server", *cuts, ignore_range=True) as server:
        server.tells_size = tells_size
        flags = "--db", "uci", "--mirror", server.url
        advice = bpbench(command, *flags, workspace=work, exit_code=1).stderr
        assert server.sent_bytes("data.zip") == 9000 + second_cut
        assert f"Download {server.url}/data.zip another way" in advice
        shutil.copy(tmp_path / "server/data.zip", re.search(r"Save it as (\S+),", advice)[1])
        server.requests.clear()
        report = fetch_from(server, work, "uci")
    assert not (server.requests or report.failures or report.new_bytes or partials(work))
    assert set(held(work, "uci")) == {"data.zip", "Part_1.mat", "Part_2.mat"}


@pytest.mark.parametrize("tells_size", [True, False])
def test_an_archive_that_is_always_cut_is_resumed_where_range_works(tmp_path, work, tells_size):
    MIRRORS["uci"](tmp_path / "server")
    with serve(tmp_path / "server", Fault("cut", after_bytes=9000)) as server:
        server.tells_size = tells_size
        assert not fetch_from(server, work, "uci").failures
    assert server.sent_bytes("data.zip") == (tmp_path / "server/data.zip").stat().st_size
    assert set(held(work, "uci")) == {"Part_1.mat", "Part_2.mat"}


def test_an_archive_of_untold_length_is_planned_at_its_known_size(
    tmp_path, work, monkeypatch, capsys
):
    MIRRORS["uci"](tmp_path / "server")
    name = "cuff+less+blood+pressure+estimation.zip"
    (tmp_path / "server/data.zip").rename(tmp_path / "server" / name)
    with serve(tmp_path / "server") as server:
        assert fetch_from(server, tmp_path / "whole", "uci").records.keys() == {name}
        monkeypatch.setattr(Client, "size", lambda self, path: 0)
        assert fetch_from(server, work, "uci", dry_run=True).new_bytes == 3_363_163_675
    assert "the published size of 3.4 GB is assumed" in capsys.readouterr().err
