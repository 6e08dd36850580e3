"""Makes Ctrl-C and SIGTERM end the program promptly and tidily."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NoReturn

from bpbench.storage.atomic import remove_temporaries

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
LONGEST_WAIT_S = 0.5
"""For the main thread, which alone handles signals. One that reaches another thread, or comes just
before the wait begins, does not wake it."""
_GRACE_S = 3.0
_HELD_GRACE_S = 15.0


class Stopped(BaseException):
    """A signal asked the program to stop. No `except Exception` may take it for a failure."""

    def __init__(self, number: int) -> None:
        self.exit_code = 128 + number


_stops: list[Stopped] = []
_holding = threading.Event()


@contextmanager
def stops_held_back() -> Iterator[None]:
    """Put off a stop while a worker or a job is started, so that it is known and can be ended."""
    # The mask is for a new child. Here, any other thread could still take the signal.
    can_mask = hasattr(signal, "pthread_sigmask")
    before = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS) if can_mask else ()
    _holding.set()
    try:
        yield
    finally:
        _holding.clear()
        if can_mask:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)
    if _stops:
        raise _stops[0]


def exit_now(exit_code: int) -> NoReturn:
    """Exit without waiting for threads. Workers die with their parent."""
    with suppress(OSError):
        remove_temporaries()
    os._exit(exit_code)


def stop_on_signals() -> list[Stopped]:
    """Raise `Stopped` on a stop signal. The list returned holds it, should a library lose it."""

    def stop(number: int, frame: object) -> None:
        # `timeout` and schedulers send a signal twice, and the second must not cut the tidying.
        if _stops:
            return
        _stops.append(Stopped(number))
        grace_s = _HELD_GRACE_S if _holding.is_set() else _GRACE_S
        deadline = threading.Timer(grace_s, exit_now, [_stops[0].exit_code])
        deadline.daemon = True
        deadline.start()
        if not _holding.is_set():
            raise _stops[0]

    def unraisable(details: Any) -> None:
        # Python drops an exception that is raised in a finaliser or a callback from C.
        if _stops:
            exit_now(_stops[0].exit_code)
        sys.__unraisablehook__(details)

    sys.unraisablehook = unraisable
    for number in STOP_SIGNALS:
        signal.signal(number, stop)
    return _stops
