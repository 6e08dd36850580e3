"""Curates one recording into a shard, a block at a time."""

import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from unicodedata import normalize

import numpy as np
import xxhash

from bpbench.arrays import TARGETS, WINDOW_S, WINDOW_SAMPLES, Indices, Samples, derived_map
from bpbench.curation.blocks import Block, blocks, fill_window
from bpbench.curation.checks import REASONS, Measures, make_check_set, reason_code
from bpbench.curation.measures import Analysis, analyse
from bpbench.curation.readings import PlacedReadings, place_readings, position_in
from bpbench.curation.receipts import CuratedRecord
from bpbench.curation.recipe import Recipe
from bpbench.errors import RecordError
from bpbench.signals.levels import quantize
from bpbench.signals.sketch import sketch
from bpbench.sources.recording import Piece, Recording, RecordRef, piece_end_s
from bpbench.storage.dataset_shards import MEASURES, ShardWriter
from bpbench.storage.windows import NO_READING

_SHORTEST_WITH_A_READING_S = 1.5
_LONGEST_DIGESTED_S = 60


def _check_length(duration_s: float, recipe: Recipe, least_s: float) -> None:
    needed_s = (recipe.skip_first_s or 0) + (recipe.min_length_s or least_s)
    if duration_s < needed_s - 1e-6:
        raise RecordError(f"it lasts {duration_s:.4g} s, and the recipe needs {needed_s:g} s")


def _within(positions: Indices, windows: slice) -> slice:
    start, stop = positions.searchsorted(
        (windows.start * WINDOW_SAMPLES, windows.stop * WINDOW_SAMPLES)
    )
    return slice(start, stop)


def _store_beats(analysis: Analysis, windows: slice, shard: ShardWriter) -> None:
    shift = (shard.rows - windows.start) * WINDOW_SAMPLES
    for name, at in analysis.beats.items():
        shard.add_beats(name, at[_within(at, windows)] + shift)


def _store_signals(block: Block, analysis: Analysis, windows: slice, shard: ShardWriter) -> None:
    counts = np.empty((windows.stop - windows.start, len(block.signals), WINDOW_SAMPLES), np.int16)
    scale, offset = np.empty((2, len(counts), len(block.signals)), np.float32)
    for channel, (role, signal) in enumerate(block.signals.items()):
        samples = signal[windows.start * WINDOW_SAMPLES : windows.stop * WINDOW_SAMPLES]
        low, high = analysis.levels[role].low[windows], analysis.levels[role].high[windows]
        scale[:, channel], offset[:, channel] = quantize(samples, low, high, channel, counts)
    shard.add_signals(counts, scale, offset)


def _store_sketch(block: Block, analysis: Analysis, shard: ShardWriter) -> None:
    """Sketch the ECG's beats and the pressure's. The PPG stands in for a signal that is absent."""
    ecg, pulses = analysis.complexes, [(p.rises, p.slope) for p in analysis.pulses.values()]
    families = [(ecg.r_peaks, ecg.strength), pulses[-1]] if ecg else pulses
    for family, series in enumerate(families):
        keys, starts = sketch(*series, family)
        inside = _within(starts, block.core)
        shard.add_sketch(keys[inside], starts[inside] + block.first * WINDOW_SAMPLES)


@dataclass(frozen=True)
class _Curator:
    recording: Recording
    recipe: Recipe
    readings: PlacedReadings | None
    unchecked: bool
    shard: ShardWriter

    def _by_readings(
        self, analysis: Analysis, index: Indices, windows: slice, columns: Measures
    ) -> None:
        """Add each window's reading, its labels and its reason to `columns`."""
        assert self.readings
        reading, pressures = self.readings.of_windows(index)
        measured = analysis.measures["map"][windows] if "map" in analysis.measures else np.nan
        mean = np.where(np.isnan(measured), derived_map(pressures), measured)
        labels, inputs = np.column_stack([pressures, mean]), analysis.levels.keys() - {"abp"}
        measures = {name: values[windows] for name, values in analysis.measures.items()}
        measures |= {"sbp": labels[:, 0], "dbp": labels[:, 1], "pp": labels[:, 0] - labels[:, 1]}
        reason = reason_code("missing") * ~np.isfinite(labels).all(axis=1)
        if not self.unchecked:
            usable, in_bounds = (
                make_check_set(self.recipe.limits, inputs, has_readings).reasons(measures)
                for has_readings in (False, True)
            )
            labelled = np.where(reading == NO_READING, reason_code("no_reading"), in_bounds)
            reason = np.where(usable, usable, labelled)
        columns |= {"reading": reading, "labels": labels, "reason": reason}

    def store(self, block: Block, windows: slice) -> tuple[Indices, Indices, Samples]:
        """Check and store some windows of a block.

        Return the index, reason and arrival time of those that lie within the recording's spans.
        """
        analysis = analyse(block.signals, self.recipe, block.ceiling)
        index, measures = block.first + np.arange(windows.start, windows.stop), analysis.measures
        absent = np.full(len(index), np.nan, np.float32)
        columns: Measures = {n: measures[n][windows] if n in measures else absent for n in MEASURES}
        if self.readings:
            self._by_readings(analysis, index, windows, columns)
        else:
            checks = make_check_set(self.recipe.limits, block.signals)
            columns["reason"] = checks.reasons(measures)[windows]
            columns["labels"] = np.stack([measures[target][windows] for target in TARGETS], axis=1)
        reason = columns["reason"]
        empty = np.isnan([level.low[windows] for level in analysis.levels.values()])
        reason[empty.all(axis=0)] = reason_code("no_signal")
        inside = position_in(np.array(self.recording.spans or [(0, index[-1] + 1)]), index) >= 0
        reason[~inside] = reason_code("outside_span")
        _store_beats(analysis, windows, self.shard)
        _store_signals(block, analysis, windows, self.shard)
        _store_sketch(block, analysis, self.shard)
        self.shard.add_windows(index, **columns)
        return index[inside], reason[inside], columns["pat_s"][inside]


def curate_record(
    ref: RecordRef, digest: str, recording: Recording, recipe: Recipe, shard: ShardWriter
) -> CuratedRecord:
    """Check every 5 s window of a recording, write it to `shard`, and count the drop reasons.

    Raise `RecordError` if the recipe excludes the whole record.
    """
    neonatal = recording.neonatal or (recipe.curation_version == 2 and recording.has_uap_or_uvp)
    if neonatal and not recipe.neonates:
        raise RecordError("it is a neonatal record; a recipe with `neonates: true` keeps those")
    least_s = _SHORTEST_WITH_A_READING_S if ref.readings else WINDOW_S
    if recording.duration_s is not None:
        _check_length(recording.duration_s, recipe, least_s)
    first, stop = recipe.span()
    duration_s = recording.duration_s or 0.0
    names: dict[str, dict[str, None]] = {role: {} for role in shard.channels}

    def pieces() -> Iterator[Piece]:
        nonlocal duration_s
        for piece in recording.pieces():
            duration_s = max(duration_s, piece_end_s(piece))
            if piece.start_s >= (stop + 3) * WINDOW_S and recording.duration_s is not None:
                return
            for role in shard.channels:
                name = piece.channels[role].name
                # Up to format 2, `cmH₂O` was taken for mmHg. Its new spelling is a new fingerprint.
                names[role][normalize("NFKC", name) if role == "abp" else name] = None
            yield piece

    def total() -> int:
        return max(int((duration_s + 1e-6) // WINDOW_S), duration_s >= least_s)

    readings = place_readings(ref, recording)
    curator = _Curator(recording, recipe, readings, ref.unchecked, shard)
    tally = np.zeros(len(REASONS), np.int64)
    kept, arrivals_s, samples_digest = xxhash.xxh3_64(), list[float](), ""
    near_readings = [np.empty((2, 0), np.int64)]
    for block in blocks(pieces(), shard.channels):
        low = max(block.core.start, first - block.first)
        high = min(block.core.stop, min(stop, total()) - block.first)
        if low >= high:
            continue
        if ref.readings and duration_s < _LONGEST_DIGESTED_S:
            samples_digest = xxhash.xxh3_64_hexdigest(block.signals["ppg"].tobytes())
        if duration_s < WINDOW_S - 1e-6:
            fill_window(block, duration_s)
        index, reason, pat_s = curator.store(block, slice(low, high))
        arrivals_s += pat_s[(reason == 0) & np.isfinite(pat_s)].tolist()
        tally += np.bincount(reason, minlength=len(REASONS))
        kept.update(index[reason == 0].astype("<i8").tobytes())
        if readings:
            near_readings.append(
                np.array([index, reason])[:, position_in(readings.spans, index) >= 0]
            )
    _check_length(duration_s, recipe, least_s)

    spans = np.minimum(recording.spans or [(0, total())], total())
    inside = int(np.diff(spans.clip(first, stop)).sum())
    windows = dict(zip(REASONS, tally.tolist(), strict=True))
    windows["no_signal"] += inside - int(tally.sum())
    windows["outside_span"] = int(np.diff(spans).sum()) - inside
    index, reason = np.hstack(near_readings)
    lost = readings.lost(index, reason, duration_s) if readings else {}
    return CuratedRecord(
        ref.record,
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
        {str(reading): why for reading, why in lost.items()},
        0 if recording.labels is None else len(recording.labels),
        samples_digest,
    )
