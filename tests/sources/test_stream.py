import io

import numpy as np
import pytest

from bpbench.errors import UsageError
from bpbench.sources.recording import ReadOptions
from bpbench.sources.stream import read_stream
from tests.support.recordings import csv_text, laid_out, waves

SIGNALS = {role: waves()[role] for role in ("ecg", "ppg")}
TIMED = csv_text(SIGNALS, "time,II,PLETH")
BARE = csv_text(SIGNALS, "", None).lstrip()


class Pipe(io.BufferedIOBase):
    """Gives one line for each read, and counts them."""

    def __init__(self, text):
        self.lines = iter(text.encode().splitlines(keepends=True))
        self.sent = 0

    def read1(self, size):
        self.sent += 1
        return next(self.lines, b"")


@pytest.mark.parametrize(("text", "fs_hz", "first"), [(TIMED, None, 257), (BARE, 125, 4)], ids="ab")
def test_rows_are_passed_on_as_they_arrive(text, fs_hz, first):
    pipe = Pipe(text)
    pieces, sent = [], []
    for piece in read_stream(pipe, ReadOptions(fs_hz=fs_hz)).pieces():
        pieces.append(piece)
        sent.append(pipe.sent)
    assert sent == list(range(first, text.count("\n") + 1))
    assert pieces[-1].start_s == 999 / 125
    for role, expected in SIGNALS.items():
        found = np.concatenate([piece.channels[role].samples for piece in pieces])
        np.testing.assert_allclose(found, expected, atol=1e-6)


def test_a_pause_in_the_times_is_a_gap():
    lines = TIMED.splitlines(keepends=True)
    found = laid_out(read_stream(Pipe("".join(lines[:501] + lines[601:])), ReadOptions()), "ppg")
    assert list(np.flatnonzero(np.isnan(found))) == list(range(500, 600))


@pytest.mark.parametrize(("text", "cause"), [("", "is empty"), (BARE, "--fs")], ids="ab")
def test_a_stream_that_cannot_be_read_says_why(text, cause):
    with pytest.raises(UsageError, match=cause):
        read_stream(Pipe(text), ReadOptions())
