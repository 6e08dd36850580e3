"""Shares the connections that a server will bear among the threads that want one."""

import threading
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager


class Throttle:
    """Narrows when the server turns a request away, and widens after `calm_s` without that."""

    def __init__(self, connections: int, calm_s: float) -> None:
        self._most = self._limit = connections
        self._calm_s = calm_s
        self._active = 0
        self._changed_at = self._paused_until = 0.0
        self._condition = threading.Condition()
        self._closed = threading.Event()

    @contextmanager
    def slot(self) -> Iterator[None]:
        with self._condition:
            while True:
                self.raise_if_closed()
                pause_s = self._paused_until - time.monotonic()
                if pause_s <= 0 and self._active < self._limit:
                    break
                self._condition.wait(pause_s if pause_s > 0 else None)
            self._active += 1
        try:
            yield
        finally:
            with self._condition:
                self._active -= 1
                self._condition.notify_all()

    def narrow(self) -> bool:
        """Note a refusal from inside a slot. Return whether other connections may explain it."""
        with self._condition:
            if self._active > 1:
                self._limit = min(self._limit, self._active - 1)
                self._changed_at = time.monotonic()
            return self._active > 1

    def widen(self) -> None:
        with self._condition:
            if time.monotonic() - self._changed_at >= self._calm_s:
                self._limit = min(2 * self._limit, self._most)
                self._changed_at = time.monotonic()

    def pause(self, seconds: float) -> None:
        """Hold back every new request."""
        with self._condition:
            self._paused_until = max(self._paused_until, time.monotonic() + seconds)

    def sleep(self, seconds: float) -> None:
        self._closed.wait(seconds)
        self.raise_if_closed()

    def raise_if_closed(self) -> None:
        if self._closed.is_set():
            raise CancelledError

    def close(self) -> None:
        self._closed.set()
        with self._condition:
            self._condition.notify_all()
