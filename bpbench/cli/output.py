"""Where a command's result goes: standard output, or the file that `--output` names."""

import json
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import IO, Any

from bpbench.console import printable
from bpbench.storage.atomic import atomic_file

IMAGE_SUFFIXES = (".png", ".pdf", ".svg")


def _strict(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, PurePath) else value


def print_json(value: Any) -> None:
    """Print strict JSON: `null` stands for NaN and infinity."""
    print(json.dumps(_strict(value), indent=2, allow_nan=False))


def print_text(text: str) -> None:
    print(printable(text))


@contextmanager
def open_output(output: Path | None) -> Iterator[IO[bytes]]:
    """Standard output, a pipe or device as it is, or a file that appears only once it is whole."""
    if output is None:
        yield sys.stdout.buffer
    elif output.is_fifo() or output.is_char_device():
        with output.open("wb") as file:
            yield file
    else:
        with atomic_file(output.expanduser().resolve()) as temporary, temporary.open("wb") as file:
            yield file
