"""Falls back on another channel, piece by piece, where a role's best one has no signal."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bpbench.errors import RecordError
from bpbench.sources.recording import Channel, Piece, ReadOptions, Recording, Role
from bpbench.sources.units import NeverSystolicError

_PLACES = 8
_PLACE_S = 2
_MAX_FALLBACKS = 12

Opener = Callable[[ReadOptions], Recording]


def _live_share(channel: Channel, role: Role) -> float:
    """Of some evenly spread places, those that are not missing, flat, mere noise or no pressure."""
    from bpbench.signals.levels import live_share  # Listing a folder needs no numba.

    length = round(_PLACE_S * channel.fs_hz)
    count = max(min(len(channel.samples) // length, _PLACES), 1)
    return live_share(channel.samples, count, length, role == "abp")


class _FallbackReader:
    """Reads the record with a lower-ranked channel, only as far as it is needed."""

    def __init__(self, recording: Recording) -> None:
        self._pieces, self._piece = recording.pieces(), Piece(-np.inf, {})

    def channel(self, role: Role, start_s: float) -> Channel | None:
        with suppress(RecordError, StopIteration):
            while self._piece.start_s < start_s:
                self._piece = next(self._pieces)
        return self._piece.channels[role] if self._piece.start_s == start_s else None


def _open_fallbacks(reopen: Opener, options: ReadOptions, role: Role) -> list[_FallbackReader]:
    fallbacks = []
    with suppress(RecordError):
        for count in range(1, _MAX_FALLBACKS + 1):
            fallbacks.append(_FallbackReader(reopen(replace(options, passed_over={role: count}))))
    return fallbacks


def with_fallback_channels(
    pieces: Iterator[Piece], reopen: Opener, options: ReadOptions
) -> Iterator[Piece]:
    """Replace each mostly dead channel by a live one of its role, unless the user named it."""
    fallbacks: dict[Role, list[_FallbackReader]] = {}
    replaced: set[Role] = set()
    try:
        for piece in pieces:
            channels = dict(piece.channels)
            for role, channel in piece.channels.items():
                if role in options.signals or (share := _live_share(channel, role)) > 0.5:
                    continue
                if role not in fallbacks:
                    fallbacks[role] = _open_fallbacks(reopen, options, role)
                for fallback in fallbacks[role]:
                    other = fallback.channel(role, piece.start_s)
                    if other and _live_share(other, role) > share + 0.3:
                        channels[role] = other
                        replaced.add(role)
                        break
            yield Piece(piece.start_s, channels)
    except NeverSystolicError:
        if "abp" not in replaced:
            raise
