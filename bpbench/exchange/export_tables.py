"""Windows, segments and predictions as tables for other tools, a piece at a time."""

from collections.abc import Iterator, Sequence
from typing import Final

import numpy as np

from bpbench.arrays import TARGETS, Indices, Samples
from bpbench.curation.drop_report import record_outcomes
from bpbench.errors import UsageError
from bpbench.evaluation.example_sources import Columns, open_source
from bpbench.evaluation.examples import part_examples
from bpbench.models.protocol import DEMOGRAPHICS, Inputs
from bpbench.segmentation.spec import InputSpec
from bpbench.splitting.assignment import PART_NAMES, Part
from bpbench.splitting.protocols import CALIBRATED_PROTOCOLS
from bpbench.splitting.splits import Split
from bpbench.storage.datasets import Dataset
from bpbench.storage.runs import RunInfo, read_predictions
from bpbench.storage.windows import Windows, key_record, key_start_s, window_id

SEGMENT_PARTS: Final = (Part.TRAIN, Part.VALIDATION, Part.CALIBRATION, Part.TEST)
_CALIBRATION_PREFIX: Final = "calibration_"
_PIECE_ROWS: Final = 1 << 15
_PIECE_SEGMENTS: Final = 512


def _names(dataset: Dataset, key: Indices) -> Columns:
    records = [dataset.records[index] for index in key_record(key).tolist()]
    names, starts = [record.record for record in records], key_start_s(key)
    return {
        "window_id": np.array(list(map(window_id, names, starts.tolist())), str),
        "subject": np.array([record.subject for record in records], str),
        "record": np.array(names, str),
        "start_s": starts,
    }


def _ids(dataset: Dataset, key: Indices) -> Columns:
    names = _names(dataset, key)
    return {name: names[name] for name in ("window_id", "subject")}


def _pressures(values: Samples, suffix: str = "") -> Columns:
    return {target + suffix: column for target, column in zip(TARGETS, values.T, strict=True)}


def _pieces(rows: int) -> Iterator[slice]:
    """At least one, so that an empty table still has its columns."""
    return (slice(first, first + _PIECE_ROWS) for first in range(0, max(rows, 1), _PIECE_ROWS))


def _window_columns(dataset: Dataset, windows: Windows) -> Columns:
    """Where readings are scored, `reading` is the id of the first window that shares the label."""
    columns = _names(dataset, windows.key) | _pressures(windows.labels) | {"hr": windows.hr_bpm}
    if dataset.readings:
        readings = dataset.scored_readings
        columns["reading"] = _names(dataset, readings.key[readings.row_of(windows.key)])[
            "window_id"
        ]
    return columns


def window_table(dataset: Dataset) -> Iterator[Columns]:
    for windows in dataset.iter_windows():
        for rows in _pieces(len(windows)):
            yield _window_columns(dataset, windows.take(rows))


def record_table(dataset: Dataset) -> Iterator[Columns]:
    """One row for each record that curation found, with its dropped windows for each reason."""
    outcomes = record_outcomes(dataset)

    def column(name: str, dtype: type) -> np.ndarray:
        return np.array([getattr(each, name) or dtype() for each in outcomes], dtype)

    reasons = sorted({reason for each in outcomes for reason in each.dropped})
    yield {
        **{name: column(name, str) for name in ("record", "subject", "outcome", "reason")},
        "windows_kept": column("windows_kept", int),
        "windows_dropped": np.array([sum(each.dropped.values()) for each in outcomes]),
        **{
            f"dropped_{r}": np.array([each.dropped.get(r, 0) for each in outcomes]) for r in reasons
        },
        "message": column("message", str),
    }


def split_window_table(split: Split, fold: int) -> Iterator[Columns]:
    """Where a subject has several calibrations, `calibration` says which one a window follows."""
    testing, several = split.testing(fold), False
    if split.settings.calibration:
        subjects = testing.timeline.subject_of(testing.calibrations.key)
        several = len(np.unique(subjects)) < len(subjects)
    for side in split.assignments(fold):
        for windows, parts in side.shards():
            if (read := parts == Part.CALIBRATION).any():
                windows.labels[read] += side.cuff_error(windows.key[read])
            calibration = np.full(len(parts), -1)
            if (
                several
                and (tested := np.isin(parts, [Part.TEST, Part.CALIBRATION, Part.GAP])).any()
            ):
                calibration[tested] = side.calibration_of(windows.key[tested])
            for rows in _pieces(len(windows)):
                columns = _window_columns(side.dataset, windows.take(rows))
                columns["part"] = np.array(PART_NAMES)[parts[rows]]
                yield columns | ({"calibration": calibration[rows]} if several else {})


def _inputs(inputs: Inputs) -> Columns:
    columns = {"hr": inputs.hr_bpm, "pat_s": inputs.pat_s, "rr_s": inputs.rr_s, "x": inputs.x}
    if calibration := inputs.calibration:
        known = {"y": calibration.bp, **_inputs(calibration.inputs)}
        columns |= {_CALIBRATION_PREFIX + name: values for name, values in known.items()}
        columns["since_calibration_s"] = calibration.since_s
    return columns


def segment_table(
    split: Split,
    fold: int,
    spec: InputSpec,
    test_labels: bool,
    parts: Sequence[Part] = SEGMENT_PARTS,
    paired: int = 0,
) -> Iterator[Columns]:
    """Exactly the examples that a model of the registry with this input gets, part by part."""
    if paired and split.settings.protocol not in CALIBRATED_PROTOCOLS:
        raise UsageError(
            f"the {split.settings.protocol} protocol has no calibration to pair a segment with.",
            f"Use the protocol {' or '.join(CALIBRATED_PROTOCOLS)}.",
        )
    for part in parts:
        tested = part in (Part.CALIBRATION, Part.TEST)
        side = split.testing(fold) if tested else split.training(fold)
        (examples,) = part_examples(open_source(side.dataset, spec), side, [part], paired=paired)
        for key, batch in examples.keyed(_PIECE_SEGMENTS):
            labels = {"y": batch.y} | ({} if batch.abp is None else {"abp": batch.abp})
            if part == Part.TEST and not test_labels:
                labels = {name: np.full_like(values, np.nan) for name, values in labels.items()}
            yield {
                **_ids(side.dataset, key),
                "part": np.full(len(key), PART_NAMES[part]),
                **labels,
                **_inputs(batch.inputs),
                **{name: getattr(batch.inputs, name) for name in DEMOGRAPHICS},
            }


def flat_segments(piece: Columns, spec: InputSpec, dataset: Dataset) -> Columns:
    """Flatten a piece of `segment_table` into CSV columns, with the waveforms last."""
    flat = {name: piece[name] for name in ("window_id", "subject", "part")}
    for prefix in ("", _CALIBRATION_PREFIX) if "since_calibration_s" in piece else ("",):
        columns: Columns = {
            **_pressures(piece[f"{prefix}y"]),
            **{name: piece[prefix + name] for name in ("hr", "pat_s")},
            "rr1_s": piece[f"{prefix}rr_s"][:, 0],
            "rr2_s": piece[f"{prefix}rr_s"][:, 1],
            **{signal: piece[f"{prefix}x"][:, :, at] for at, signal in enumerate(spec.signals)},
        }
        flat |= {prefix + name: values for name, values in columns.items()}
    flat |= {
        name: piece[name]
        for name in (*dataset.demographics, "since_calibration_s", "abp")
        if name in piece
    }
    return dict(sorted(flat.items(), key=lambda item: item[1].ndim))


def prediction_table(tested: Dataset, runs: Sequence[RunInfo]) -> Iterator[Columns]:
    for run in runs:
        stored = read_predictions(tested.workspace, run.fingerprint)
        for rows in _pieces(len(stored.key)):
            yield (
                _ids(tested, stored.key[rows])
                | _pressures(stored.reference[rows])
                | _pressures(stored.predicted[rows], "_pred")
            )
