"""The signal just before each estimate. A file and a pipe give the same, however they are cut."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from bpbench.arrays import FS_HZ, WINDOW_S, WINDOW_SAMPLES, Samples
from bpbench.curation.blocks import piece_end_s, signal_at
from bpbench.signals.resample import reach
from bpbench.sources.recording import Piece, Role

STEP_S = 2
ROLES: tuple[Role, ...] = ("ecg", "ppg")

_FIRST_S = math.ceil(WINDOW_S / STEP_S) * STEP_S
_MOST_AT_ONCE = 256


@dataclass(frozen=True)
class Tick:
    time_s: int
    signals: dict[Role, Samples]
    """Whole windows at 125 Hz that end at `time_s`."""


def _look_ahead_s(piece: Piece) -> float:
    rates = [channel.fs_hz for channel in piece.channels.values() if channel.fs_hz != FS_HZ]
    return max((reach(fs_hz / FS_HZ) / fs_hz for fs_hz in rates), default=0.0)


def ticks(pieces: Iterable[Piece], windows: int) -> Iterator[list[Tick]]:
    """Yield the estimates that are due, as soon as the samples that they need have come."""
    held: list[Piece] = []
    due_s, count = _FIRST_S, windows * WINDOW_SAMPLES

    def until(end_s: float) -> Iterator[list[Tick]]:
        nonlocal due_s
        while times := range(due_s, math.floor(end_s + 1e-6) + 1, STEP_S)[:_MOST_AT_ONCE]:
            due_s = times[-1] + STEP_S
            yield [
                Tick(t, {role: signal_at(held, role, t * FS_HZ - count, count) for role in ROLES})
                for t in times
            ]

    for piece in pieces:
        held.append(piece)
        yield from until(piece_end_s(piece) - _look_ahead_s(piece))
        while len(held) > 1 and piece_end_s(held[0]) < due_s - windows * WINDOW_S - 1:
            del held[0]
    if held:
        yield from until(piece_end_s(held[-1]))
