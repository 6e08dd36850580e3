"""Asks one server for files, through stalls, cuts, refusals and outages."""

import io
import random
import ssl
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO, TypeVar
from urllib.parse import quote

import httpx

from bpbench.console import log
from bpbench.errors import BpbenchError, UsageError
from bpbench.fetching.errors import (
    CANNOT_RESUME,
    BadContentError,
    FetchError,
    ForbiddenError,
    TransientError,
    TruncatedError,
)
from bpbench.fetching.forecast import Forecast
from bpbench.fetching.request import without_password
from bpbench.fetching.responses import WEB_PAGE, Extent, check_status, position, receive
from bpbench.fetching.throttle import Throttle
from bpbench.spelling import setting
from bpbench.version import __version__

T = TypeVar("T")

TRIES = 6
"""In a row, with no new byte."""
_IMPATIENT_TRIES = 2
MAX_CONNECTIONS = 32
_REFUSED_TRY_WEIGHT = 0.25
"""What a refusal counts for while our other connections may be its cause."""
_MAX_RETRY_AFTER_S = 900.0
_MAX_OUTAGE_S = 3600.0
_MAX_OUTAGES_PER_FILE = 3
_MOST_FORBIDDEN = 20
"""Answers of 403 with no file between them."""
_MOST_RESTARTS = 2
"""Of a download that can only start again, and is cut no later than before."""
_SAME_CUT_SHARE = 0.01
"""A proxy's limit on size moves by a buffer or so between tries."""
_PROBE = Extent(most_bytes=1 << 62, end=64)


def _certificate_error(error: BaseException | None) -> ssl.SSLCertVerificationError | None:
    while error is not None and not isinstance(error, ssl.SSLCertVerificationError):
        error = error.__cause__ or error.__context__
    return error


class Client:
    """Safe to share among threads. Every wait is a multiple of `timeout_s`.

    An `impatient` client gives up on a file soon, because another server can be asked for it.
    """

    def __init__(
        self,
        url: str,
        connections: int,
        timeout_s: float,
        forecast: Forecast,
        impatient: bool = False,
    ) -> None:
        if not 1 <= connections <= MAX_CONNECTIONS:
            raise UsageError(
                f"{setting('connections', connections)} is out of range.",
                f"Give 1 to {MAX_CONNECTIONS}.",
            )
        if not 0 < timeout_s <= 3600:
            given = setting("timeout", timeout_s)
            raise UsageError(f"{given} is out of range.", "Give up to 3600 s.")
        self.shown_url = without_password(url)
        self.connections = connections
        self.landmark: str | None = None
        """A file known to exist. While it cannot be had either, the server is down."""
        self._url = url
        self._forecast = forecast
        self._impatient = impatient
        self._most_tries = _IMPATIENT_TRIES if impatient else TRIES
        self._max_retry_after_s = timeout_s if impatient else _MAX_RETRY_AFTER_S
        self._honours_range: bool | None = None
        self._forbidden = 0
        self._timeout_s = timeout_s
        self._throttle = Throttle(connections, calm_s=timeout_s / 4)
        self._began_at = self.answered_at = self._warned_at = time.monotonic()
        try:
            self._http = httpx.Client(
                headers={"User-Agent": f"bpbench/{__version__}", "Accept-Encoding": "identity"},
                timeout=httpx.Timeout(timeout_s, pool=None),
                limits=httpx.Limits(max_connections=connections),
                follow_redirects=True,
                event_hooks={"request": [self._refuse_downgrade]},
            )
        except (ImportError, ValueError, OSError, httpx.InvalidURL) as error:
            raise UsageError(
                f"the proxy or certificate settings cannot be used: {error}",
                "Check HTTPS_PROXY, HTTP_PROXY, ALL_PROXY, NO_PROXY and SSL_CERT_FILE.",
            ) from None

    def close(self) -> None:
        """Also makes every thread that is in a call give up."""
        self._throttle.close()
        self._http.close()

    def download(
        self,
        path: str,
        sink: BinaryIO,
        extent: Extent,
        check: Callable[[], T],
        advance: Callable[[int], None] = lambda count: None,
    ) -> T:
        """Download the rest of a file into `sink`, and return the result of `check`.

        Content that fails the check is thrown away and asked for again from its start, twice.
        """

        def attempt() -> T:
            size_is_told, resent_bytes = self._transfer(path, sink, extent, advance)
            try:
                return check()
            except TruncatedError:
                if size_is_told:
                    raise
                # With no length given, only the content shows that the connection was cut.
                error = TransientError(f"the connection ended after {sink.tell():,} bytes")
                error.resent_bytes = resent_bytes
                raise error from None

        retries_left = 2
        while True:
            try:
                return self._with_retries(path, attempt, sink.tell)
            except BadContentError:
                sink.seek(0)
                sink.truncate()
                if not retries_left:
                    raise
                retries_left -= 1

    def size(self, path: str) -> int:
        """The size of a file, or 0 if the server does not tell."""

        def ask(method: str, headers: dict[str, str]) -> int | None:
            with self._open(method, path, headers) as response:
                if method == "HEAD" and response.status_code in (405, 501):
                    return None
                check_status(response)
                page = "html" in response.headers.get("Content-Type", "")
                return 0 if page else position(response)[1] or 0

        def attempt() -> int:
            size_bytes = ask("HEAD", {})
            return (ask("GET", {"Range": "bytes=0-0"}) or 0) if size_bytes is None else size_bytes

        return self._with_retries(path, attempt, lambda: 0)

    def honours_range(self) -> bool:
        if self._honours_range is None and self.landmark is not None:
            probe = self._open("GET", self.landmark, {"Range": "bytes=0-0"})
            with suppress(FetchError), probe as response:
                check_status(response)
                self._honours_range = response.status_code == 206
                if self._honours_range:
                    next(response.iter_raw(2), None)
        return bool(self._honours_range)

    def _refuse_downgrade(self, request: httpx.Request) -> None:
        if self._url.startswith("https:") and request.url.scheme != "https":
            raise FetchError("redirected from https to an address with no certificate")

    @contextmanager
    def _open(self, method: str, path: str, headers: dict[str, str]) -> Iterator[httpx.Response]:
        with self._throttle.slot():
            answered, note_answer = False, self._forecast.count_request()
            try:
                try:
                    with self._http.stream(
                        method, self._url + quote(path, "/+"), headers=headers
                    ) as response:
                        answered = True
                        note_answer()
                        yield response
                except (httpx.HTTPError, httpx.InvalidURL) as error:
                    raise self._explain(error, answered) from None
            except TransientError as error:
                error.refused = error.refused and self._throttle.narrow()
                if error.wait_s <= self._max_retry_after_s:
                    self._throttle.pause(error.wait_s)
                raise
            self.answered_at = time.monotonic()
            self._throttle.widen()

    def _explain(self, error: Exception, answered: bool) -> Exception:
        if certificate := _certificate_error(error):
            return BpbenchError(
                f"the certificate of {self.shown_url} is not trusted: "
                f"{certificate.verify_message}.",
                "If your network has its own certificate authority, set SSL_CERT_FILE to that "
                "authority's certificate.",
            )
        if isinstance(error, httpx.TooManyRedirects):
            return FetchError("the server redirects it in a loop")
        if isinstance(error, httpx.InvalidURL | httpx.UnsupportedProtocol):
            return FetchError(f"not an address that can be fetched: {error}")
        if isinstance(error, httpx.DecodingError):
            return BadContentError("the compressed data that the server sent is damaged")
        if isinstance(error, httpx.TimeoutException):
            reason = f"timed out: nothing was received for {self._timeout_s:g} s"
        elif isinstance(error, httpx.ProxyError):
            reason = f"the proxy refused: {error}"
        else:
            reason = f"the connection {'was cut' if answered else 'failed'}: {error}"
        return TransientError(reason, refused=not answered)

    def _transfer(
        self, path: str, sink: BinaryIO, extent: Extent, advance: Callable[[int], None]
    ) -> tuple[bool, int | None]:
        """Return whether the server told the file's size, and the bytes sent if it began again."""

        def received(count: int) -> None:
            self._throttle.raise_if_closed()
            self.answered_at = time.monotonic()
            self._forecast.count(size_bytes=count)
            advance(count)

        start, end = extent.start + sink.tell(), extent.end
        if end is not None and start >= end:
            return True, None
        wanted = f"bytes={start}-{'' if end is None else end - 1}"
        with self._open("GET", path, {"Range": wanted} if start or end else {}) as response:
            restarted = start > extent.start and response.status_code == 200
            try:
                receive(response, sink, extent, received)
            except (TransientError, httpx.HTTPError) as caught:
                error = caught if isinstance(caught, FetchError) else self._explain(caught, True)
                if restarted and isinstance(error, TransientError) and error.reason != WEB_PAGE:
                    error.resent_bytes = response.num_bytes_downloaded
                raise error from None
        if extent is not _PROBE:
            self._forbidden = 0
        size_is_told = response.status_code == 416 or position(response)[1] is not None
        return size_is_told, response.num_bytes_downloaded if restarted else None

    def _raise_if_blocked(self, error: ForbiddenError) -> None:
        """Raise if the server blocks us. A 403 for one file alone means that it is missing."""
        if error.by_s3 or self.landmark is None:
            return
        self._forbidden += 1
        try:
            self._transfer(self.landmark, io.BytesIO(), _PROBE, lambda count: None)
        except FetchError as answer:
            if isinstance(answer, ForbiddenError):
                self._forbidden += _MOST_FORBIDDEN
        if self._forbidden >= _MOST_FORBIDDEN:
            raise BpbenchError(
                f"{self.shown_url} is refusing requests: {error.reason}.",
                "The files downloaded so far are kept. Wait, then run the same command with fewer "
                f"{setting('connections')}. If the server needs a login, download with its own "
                f"tools, and give {setting('source')}.",
            ) from None

    def _with_retries(self, path: str, attempt: Callable[[], T], progress: Callable[[], int]) -> T:
        tries, outages, restarts, reached = 0.0, 0, 0, progress()
        while True:
            try:
                return attempt()
            except FetchError as error:
                error.file = path
                if isinstance(error, ForbiddenError):
                    self._raise_if_blocked(error)
                if not isinstance(error, TransientError):
                    raise
                if (resent := error.resent_bytes) is not None:
                    restarts += resent <= reached
                    is_same_cut = abs(resent - reached) <= _SAME_CUT_SHARE * reached
                    if is_same_cut or restarts >= _MOST_RESTARTS:
                        error.reason += (
                            f". {CANNOT_RESUME}, and has not sent over {progress():,} bytes of it. "
                            "Get it another way, and put it under that name in the download folder"
                        )
                        raise
                if progress() > reached:
                    tries, restarts, reached = 0.0, 0, progress()
                    continue
                tries += _REFUSED_TRY_WEIGHT if error.refused and not self._impatient else 1
                if error.wait_s > self._max_retry_after_s:
                    error.reason += f", and a request to come back in {error.wait_s:,.0f} s"
                    tries = TRIES
                if tries < self._most_tries:
                    self._warn(f"{path}: {error.reason}; trying again")
                    self._throttle.sleep(self._timeout_s / 80 * 2**tries * random.uniform(1, 1.25))
                elif outages < _MAX_OUTAGES_PER_FILE and self._waited_out_outage():
                    tries, outages = 0.0, outages + 1
                else:
                    raise

    def _waited_out_outage(self) -> bool:
        """Return False if the server is up, True once it is back, and raise if it stays down.

        A fetch waits about as long as it has run, so a short one fails soon and a long one lasts.
        """
        max_wait_s = min(self.answered_at - self._began_at, _MAX_OUTAGE_S)
        give_up_at, was_down = time.monotonic() + max_wait_s, False
        while self.landmark is not None:
            try:
                self._transfer(self.landmark, io.BytesIO(), _PROBE, lambda count: None)
            except TransientError as error:
                left_s = give_up_at - time.monotonic()
                if left_s <= 0 or error.wait_s > max(left_s, _MAX_RETRY_AFTER_S):
                    raise BpbenchError(
                        f"{self.shown_url} has stopped answering: {error.reason}.",
                        "The files downloaded so far are kept. Run the same command later, and it "
                        "resumes.",
                    ) from None
                self._warn(f"the server is down ({error.reason}); waiting up to {left_s:.0f} s")
                self._throttle.sleep(min(max(3 * self._timeout_s, error.wait_s), left_s))
                was_down = True
            except FetchError:
                break
            else:
                break
        return was_down

    def _warn(self, message: str) -> None:
        if time.monotonic() - self._warned_at >= 5:
            self._warned_at = time.monotonic() + 25
            log(message)
