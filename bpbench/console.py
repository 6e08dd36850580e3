"""Messages and progress on standard error: bars on a terminal, plain lines in a job log."""

import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_LOG_EVERY_S = 15.0
_CONTROL_CODES = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Spell out control codes, so that a file's or a model's name cannot drive the terminal."""
    return _CONTROL_CODES.sub(lambda code: f"\\x{ord(code.group()):02x}", text)


def log(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


@contextmanager
def progress(label: str, total: float) -> Iterator[Callable[[float], None]]:
    """Yield a function that advances a progress report by some amount out of `total`."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(escape(printable(label)), total=total)
            yield lambda amount: bar.advance(task, amount)
        return

    done, logged_at = 0.0, time.monotonic()

    def advance(amount: float) -> None:
        nonlocal done, logged_at
        done += amount
        if total and time.monotonic() - logged_at >= _LOG_EVERY_S:
            logged_at = time.monotonic()
            log(f"{label}: {min(done / total, 1):.0%}")

    yield advance
