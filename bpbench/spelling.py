"""How a message names a setting: as `--flag` on the command line, or as `keyword=` in Python."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Final

_FLAGS: Final = {
    "source": "--from",
    "everything": "--all",
    "models": "--model",
    "train_seeds": "--train-seed",
}
"""The settings whose flag is not their name."""
_KEYWORDS: Final = {"dataset": "name"}
"""The settings whose keyword is not their name."""
_READING_SETTINGS: Final = ("db", "source", "fs", "signals", "subjects_from", "records")

_in_python: ContextVar[bool] = ContextVar("in_python", default=False)


@contextmanager
def keyword_spelling(enabled: bool = True) -> Iterator[None]:
    """Spell settings as Python keywords in every message that is made inside this block."""
    token = _in_python.set(enabled)
    try:
        yield
    finally:
        _in_python.reset(token)


def spells_keywords() -> bool:
    return _in_python.get()


def flag(name: str) -> str:
    """Return a setting's flag, for a command that the user is told to type."""
    return _FLAGS.get(name, "--" + name.replace("_", "-"))


def setting(name: str, value: object = None) -> str:
    """Spell a setting, with its value or a placeholder such as DIR, as the user would give it."""
    shown = "" if value is None else f"{value:g}" if isinstance(value, float) else str(value)
    if not _in_python.get():
        return f"{flag(name)} {shown}" if shown else flag(name)
    is_text = isinstance(value, str) and not value.isupper()
    return f"{_KEYWORDS.get(name, name)}={repr(shown) if is_text else shown}"


def respell_reason(reason: str) -> str:
    """Spell the settings in the reason why a record was skipped.

    A reason is stored in the dataset, which both front ends share, so it is written with flags.
    """
    for name in _READING_SETTINGS:
        reason = re.sub(rf"(?<!\S){flag(name)}(?![\w/-])", setting(name), reason)
    return reason
