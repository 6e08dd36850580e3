"""One window of one record: its signals, its beats, and why it was kept or dropped."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import PurePosixPath

import numpy as np

from bpbench.arrays import TARGETS, WINDOW_S, WINDOW_SAMPLES, Indices, Samples
from bpbench.curation.blocks import BLOCK_WINDOWS, MARGIN_WINDOWS, Block, blocks
from bpbench.curation.checks import FIXED, REASONS, Test, make_check_set
from bpbench.curation.measures import analyse
from bpbench.curation.recipe import Recipe, stored_recipe
from bpbench.errors import UsageError, did_you_mean
from bpbench.sources.channels import roles_in_words
from bpbench.sources.recording import ROLES, Recording, Role
from bpbench.storage.datasets import Dataset

SHOWN_EACH_SIDE = 1


@dataclass(frozen=True)
class Finding:
    key: str
    """Its check's name for a program."""
    test: Test
    """As a user reads it: a limit that no recipe can change is not named like a recipe's key."""
    value: float
    passed: bool


@dataclass(frozen=True)
class ExplainedWindow:
    record: str
    start_s: int
    reason: str
    signals: dict[Role, Samples]
    """The window, with `SHOWN_EACH_SIDE` more on each side."""
    beats: dict[Role, Indices]
    measures: dict[str, float]
    findings: list[Finding]


def _as_shown(test: Test) -> Test:
    is_fixed = test.check.key in FIXED
    return replace(test, check=replace(test.check, key="every recipe")) if is_fixed else test


def _explain(
    record: str,
    index: int,
    block: Block,
    recipe: Recipe,
    reason: str | None,
    reading: Samples | None = None,
) -> ExplainedWindow:
    """`reading` is the window's SBP, DBP and MAP if they come from one; NaN if none is near."""
    analysis = analyse(block.signals, recipe, block.ceiling)
    checks, row = make_check_set(recipe.limits, block.signals), index - block.first
    if reading is not None:
        labels = dict(zip(TARGETS, reading, strict=True)) | {"pp": reading[0] - reading[1]}
        windows = len(analysis.measures["hr_bpm"])
        analysis.measures.update({name: np.full(windows, value) for name, value in labels.items()})
        inputs = block.signals.keys() - {"abp"}
        checks = make_check_set(recipe.limits, inputs, bool(np.isfinite(reading).all()))
    measures = {name: round(float(values[row]), 3) for name, values in analysis.measures.items()}
    passed = checks.passed(analysis.measures)[:, row].tolist()
    findings = [
        Finding(t.check.key, _as_shown(t), measures[t.measure], ok)
        for t, ok in zip(checks.tests, passed, strict=True)
    ]
    start, stop = (
        (row - SHOWN_EACH_SIDE) * WINDOW_SAMPLES,
        (row + 1 + SHOWN_EACH_SIDE) * WINDOW_SAMPLES,
    )
    pad = SHOWN_EACH_SIDE * WINDOW_SAMPLES
    signals = {
        role: np.pad(signal, pad, constant_values=np.nan)[start + pad : stop + pad]
        for role, signal in block.signals.items()
    }
    r_peaks, ppg_peaks, *of_abp = analysis.beats.values()
    positions = (r_peaks, ppg_peaks, np.concatenate(of_abp))
    beats = {
        r: at[(at >= start) & (at < stop)] - start for r, at in zip(ROLES, positions, strict=True)
    }
    reason = reason or list(REASONS)[checks.reasons(analysis.measures)[row]]
    return ExplainedWindow(record, index * WINDOW_S, reason, signals, beats, measures, findings)


def _window_at(record: str, at_s: float, duration_s: float | None) -> int:
    end_s = np.inf if duration_s is None else (duration_s + 1e-6) // WINDOW_S * WINDOW_S
    if not 0 <= at_s < min(end_s, 1e10):
        fix = f"Its windows run from 0 to {end_s:g} s." if duration_s else "Count from 0."
        raise UsageError(f"{record} has no window at {at_s:g} s.", fix)
    return int(at_s // WINDOW_S)


def find_record(dataset: Dataset, name: str) -> int:
    """Find a record by its full name, or by the last part of it if that is unique."""
    names = [record.record for record in dataset.records]
    matches = [i for i, full in enumerate(names) if full == name] or [
        i for i, full in enumerate(names) if PurePosixPath(full).name == name
    ]
    if len(matches) == 1:
        return matches[0]
    for skipped in dataset.skipped:
        if name in (skipped["record"], PurePosixPath(skipped["record"]).name):
            raise UsageError(f"{skipped['record']} was skipped: {skipped['reason']}")
    if matches:
        examples = ", ".join(names[i] for i in matches[:5])
        raise UsageError(
            f"'{name}' names {len(matches)} records.", f"Give the record's full name: {examples}."
        )
    raise UsageError(
        f"dataset {dataset.name} has no record '{name}'.{did_you_mean(name, names[:5000])}",
        "`bpbench inspect` with no record lists the records. You can also give the path of a file.",
    )


def explain_stored(dataset: Dataset, number: int, at_s: float) -> ExplainedWindow:
    """The reason is the stored one. The measures are made again from the stored samples."""
    record = dataset.records[number]
    index = _window_at(record.record, at_s, max(record.duration_s, WINDOW_S))
    shard = int(dataset.shard_of(np.array([number]))[0])
    local = number - dataset.shards[shard].first_record
    first = max(index - index % BLOCK_WINDOWS - MARGIN_WINDOWS, 0)
    stop = min(first + BLOCK_WINDOWS + 2 * MARGIN_WINDOWS, int(record.duration_s // WINDOW_S) + 2)
    recipe = stored_recipe(dataset.recipe, f"dataset {dataset.name}")
    with dataset.shard(shard).open() as opened:
        signals = opened.stretch(local, first * WINDOW_SAMPLES, (stop - first) * WINDOW_SAMPLES)
        first_row, stored = opened.record_rows(local)
        reason = "no_signal" if index in range(*recipe.span()) else "outside_span"
        reading = np.full(len(TARGETS), np.nan, np.float32) if dataset.readings else None
        for row in (first_row + np.flatnonzero(stored == index)).tolist():
            reading = opened.windows("labels")["labels"][row] if dataset.readings else None
            reason = opened.reasons[opened.reason_codes(row, row + 1)[0]]
    if any(low <= index < high for low, high in record.repeats):
        reason = "repeat"
    elif reason == "kept" and any(low <= index < high for low, high in record.capped):
        reason = "over_cap"
    stored_signals = {role: signals[ROLES.index(role)].copy() for role in dataset.signals}
    block = Block(first, slice(0, stop - first), stored_signals)
    return _explain(record.record, index, block, recipe, reason, reading)


def explain_recorded(
    record: str, recording: Recording, recipe: Recipe, at_s: float, roles: Sequence[Role] = ROLES
) -> ExplainedWindow:
    index = _window_at(record, at_s, recording.duration_s)
    outside = None if index in range(*recipe.span()) else "outside_span"
    for block in blocks(recording.pieces(), roles):
        if block.first + block.core.start > index:
            break
        if index < block.first + block.core.stop:
            return _explain(record, index, block, recipe, outside)
    raise UsageError(
        f"{record} has no {roles_in_words(roles)} at {at_s:g} s.", "Choose another --at."
    )
