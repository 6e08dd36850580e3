"""Messages and progress on standard error: bars on a terminal, plain lines in a job log."""

import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Protocol

_LOG_EVERY_S = 15.0
_DRAW_EVERY_S = 0.2
_CONTROL_CODES = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Spell out control codes, so that a file's or a model's name cannot drive the terminal."""
    return _CONTROL_CODES.sub(lambda code: f"\\x{ord(code.group()):02x}", text)


def write_line(stream: IO[str], text: str) -> None:
    """Print a line. If its reader has left, the work goes on, and sets the exit code."""
    try:
        print(text, file=stream, flush=True)
    except BrokenPipeError:
        discard_output(stream)


def discard_output(stream: IO[Any]) -> None:
    """Send all that is written to the stream from now on to the null device."""
    with Path(os.devnull).open("wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def log(message: str) -> None:
    write_line(sys.stderr, printable(message))


class Advance(Protocol):
    def __call__(self, amount: float, note: str = "") -> None: ...


@dataclass(frozen=True)
class BarState:
    label: str
    done: float
    total: float | None
    """None takes the bar away."""
    note: str = ""


class _Bars:
    """All of this process's bars, and its workers'. A terminal can hold only one live display."""

    def __init__(self) -> None:
        self._display: Any = None
        self._tasks: dict[tuple[object, str], Any] = {}
        self.relay: Callable[[BarState], None] | None = None
        """In a worker: hands a bar to the process that has the terminal."""

    def show(self, owner: object, state: BarState) -> None:
        if self.relay:
            self.relay(state)
        elif state.total is None:
            self.hide(owner, state.label)
        else:
            from rich.markup import escape

            self._display = self._display or _live_display()
            if (key := (owner, state.label)) not in self._tasks:
                label = escape(printable(state.label))
                self._tasks[key] = self._display.add_task(label, total=state.total, note="")
            self._display.update(self._tasks[key], completed=state.done, note=state.note)

    def hide(self, owner: object, label: str | None = None) -> None:
        """One of the owner's bars, or all of them."""
        for key in [key for key in self._tasks if key[0] is owner and label in (None, key[1])]:
            self._display.remove_task(self._tasks.pop(key))
            if not self._tasks:
                self._display.stop()
                self._display = None


def _live_display() -> Any:
    from rich.console import Console
    from rich.progress import Progress, TextColumn

    columns = (*Progress.get_default_columns(), TextColumn("{task.fields[note]}"))
    display = Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    )
    display.start()
    return display


bars = _Bars()


@contextmanager
def progress(label: str, total: float, *, logged: bool = True) -> Iterator[Advance]:
    """Yield a function that advances a progress report by some amount out of `total`.

    Without `logged` there is only the bar, for a caller that writes its own lines to a job log.
    """
    done, shown_at, owner = 0.0, time.monotonic(), object()
    drawn = bool(bars.relay) or sys.stderr.isatty()

    def advance(amount: float, note: str = "") -> None:
        nonlocal done, shown_at
        done += amount
        waited_s = time.monotonic() - shown_at
        if drawn and (waited_s >= _DRAW_EVERY_S or not bars.relay):
            bars.show(owner, BarState(label, done, total, note))
        elif logged and total and waited_s >= _LOG_EVERY_S:
            log(f"{label}: {min(done / total, 1):.0%} {note}".rstrip())
        else:
            return
        shown_at = time.monotonic()

    if drawn:
        bars.show(owner, BarState(label, 0, total))
    try:
        yield advance
    finally:
        if drawn:
            bars.show(owner, BarState(label, done, None))
