import socket
from unittest.mock import Mock

import pytest

from tests.support import loopback
from tests.support.mirrors import fetch_from
from tests.support.server import serve


def test_only_loopback_is_passed_on_to_the_system(monkeypatch):
    """The system's calls are mocks here, so nothing is sent even if the guard is broken."""
    monkeypatch.setattr(socket, "getaddrinfo", look_up := Mock())
    monkeypatch.setattr(socket.socket, "connect", connect := Mock())
    with loopback.loopback_only(), socket.socket() as client:
        with pytest.raises(pytest.fail.Exception, match="not a loopback"):
            socket.getaddrinfo("server.invalid", 443)
        with pytest.raises(pytest.fail.Exception, match="not a loopback"):
            client.connect(("192.0.2.1", 443))
        assert not (look_up.called or connect.called)
        socket.getaddrinfo("localhost", 80)
        client.connect(("127.0.0.1", 80))
    assert look_up.called and connect.called


def test_the_guard_is_on_in_every_test_and_fetch_cannot_swallow_it(tmp_path, monkeypatch):
    monkeypatch.setattr(loopback, "require_loopback", lambda host: pytest.fail(host))
    with serve(tmp_path) as server, pytest.raises(pytest.fail.Exception, match=r"127\.0\.0\.1"):
        fetch_from(server, tmp_path)
    assert not server.requests
