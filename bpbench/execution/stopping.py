"""Makes Ctrl-C and SIGTERM end the program promptly and tidily."""

import os
import signal
import sys
import threading
from contextlib import suppress
from typing import Any, NoReturn

from bpbench.storage.atomic import remove_temporaries

_GRACE_S = 3.0


class Stopped(BaseException):
    """A signal asked the program to stop. No `except Exception` may take it for a failure."""

    def __init__(self, number: int) -> None:
        self.exit_code = 128 + number


def exit_now(exit_code: int) -> NoReturn:
    """Exit without waiting for threads. Workers die with their parent."""
    with suppress(OSError):
        remove_temporaries()
    os._exit(exit_code)


def stop_on_signals() -> list[Stopped]:
    """Raise `Stopped` on a stop signal. The list returned holds it, should a library lose it."""
    stops: list[Stopped] = []

    def stop(number: int, frame: object) -> None:
        # `timeout` and schedulers send a signal twice, and the second must not cut the tidying.
        if stops:
            return
        stops.append(Stopped(number))
        deadline = threading.Timer(_GRACE_S, exit_now, [stops[0].exit_code])
        deadline.daemon = True
        deadline.start()
        raise stops[0]

    def unraisable(details: Any) -> None:
        # Python drops an exception that is raised in a finaliser or a callback from C.
        if stops:
            exit_now(stops[0].exit_code)
        sys.__unraisablehook__(details)

    sys.unraisablehook = unraisable
    signal.signal(signal.SIGINT, stop)
    signal.signal(signal.SIGTERM, stop)
    return stops
