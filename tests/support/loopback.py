"""Keeps the tests' own process from reaching any other machine."""

import ipaddress
import socket
from contextlib import contextmanager
from unittest.mock import patch

import pytest


def require_loopback(host):
    try:
        is_loopback = ipaddress.ip_address(host).is_loopback
    except ValueError:
        is_loopback = host in (None, "localhost")
    if not is_loopback:
        # This is no `Exception`, so the code under test cannot take it for a network fault.
        pytest.fail(f"a test tried to reach {host}, which is not a loopback address")


@contextmanager
def loopback_only():
    """Fail before a name is looked up or a connection is made."""
    look_up = socket.getaddrinfo

    def guarded_look_up(host, *args, **keywords):
        require_loopback(host)
        return look_up(host, *args, **keywords)

    def guarded(connect):
        def guarded_connect(self, address):
            if self.family in (socket.AF_INET, socket.AF_INET6):
                require_loopback(address[0])
            return connect(self, address)

        return guarded_connect

    methods = {name: guarded(getattr(socket.socket, name)) for name in ("connect", "connect_ex")}
    with patch("socket.getaddrinfo", guarded_look_up), patch.multiple(socket.socket, **methods):
        yield
