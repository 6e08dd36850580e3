"""Where `--output` sends a command's bytes."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from bpbench.storage.atomic import atomic_file

IMAGE_SUFFIXES = (".png", ".pdf", ".svg")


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
