"""Cuff readings, and how they calibrate the estimates that follow them.

As on a board, a reading stands for the minute of usable signal that begins with it. Within that
minute only the part so far is used, so that no estimate looks ahead.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Final

import numpy as np

from bpbench.arrays import WINDOW_S, Samples, is_possible, with_map
from bpbench.console import log
from bpbench.errors import UsageError, did_you_mean, first_few
from bpbench.models.protocol import Calibration, Inputs, join_inputs
from bpbench.spelling import setting
from bpbench.splitting.calibration_age import DAY_S

_ESTIMATES_IN_A_MINUTE: Final = 30
_READING: Final = re.compile(r"{0}/{0}(?:@{0}s?)?".format(r"\s*(\d+(?:[.,]\d+)?)\s*"))


@dataclass(frozen=True, order=True)
class CuffReading:
    time_s: float
    sbp: float
    dbp: float

    @property
    def pressures(self) -> Samples:
        return with_map(np.array([[self.sbp, self.dbp]], np.float32))


def parse_reading(text: str) -> CuffReading:
    fix = (
        "Write SBP/DBP in mmHg, such as 120/80. For a reading taken 300 s after the start, write "
        "120/80@300."
    )
    if not (match := _READING.fullmatch(text)):
        raise UsageError(f"{setting('calibrate')} '{text}' is not a cuff reading.", fix)
    sbp, dbp, time_s = (float(number.replace(",", ".")) for number in match.groups("0"))
    if not is_possible(sbp, dbp):
        raise UsageError(f"{setting('calibrate')} '{text}' is not a possible pressure.", fix)
    return CuffReading(time_s, sbp, dbp)


def readings_by_record(
    readings: Sequence[tuple[str, CuffReading]], records: Sequence[str]
) -> dict[str, list[CuffReading]]:
    """Group readings by the record that each names. The name may be empty if there is only one."""
    grouped = defaultdict[str, list[CuffReading]](list)
    for name, reading in readings:
        pressures = f"{reading.sbp:g}/{reading.dbp:g}"
        if not name and len(records) > 1:
            raise UsageError(
                f"--calibrate {pressures} does not say which of the {len(records):,} records it "
                "belongs to.",
                f"Put the record's name before each reading, as in {records[0]}={pressures}.",
            )
        if name and name not in records:
            raise UsageError(
                f"--calibrate names '{name}', which is not one of the records."
                + did_you_mean(name, records),
                f"Their names are {first_few(records)}.",
            )
        grouped[name or records[0]].append(reading)
    return dict(grouped)


class Cuff:
    """Is asked in order of time. A model that takes `segments` of a calibration gets no offset."""

    def __init__(
        self, readings: Sequence[CuffReading] = (), segments: int = 0, prefix: str = ""
    ) -> None:
        """`prefix` names the record in a warning."""
        self._readings, self._segments, self._prefix = sorted(set(readings)), segments, prefix
        if len({reading.time_s for reading in self._readings}) < len(self._readings):
            raise UsageError("two readings have the same time.", "Give each its own @SECONDS.")
        if segments and not readings:
            raise UsageError(
                "this model needs a cuff reading, and none was given.",
                f"Give one with {setting('calibrate', 'SBP/DBP')}.",
            )
        self._inputs = defaultdict[CuffReading, list[tuple[float, Inputs]]](list)
        self._answers = defaultdict[CuffReading, list[Samples]](list)
        self._warned_of: CuffReading | None = None

    def _latest(self, time_s: float) -> CuffReading | None:
        return max((each for each in self._readings if each.time_s <= time_s), default=None)

    def _warn_if_old(self, reading: CuffReading, time_s: float) -> None:
        if time_s - reading.time_s > DAY_S and reading != self._warned_of:
            self._warned_of = reading
            log(
                f"warning: {self._prefix}from {time_s:.0f} s on, the cuff reading at "
                f"{reading.time_s:.0f} s is more than a day old. Give a later one with "
                "--calibrate SBP/DBP@SECONDS."
            )

    def _summary(self, recorded: Sequence[Inputs]) -> Inputs:
        """Return one row: evenly spread segments end to end, and the mean measurements."""
        joined = join_inputs(recorded)
        chosen = (np.arange(self._segments) + 0.5) * len(joined.x) // self._segments
        x = np.concatenate(joined.x[chosen.astype(int)])
        rr_s, hr_bpm, pat_s = (
            np.ma.masked_invalid(each).mean(axis=0, keepdims=True).filled(np.nan).astype(np.float32)
            for each in (joined.rr_s, joined.hr_bpm, joined.pat_s)
        )
        return Inputs(x[None], rr_s, hr_bpm, pat_s)

    def paired(self, time_s: float, inputs: Inputs) -> Inputs | str:
        """Return the model's inputs, with any calibration that it takes, or why there are none."""
        if not (reading := self._latest(time_s)):
            return "before_calibration" if self._readings else inputs
        self._warn_if_old(reading, time_s)
        if not self._segments:
            return inputs
        if len(recorded := self._inputs[reading]) < _ESTIMATES_IN_A_MINUTE:
            recorded.append((time_s, inputs))
            self._at_calibration = self._summary([each for _, each in recorded])
        rows, since_s = np.zeros(len(inputs.x), int), max(time_s - WINDOW_S - recorded[-1][0], 0)
        at_calibration = self._at_calibration.take(rows)
        known = Calibration(
            reading.pressures[rows], np.full(len(rows), since_s, np.float32), at_calibration
        )
        return replace(inputs, calibration=known)

    def offset(self, time_s: float, answer: Samples) -> Samples:
        """Return the latest reading plus the change in the model's answer since that reading."""
        if self._segments or not (reading := self._latest(time_s)):
            return answer
        if len(answers := self._answers[reading]) < _ESTIMATES_IN_A_MINUTE:
            answers.append(answer)
        return np.asarray(reading.pressures[0] + answer - np.mean(answers, axis=0))
