"""Measures the pace of a fetch, and says how long each of its long waits will take."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from bpbench.console import log
from bpbench.errors import counted
from bpbench.fetching.report import format_bytes

clock_s = time.monotonic

_FIRST_SAMPLE_S = 5.0
_LONGEST_SAMPLE_S = 600.0
"""Each sample lasts as long as all before it, up to this, so a change of speed soon shows."""
_LONG_WAIT_S = 20.0
_FAR_OFF_RATIO = 1.5
_REMINDER_S = (120.0, 3600.0)
"""The least and the most time before a forecast that still holds is repeated."""
_ASSUMED_BYTES_PER_S = 50_000
"""Of one connection to PhysioNet, as its users report."""


def _in_words(seconds: float) -> str:
    units = (("days", 86400), ("hours", 3600), ("minutes", 60))
    name, size = next((unit for unit in units if seconds >= 2 * unit[1]), ("seconds", 1))
    return f"{seconds / size:,.0f} {name}"


def _rounded(count: float) -> str:
    """Format an estimate with two significant digits."""
    return f"{float(f'{count:.2g}'):,.{0 if count >= 10 else 1}f}".removesuffix(".0")


def log_size(size_bytes: float, share: float, streams: bool) -> None:
    """Give a download's size, which is judged by this `share` of it."""
    about, sample = (
        ("", "") if share == 1 else ("about ", f", estimated from the first {share:.0%}")
    )
    curating = " Any estimate of the time leaves out curation." if streams else ""
    log(f"Downloading {about}{format_bytes(size_bytes)} in all{sample}.{curating}")


def log_assumed_time(size_bytes: int, connections: int) -> None:
    """Give a rough time for a download that has not begun, if it is long."""
    if (seconds := size_bytes / (connections * _ASSUMED_BYTES_PER_S)) >= _LONG_WAIT_S:
        log(
            f"A dry run measures no download speed. At an assumed {connections} × "
            f"{format_bytes(_ASSUMED_BYTES_PER_S)} a second, which PhysioNet's users report, "
            f"the download would take {_in_words(seconds)}."
        )


@dataclass
class Work:
    seconds: float = 0
    requests: float = 0
    size_bytes: float = 0
    items: float = 0
    """Subjects whose headers are read, or files that are checked."""

    def since(self, earlier: "Work") -> "Work":
        return Work(**{name: value - vars(earlier)[name] for name, value in vars(self).items()})


Estimate = tuple[str, float | None]
"""What is being done, and the seconds left if they can be told."""


class Wait:
    """One kind of work, over the whole request. Its time runs only while it is being done."""

    def __init__(self, estimate: Callable[[Work], Estimate]) -> None:
        self.done, self.left = Work(), Work()
        self._estimate = estimate
        self._sample_start, self._sample_end_s = Work(), _FIRST_SAMPLE_S
        self._said_at_s: float | None = None
        self._promised_s: float | None = None

    def review(self) -> None:
        """At the end of a sample, give a forecast if there is news."""
        now_s = self.done.seconds
        if now_s < self._sample_end_s:
            return
        activity, left_s = self._estimate(self.done.since(self._sample_start))
        if left_s is None:
            self._sample_end_s = now_s + _FIRST_SAMPLE_S
            if self._said_at_s is None:
                self._said_at_s = now_s
                log(f"{activity}. It is too early to tell how long this will take.")
            return
        self._sample_start = replace(self.done)
        self._sample_end_s = now_s + min(now_s, _LONGEST_SAMPLE_S)
        if left_s >= _LONG_WAIT_S and self._is_news(left_s):
            self._said_at_s, self._promised_s = now_s, left_s
            log(f"{activity}. That will take about {_in_words(left_s)}.")

    def _is_news(self, left_s: float) -> bool:
        if self._said_at_s is None or self._promised_s is None:
            return True
        silent_s = self.done.seconds - self._said_at_s
        shorter_s, longer_s = sorted((left_s, self._promised_s - silent_s))
        is_far_off = longer_s > max(_FAR_OFF_RATIO * shorter_s, shorter_s + _LONG_WAIT_S)
        least_s, most_s = _REMINDER_S
        return is_far_off or silent_s >= min(max(self._promised_s / 4, least_s), most_s)


class Forecast:
    """Counts the work of one fetch towards the wait in progress. Safe to share among threads."""

    def __init__(self, connections: int) -> None:
        self.requests = 0
        self.lists, self.headers = Wait(self._estimate_lists), Wait(self._estimate_headers)
        self.checks, self.download = Wait(self._estimate_checks), Wait(self._estimate_download)
        self._connections = connections
        self._answers, self._latency_sum_s = 0, 0.0
        self._wait: Wait | None = None
        self._counted_at_s = 0.0
        self._lock = threading.Lock()

    @contextmanager
    def during(self, wait: Wait) -> Iterator[None]:
        with self._lock:
            self._wait, self._counted_at_s = wait, clock_s()
        try:
            yield
        finally:
            with self._lock:
                wait.done.seconds += clock_s() - self._counted_at_s
                self._wait = None

    def count(self, *, requests: int = 0, size_bytes: int = 0, items: int = 0) -> None:
        with self._lock:
            self.requests += requests
            if not (wait := self._wait):
                return
            before_s, self._counted_at_s = self._counted_at_s, clock_s()
            wait.done.seconds += self._counted_at_s - before_s
            for work, sign in ((wait.done, 1), (wait.left, -1)):
                work.requests = max(work.requests + sign * requests, 0)
                work.size_bytes = max(work.size_bytes + sign * size_bytes, 0)
                work.items = max(work.items + sign * items, 0)
            wait.review()

    def count_request(self) -> Callable[[], None]:
        """Count a request. Return a function to call when its answer begins."""
        self.count(requests=1)
        asked_at_s = clock_s()

        def answered() -> None:
            with self._lock:
                self._answers += 1
                self._latency_sum_s += clock_s() - asked_at_s

        return answered

    def count_subject(self, subjects_left: float) -> None:
        self.headers.left.items = subjects_left + 1
        # A resumed fetch has its first subjects' headers already. They say nothing of the rest.
        self.count(items=1 if self.headers.done.requests else 0)

    def _estimate_lists(self, sample: Work) -> Estimate:
        return f"Reading the server's lists: {format_bytes(sample.size_bytes)} so far", None

    def _estimate_headers(self, sample: Work) -> Estimate:
        done, subjects_left = self.headers.done, self.headers.left.items
        if not done.requests:
            return "", 0
        if not (done.items and sample.requests):
            return f"Reading headers: {counted(int(done.requests), 'request')} so far", None
        requests = done.requests / done.items * subjects_left
        per_s = sample.requests / sample.seconds
        return (
            f"Reading headers: about {_rounded(requests)} more requests, estimated from "
            f"{counted(int(done.items), 'subject')}, at a measured {_rounded(per_s)} a second"
        ), requests / per_s

    def _estimate_checks(self, sample: Work) -> Estimate:
        files, per_s = self.checks.left.items, sample.items / sample.seconds
        return (
            f"Checking the files on disk: about {_rounded(files)} more, "
            f"at a measured {_rounded(per_s)} a second"
        ), files / per_s if per_s else 0

    def _estimate_download(self, sample: Work) -> Estimate:
        left = self.download.left
        activity = f"Downloading: {format_bytes(left.size_bytes)} more"
        if not sample.size_bytes:
            return activity, None
        # The largest files go first, so the sample has fewer requests for its bytes than the rest.
        request_s = self._latency_sum_s / max(self._answers, 1) / self._connections
        transfer_s = max(sample.seconds - sample.requests * request_s, 0)
        left_s = left.size_bytes / sample.size_bytes * transfer_s + left.requests * request_s
        speed = format_bytes(sample.size_bytes / sample.seconds)
        return f"{activity}, at a measured {speed} a second", left_s
