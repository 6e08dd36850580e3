"""Errors that reach the user as a message and an exit code, never as a traceback."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches


class BpbenchError(Exception):
    """The work failed, or nothing usable came out."""

    exit_code = 1

    def __init__(self, cause: str, fix: str = "") -> None:
        super().__init__(cause, fix)
        self.cause = cause
        self.fix = fix

    def __str__(self) -> str:
        return f"{self.cause}\n{self.fix}" if self.fix else self.cause


class UsageError(BpbenchError):
    """Wrong usage, or refused input."""

    exit_code = 2


class RecordError(UsageError):
    """One record cannot be used. A run over many records skips it and names it."""


class DivergedError(BpbenchError):
    """A training gave no usable model. In a search, that is a result like any other."""


@contextmanager
def as_record_error() -> Iterator[None]:
    """Turn any error from reading a damaged file into one that skips only that record."""
    try:
        yield
    except (BpbenchError, MemoryError):
        raise
    except Exception as error:
        raise RecordError(f"it could not be read: {type(error).__name__}: {error}") from error


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the nearest known name, or nothing if none is near."""
    nearest = get_close_matches(name, list(known), n=1)
    return f" Did you mean '{nearest[0]}'?" if nearest else ""


def check_choice(what: str, value: str, known: Sequence[str]) -> None:
    if value not in known:
        raise UsageError(
            f"no {what} named '{value}'.{did_you_mean(value, known)}",
            f"Choose from: {', '.join(known)}.",
        )


def first_few(names: Sequence[str], most: int = 5) -> str:
    """The first few names, and how many are left."""
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def counted(value: int, noun: str) -> str:
    return f"{value:,} {noun}{'' if value == 1 else 's'}"
