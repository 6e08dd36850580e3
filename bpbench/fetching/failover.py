"""Asks a faster copy of a database first, and its own server for whatever the copy fails to give.

Both publish the same bytes, so a download that began on one goes on from the same offset on the
other. ETags differ between them and are not used: the finished file's checksum is the check.
"""

import threading
import time
from collections.abc import Callable
from typing import BinaryIO, TypeVar

from bpbench.console import log
from bpbench.errors import BpbenchError
from bpbench.fetching.client import Client
from bpbench.fetching.errors import FetchError
from bpbench.fetching.forecast import Forecast
from bpbench.fetching.request import FetchRequest
from bpbench.fetching.responses import Extent

T = TypeVar("T")

clock_s = time.monotonic

_FAILURES_IN_A_ROW = 3
_PAUSE_S = 600.0
"""A failing copy is tried again after this, or a brief outage would slow down all the rest."""
_FILES_NAMED = 5


class Failover:
    """Stands in for the `origin`'s client, so that nothing stored depends on who served it."""

    def __init__(self, copy: Client, origin: Client) -> None:
        self.origin = origin
        self.shown_url, self.connections = origin.shown_url, origin.connections
        self._copy = copy
        self._failed_paths: set[str] = set()
        self._failures_in_a_row = 0
        self._paused_until_s = -float("inf")
        self._in_use: Client | None = None
        """The server that the user was last told of."""
        self._lock = threading.Lock()

    @property
    def landmark(self) -> str | None:
        return self.origin.landmark

    @landmark.setter
    def landmark(self, path: str | None) -> None:
        self.origin.landmark = path

    @property
    def _is_paused(self) -> bool:
        return clock_s() < self._paused_until_s

    def close(self) -> None:
        self._copy.close()
        self.origin.close()

    def download(
        self,
        path: str,
        sink: BinaryIO,
        extent: Extent,
        check: Callable[[], T],
        advance: Callable[[int], None] = lambda count: None,
    ) -> T:
        return self._ask(path, lambda client: client.download(path, sink, extent, check, advance))

    def size(self, path: str) -> int:
        return self._ask(path, lambda client: client.size(path))

    def honours_range(self) -> bool:
        # S3 does. From a copy that did not, a split file would still arrive whole.
        return not self._is_paused or self.origin.honours_range()

    def _ask(self, path: str, call: Callable[[Client], T]) -> T:
        if not (self._is_paused or path in self._failed_paths):
            try:
                result = call(self._copy)
            except FetchError as error:
                self._note_failure(path, error.reason, error.temporary)
            except BpbenchError as error:
                self._note_failure(path, error.cause.rstrip("."), temporary=True)
            else:
                self._note_success()
                return result
        try:
            return call(self.origin)
        except BpbenchError as error:
            if self._is_paused:
                raise
            # The origin is down, but the copy can still give the other files.
            failure = FetchError(error.cause.rstrip("."), temporary=True)
            failure.file = path
            raise failure from None

    def _note_success(self) -> None:
        with self._lock:
            if self._is_paused:
                return
            self._failures_in_a_row = 0
            if self._in_use is not self._copy:
                self._in_use = self._copy
                log(f"Using {self._copy.shown_url}, a copy of {self.shown_url}")

    def _note_failure(self, path: str, reason: str, temporary: bool) -> None:
        with self._lock:
            self._failed_paths.add(path)
            self._failures_in_a_row += 1
            failure = f"{self._copy.shown_url}{path}: {reason}"
            is_unreachable = temporary and self._in_use is not self._copy
            if is_unreachable or self._failures_in_a_row >= _FAILURES_IN_A_ROW:
                self._paused_until_s = clock_s() + _PAUSE_S
                # If our own network is down, the time spent on the copy earns a wait for it too.
                self.origin.answered_at = max(self.origin.answered_at, self._copy.answered_at)
                if self._in_use is not self.origin:
                    self._in_use = self.origin
                    log(f"{failure}. Using {self.shown_url} until the copy works again.")
            elif len(self._failed_paths) <= _FILES_NAMED:
                log(f"{failure}. Asking {self.shown_url} for that file.")


def connect(
    request: FetchRequest, connections: int, timeout_s: float, forecast: Forecast
) -> Client | Failover:
    origin = Client(request.url, connections, timeout_s, forecast)
    if request.copy_url is None:
        return origin
    # A silent copy's two tries then cost one timeout in all.
    copy = Client(request.copy_url, connections, timeout_s / 2, forecast, impatient=True)
    return Failover(copy, origin)
