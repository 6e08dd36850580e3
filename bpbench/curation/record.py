"""Curates one recording into a shard, a block at a time."""

import statistics
from collections.abc import Iterator, Sequence

import numpy as np
import xxhash
from numpy.typing import NDArray

from bpbench.arrays import TARGETS, WINDOW_S, WINDOW_SAMPLES, Indices, Mask, Samples, derived_map
from bpbench.curation.blocks import Block, blocks
from bpbench.curation.checks import REASONS, CheckSet, make_check_set, reason_code
from bpbench.curation.measures import Analysis, analyse
from bpbench.curation.receipts import CuratedRecord
from bpbench.curation.recipe import Recipe
from bpbench.errors import RecordError
from bpbench.signals.levels import quantize
from bpbench.signals.sketch import sketch
from bpbench.sources.recording import ROLES, Piece, Recording, Span, piece_end_s
from bpbench.storage.dataset_shards import MEASURES, ShardWriter


def _check_length(duration_s: float, recipe: Recipe) -> None:
    needed_s = (recipe.skip_first_s or 0) + (recipe.min_length_s or WINDOW_S)
    if duration_s < needed_s - 1e-6:
        raise RecordError(f"it lasts {duration_s:.4g} s, and the recipe needs {needed_s:g} s")


def _within(positions: Indices, windows: slice) -> slice:
    start, stop = positions.searchsorted(
        (windows.start * WINDOW_SAMPLES, windows.stop * WINDOW_SAMPLES)
    )
    return slice(start, stop)


def _store_beats(analysis: Analysis, windows: slice, shard: ShardWriter) -> None:
    beats = {
        "r_peaks": analysis.complexes.r_peaks,
        "ppg_peaks": analysis.pulses["ppg"].peaks,
        "abp_peaks": analysis.pulses["abp"].peaks,
        "abp_troughs": analysis.pulses["abp"].troughs,
    }
    shift = (shard.rows - windows.start) * WINDOW_SAMPLES
    for name, at in beats.items():
        shard.add_beats(name, at[_within(at, windows)] + shift)


def _store_signals(block: Block, analysis: Analysis, windows: slice, shard: ShardWriter) -> None:
    counts = np.empty((windows.stop - windows.start, len(ROLES), WINDOW_SAMPLES), np.int16)
    scale, offset = np.empty((2, len(counts), len(ROLES)), np.float32)
    for channel, role in enumerate(ROLES):
        samples = block.signals[role][
            windows.start * WINDOW_SAMPLES : windows.stop * WINDOW_SAMPLES
        ]
        low, high = analysis.levels[role].low[windows], analysis.levels[role].high[windows]
        scale[:, channel], offset[:, channel] = quantize(samples, low, high, channel, counts)
    shard.add_signals(counts, scale, offset)


def _store_sketch(block: Block, analysis: Analysis, shard: ShardWriter) -> None:
    ecg, abp = analysis.complexes, analysis.pulses["abp"]
    for family, series in enumerate(((ecg.r_peaks, ecg.strength), (abp.rises, abp.slope))):
        keys, starts = sketch(*series, family)
        inside = _within(starts, block.core)
        shard.add_sketch(keys[inside], starts[inside] + block.first * WINDOW_SAMPLES)


def _span_of(index: Indices, spans: Sequence[Span]) -> tuple[Indices, Mask]:
    """Each window's span, and whether it lies in one."""
    span, inside = np.divmod(np.searchsorted(np.ravel(spans), index, side="right") - 1, 2)
    return span, inside == 0


def _store(
    block: Block,
    windows: slice,
    recording: Recording,
    recipe: Recipe,
    checks: CheckSet,
    shard: ShardWriter,
) -> tuple[Indices, NDArray[np.uint8], Samples]:
    """Check and store some windows of a block.

    Return the index, reason and arrival time of those that lie within the recording's spans.
    """
    analysis = analyse(block.signals, recipe, block.ceiling)
    index = block.first + np.arange(windows.start, windows.stop)
    reason = checks.reasons(analysis.measures)[windows]
    empty = np.isnan([level.low[windows] for level in analysis.levels.values()])
    reason[empty.all(axis=0)] = reason_code("no_signal")
    _store_beats(analysis, windows, shard)
    _store_signals(block, analysis, windows, shard)
    _store_sketch(block, analysis, shard)
    columns = {name: analysis.measures[name][windows] for name in MEASURES}
    labels = np.stack([analysis.measures[target][windows] for target in TARGETS], axis=1)
    span, inside = _span_of(index, recording.spans or [(0, index[-1] + 1)])
    if recording.labels is not None:
        labels[:, :2] = recording.labels[span].round(2)
        labels[:, 2] = np.where(np.isnan(labels[:, 2]), derived_map(labels), labels[:, 2])
        reason[:] = reason_code("missing") * ~np.isfinite(labels).all(axis=1)
    reason[~inside] = reason_code("outside_span")
    shard.add_windows(index, reason=reason, **columns, labels=labels)
    return index[inside], reason[inside], columns["pat_s"][inside]


def curate_record(
    record: str, digest: str, recording: Recording, recipe: Recipe, shard: ShardWriter
) -> CuratedRecord:
    """Check every 5 s window of a recording, write it to `shard`, and count the drop reasons.

    Raise `RecordError` if the recipe excludes the whole record.
    """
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

    checks = make_check_set(recipe.limits)
    tally = np.zeros(len(REASONS), np.int64)
    kept, arrivals_s = xxhash.xxh3_64(), list[float]()
    for block in blocks(pieces(), ROLES):
        total = int((duration_s + 1e-6) // WINDOW_S)
        low = max(block.core.start, first - block.first)
        high = min(block.core.stop, min(stop, total) - block.first)
        if low < high:
            index, reason, pat_s = _store(block, slice(low, high), recording, recipe, checks, shard)
            arrivals_s += pat_s[(reason == 0) & np.isfinite(pat_s)].tolist()
            tally += np.bincount(reason, minlength=len(REASONS))
            kept.update(index[reason == 0].astype("<i8").tobytes())
    _check_length(duration_s, recipe)

    total = int((duration_s + 1e-6) // WINDOW_S)
    spans = np.minimum(recording.spans or [(0, total)], total)
    inside = int(np.diff(spans.clip(first, stop)).sum())
    windows = dict(zip(REASONS, tally.tolist(), strict=True))
    windows["no_signal"] += inside - int(tally.sum())
    windows["outside_span"] = int(np.diff(spans).sum()) - inside
    return CuratedRecord(
        record,
        digest,
        round(duration_s, 3),
        {role: list(seen) for role, seen in names.items()},
        {reason: count for reason, count in windows.items() if count},
        kept.hexdigest(),
        recording.subject,
        recording.start_time,
        recording.simulated,
        recording.losses,
        round(statistics.median(arrivals_s), 2) if arrivals_s else None,
    )
