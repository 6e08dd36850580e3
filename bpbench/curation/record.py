"""Curates one recording into a shard, a block at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xxhash
from numpy.typing import NDArray

from bpbench.arrays import TARGETS, WINDOW_S, WINDOW_SAMPLES, Indices
from bpbench.curation.blocks import Block, blocks, piece_end_s
from bpbench.curation.checks import REASONS, Judge, make_judge, reason_code
from bpbench.curation.measures import Analysis, analyse
from bpbench.curation.recipe import Recipe
from bpbench.errors import RecordError
from bpbench.signals.levels import quantize
from bpbench.signals.sketch import sketch
from bpbench.sources.recording import ROLES, Piece, Recording
from bpbench.storage.dataset_shards import ShardWriter


@dataclass(frozen=True)
class Curated:
    duration_s: float
    channels: dict[str, list[str]]
    windows: dict[str, int]
    """How many of the record's windows each reason holds; `kept` is one of them."""
    kept_digest: str


def _check_length(duration_s: float, recipe: Recipe) -> None:
    needed_s = (recipe.skip_first_s or 0) + (recipe.min_length_s or WINDOW_S)
    if duration_s < needed_s - 1e-6:
        raise RecordError(f"it lasts {duration_s:.4g} s, and the recipe needs {needed_s:g} s")


def _within(positions: Indices, own: slice) -> slice:
    start, stop = positions.searchsorted((own.start * WINDOW_SAMPLES, own.stop * WINDOW_SAMPLES))
    return slice(start, stop)


def _signal_arrays(block: Block, found: Analysis, own: slice) -> dict[str, NDArray[Any]]:
    counts = np.empty((own.stop - own.start, len(ROLES), WINDOW_SAMPLES), np.int16)
    scale, offset = np.empty((2, len(counts), len(ROLES)), np.float32)
    for channel, role in enumerate(ROLES):
        samples = block.signals[role][own.start * WINDOW_SAMPLES : own.stop * WINDOW_SAMPLES]
        low, high = found.levels[role].low[own], found.levels[role].high[own]
        scale[:, channel], offset[:, channel] = quantize(samples, low, high, channel, counts)
    return {"signals": counts, "windows/scale": scale, "windows/offset": offset}


def _beat_arrays(found: Analysis, own: slice, first_row: int) -> dict[str, NDArray[Any]]:
    beats = {
        "beats/r_peaks": found.complexes.r_peaks,
        "beats/ppg_peaks": found.pulses["ppg"].peaks,
        "beats/abp_peaks": found.pulses["abp"].peaks,
        "beats/abp_troughs": found.pulses["abp"].troughs,
    }
    shift = (first_row - own.start) * WINDOW_SAMPLES
    return {name: at[_within(at, own)] + shift for name, at in beats.items()}


def _sketch_arrays(block: Block, found: Analysis, record: int) -> Iterator[dict[str, NDArray[Any]]]:
    ecg, abp = found.complexes, found.pulses["abp"]
    for family, series in enumerate(((ecg.r_peaks, ecg.strength), (abp.rises, abp.slope))):
        keys, starts = sketch(*series, family)
        inside = _within(starts, block.own)
        yield {
            "sketch/key": keys[inside],
            "sketch/record": np.full(inside.stop - inside.start, record),
            "sketch/sample": starts[inside] + block.first * WINDOW_SAMPLES,
        }


def _store(
    block: Block, own: slice, judge: Judge, record: int, shard: ShardWriter
) -> tuple[Indices, NDArray[np.uint8]]:
    """Store some windows of a block, and return their indices and reasons."""
    found = analyse(block.signals)
    index = block.first + np.arange(own.start, own.stop)
    reason = judge.reasons(found.measures)[own]
    empty = np.isnan([level.low[own] for level in found.levels.values()])
    reason[empty.all(axis=0)] = reason_code("no_signal")
    shard.append(_beat_arrays(found, own, shard.rows))
    shard.append(_signal_arrays(block, found, own))
    for arrays in _sketch_arrays(block, found, record):
        shard.append(arrays)
    columns = {name: found.measures[name][own] for name in ("hr_bpm", "pat_s", "irregularity")}
    labels = np.stack([found.measures[target][own] for target in TARGETS], axis=1)
    table = {"record": np.full(len(index), record), "index": index, "reason": reason, **columns}
    shard.append({f"windows/{name}": rows for name, rows in {**table, "labels": labels}.items()})
    return index, reason


def curate_record(recording: Recording, recipe: Recipe, record: int, shard: ShardWriter) -> Curated:
    if recording.neonatal and not recipe.neonates:
        raise RecordError("it is a neonatal record; a recipe with `neonates: true` keeps those")
    if recording.duration_s is not None:
        _check_length(recording.duration_s, recipe)
    first, stop = recipe.span()
    duration_s = recording.duration_s or 0.0
    names: dict[str, dict[str, None]] = {role: {} for role in ROLES}

    def pieces() -> Iterator[Piece]:
        nonlocal duration_s
        for piece in recording.pieces():
            duration_s = max(duration_s, piece_end_s(piece))
            if piece.start_s >= (stop + 3) * WINDOW_S and recording.duration_s is not None:
                return
            for role in ROLES:
                names[role][piece.channels[role].name] = None
            yield piece

    judge = make_judge(recipe.limits)
    tally = np.zeros(len(REASONS), np.int64)
    kept = xxhash.xxh3_64()
    for block in blocks(pieces(), ROLES):
        total = int((duration_s + 1e-6) // WINDOW_S)
        low = max(block.own.start, first - block.first)
        high = min(block.own.stop, min(stop, total) - block.first)
        if low < high:
            index, reason = _store(block, slice(low, high), judge, record, shard)
            tally += np.bincount(reason, minlength=len(REASONS))
            kept.update(index[reason == 0].astype("<i8").tobytes())
    _check_length(duration_s, recipe)

    total = int((duration_s + 1e-6) // WINDOW_S)
    inside = max(min(stop, total) - first, 0)
    windows = dict(zip(REASONS, tally.tolist(), strict=True))
    windows["no_signal"] += inside - int(tally.sum())
    windows["outside_span"] = total - inside
    return Curated(
        round(duration_s, 3),
        {role: list(seen) for role, seen in names.items()},
        {reason: count for reason, count in windows.items() if count},
        kept.hexdigest(),
    )
