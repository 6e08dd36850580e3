"""Runs a model on a record, and compares its estimates with any arterial line there."""

import sys
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from bpbench.arrays import Samples
from bpbench.console import log
from bpbench.errors import RecordError, as_record_error, counted
from bpbench.prediction.cuff import Cuff, CuffReading
from bpbench.prediction.estimates import (
    GOOD,
    ROLES,
    Estimate,
    arterial_pressures,
    estimates,
    needs_ecg,
)
from bpbench.prediction.records import PIPE
from bpbench.prediction.trained import Trained, Watched
from bpbench.sources.opening import open_record
from bpbench.sources.recording import Piece, ReadOptions, Recording, RecordRef, Role
from bpbench.sources.stream import read_stream


def open_signals(ref: RecordRef, options: ReadOptions, with_ecg: bool, *more: Role) -> Recording:
    """An ECG that is not needed is still read if it is there, since it helps to judge the PPG."""
    if ref == PIPE:
        return read_stream(sys.stdin.buffer, options, with_ecg)
    with as_record_error():
        try:
            recording = open_record(ref, options, (*ROLES, *more))
        except RecordError:
            if with_ecg or "ecg" in options.signals:
                raise
            recording = open_record(ref, options, ("ppg", *more))

    def pieces() -> Iterator[Piece]:
        with as_record_error():
            yield from recording.pieces()

    return replace(recording, pieces=pieces)


def error_in_words(estimates: Sequence[Estimate], line: dict[int, Samples]) -> str:
    both = [each for each in estimates if each.quality == GOOD and each.time_s in line]
    if not both:
        return ""
    errors = np.array([[e.sbp, e.dbp] for e in both], float) - [line[e.time_s][:2] for e in both]
    (sbp, dbp), (sbp_md, dbp_md) = np.abs(errors).mean(axis=0), errors.mean(axis=0)
    return (
        f"Against the arterial line, over {counted(len(both), 'estimate')}: MAE {sbp:.1f} / "
        f"{dbp:.1f} mmHg (SBP / DBP), mean error {sbp_md:+.1f} / {dbp_md:+.1f}."
    )


class Estimator:
    """Runs one loaded model on one record after another, and logs what there is to say of each."""

    def __init__(
        self,
        trained: Trained,
        options: ReadOptions,
        readings: Mapping[str, Sequence[CuffReading]],
        names_records: bool,
    ) -> None:
        """`readings` are by record. With `names_records`, each message starts with its record."""
        self.trained, self.model, self.readings = trained, Watched(trained.model), readings
        self._options, self._names_records = options, names_records
        self._needs_ecg = needs_ecg(trained.entry.input)
        # A wrong set of readings is refused before any record is read.
        for each in readings.values() or [()]:
            Cuff(each, trained.entry.paired)

    def _prefix(self, ref: RecordRef) -> str:
        return f"{ref.record}: " if self._names_records else ""

    def open(self, ref: RecordRef) -> tuple[Recording, Iterator[Estimate]]:
        """Open a record, and return it with its estimates, which are made as it is read."""
        if self.readings and ref.record not in self.readings:
            # Its rows could not be told from the calibrated ones.
            raise RecordError(
                "it has no cuff reading.", f"Give one with --calibrate {ref.record}=SBP/DBP."
            )
        entry, recipe = self.trained.entry, self.trained.recipe
        cuff = Cuff(self.readings.get(ref.record, ()), entry.paired, self._prefix(ref))
        recording = open_signals(ref, self._options, self._needs_ecg)
        return recording, estimates(recording.pieces(), entry.input, self.model, recipe, cuff)

    def log_losses(self, ref: RecordRef, recording: Recording) -> None:
        for loss in recording.losses:
            log(f"warning: {self._prefix(ref)}{loss}")

    def log_comparison(
        self, ref: RecordRef, rows: Sequence[Estimate], whole_line: bool = False
    ) -> dict[int, Samples]:
        """Log any unused reading, and the error against any arterial line. Return that line."""
        prefix = self._prefix(ref)
        for reading in self.readings.get(ref.record, ()):
            if reading.time_s > rows[-1].time_s:
                log(
                    f"warning: {prefix}the reading at {reading.time_s:g} s is after the last "
                    "estimate, and is unused."
                )
        line = self._arterial_line(ref, {r.time_s for r in rows if whole_line or r.quality == GOOD})
        if error := error_in_words(rows, line):
            log(prefix + error)
        return line

    def _arterial_line(self, ref: RecordRef, times_s: Container[int]) -> dict[int, Samples]:
        """Read apart from the estimates, so that it can neither reach them nor stop them."""
        if ref == PIPE:
            return {}
        try:
            pieces = open_signals(ref, self._options, self._needs_ecg, "abp").pieces()
            return arterial_pressures(pieces, self.trained.recipe, times_s)
        except RecordError:
            return {}
