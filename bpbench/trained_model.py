"""The Python API for a trained model: `bpbench.load_model`."""

import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import ArrayLike

from bpbench.arrays import Samples
from bpbench.errors import UsageError
from bpbench.evaluation.inference import BATCH_SEGMENTS
from bpbench.models.protocol import DEMOGRAPHICS, Calibration, Inputs
from bpbench.prediction.cuff import Cuff, parse_reading
from bpbench.prediction.estimates import estimates, needs_ecg
from bpbench.prediction.trained import Trained, Watched, open_trained
from bpbench.segmentation.spec import InputSpec
from bpbench.sources.limits import given_rate
from bpbench.sources.recording import Channel, Piece, Role
from bpbench.spelling import keyword_spelling

if TYPE_CHECKING:
    from bpbench.api import Arrays

PathLike = str | os.PathLike[str]


def _numbers(name: str, values: Any) -> Samples:
    try:
        return np.ascontiguousarray(values, np.float32)
    except (TypeError, ValueError) as error:
        raise UsageError(f"`{name}` is not an array of numbers: {error}.") from None


def _segments(values: Any, spec: InputSpec | None, repeats: int = 1) -> Samples:
    x = _numbers("segments", values)
    if spec is None:
        return np.empty((len(x), 0, 0), np.float32)
    row = (repeats * spec.length, len(spec.signals))
    shaped = x[:, :, None] if x.ndim == 2 else x
    if shaped.shape[1:] != row:
        raise UsageError(
            f"the segments have the shape {x.shape}, and the model takes (n, {row[0]}, {row[1]}), "
            f"with the signals {', '.join(spec.signals)}.",
            "Prepare them as the model's `input` says. For a raw recording, give `ppg=` and `fs=`.",
        )
    return shaped


def _inputs(arrays: Any, x: Samples, prefix: str = "", then: Calibration | None = None) -> Inputs:
    """A bare array has no measurements, so they are missing."""

    def column(name: str, *shape: int) -> Samples:
        values = getattr(arrays, prefix + name, ())
        return _numbers(name, values if len(values) else np.full((len(x), *shape), np.nan))

    demographics = {name: column(name) for name in DEMOGRAPHICS}
    return Inputs(x, column("rr_s", 2), column("hr"), column("pat_s"), then, **demographics)


def _is_scaled(x: Samples, spec: InputSpec) -> bool:
    """Tell whether most segments look scaled as `spec` says. Padding lowers a segment's SD."""
    if spec.scale == "minmax":
        return bool(np.mean(np.abs([x.min(axis=1) + 1, x.max(axis=1) - 1]) < 0.05) > 0.75)
    is_standard = (np.abs(x.mean(axis=1)) < 0.1) & (np.abs(x.std(axis=1) - 0.75) < 0.35)
    return spec.scale == "none" or bool(is_standard.mean() > 0.5)


class TrainedModel:
    """A model that estimates blood pressure, for research only. `load_model` gives one."""

    def __init__(self, trained: Trained) -> None:
        self._trained = trained

    def __repr__(self) -> str:
        simulated = ", trained on simulated data" if self.simulated else ""
        return f"<bpbench.TrainedModel {self.name}{simulated}>"

    @property
    def name(self) -> str:
        """The name of its registry entry."""
        return self._trained.entry.name

    @property
    def input(self) -> InputSpec | None:
        """How its segments are cut, filtered and scaled. A baseline takes none."""
        return self._trained.entry.input

    @property
    def simulated(self) -> bool:
        """Whether it learned from simulated data."""
        return self._trained.simulated

    @overload
    def predict(self, segments: "Arrays | ArrayLike") -> Samples: ...

    @overload
    def predict(
        self,
        *,
        ppg: ArrayLike,
        ecg: ArrayLike | None = None,
        fs: float,
        calibrate: str | Iterable[str] = (),
    ) -> list[dict[str, Any]]: ...

    @keyword_spelling()
    def predict(
        self,
        segments: "Arrays | ArrayLike | None" = None,
        *,
        ppg: ArrayLike | None = None,
        ecg: ArrayLike | None = None,
        fs: float | None = None,
        calibrate: str | Iterable[str] = (),
    ) -> Samples | list[dict[str, Any]]:
        """Estimate pressures in mmHg, from prepared segments or from a raw recording.

        `segments` is what `Split.arrays` returns, an NPZ file of `export --what segments` as
        `numpy.load` opens it, or an array like their `x`. They must already be cut, filtered and
        scaled as `input` says. The result is (n, 3): SBP, DBP and MAP, or NaN for no answer.

        `ppg` and `ecg` are raw signals in any unit, sampled together at `fs` Hz. They are checked
        and prepared as by `bpbench predict`. The result is a row every 2 s, with the `time_s`,
        `sbp`, `dbp`, `map` and `quality` of its `--json`. `calibrate` takes cuff readings, such as
        "120/80", or "120/80@300" for one at 300 s.

        >>> model.predict(split.arrays("test"))
        >>> model.predict(ppg=samples, fs=100, calibrate="120/80")
        """
        readings = [calibrate] if isinstance(calibrate, str) else list(calibrate)
        is_raw = any(each is not None for each in (ppg, ecg, fs)) or bool(readings)
        if is_raw == (segments is not None):
            raise UsageError(
                "`predict` takes either prepared segments or a raw recording.",
                "Call it as predict(arrays), or as predict(ppg=..., ecg=..., fs=125).",
            )
        watched = Watched(self._trained.model)
        result = (
            self._from_signals(watched, {"ppg": ppg, "ecg": ecg}, fs, readings)
            if is_raw
            else self._from_segments(watched, segments)
        )
        if problem := watched.problem():
            warnings.warn(f"{self.name}: {problem}", stacklevel=3)
        return result

    def _from_segments(self, model: Watched, arrays: Any) -> Samples:
        spec, paired, then = self.input, self._trained.entry.paired, None
        arrays = SimpleNamespace(**arrays) if isinstance(arrays, Mapping) else arrays
        x = _segments(getattr(arrays, "x", arrays), spec)
        if paired and not hasattr(arrays, "calibration_y"):
            raise UsageError(
                f"'{self.name}' takes a calibration with each segment, and these have none.",
                "Use `Split.arrays(part, paired=True)`, or a raw recording with `calibrate=`.",
            )
        if paired:
            earlier = _inputs(arrays, _segments(arrays.calibration_x, spec, paired), "calibration_")
            then = Calibration(arrays.calibration_y, arrays.since_calibration_s, earlier)
        if spec and len(x) and not _is_scaled(x[:BATCH_SEGMENTS], spec):
            message = (
                f"{self.name} takes segments scaled by {spec.scale}, and these segments are not "
                "scaled that way."
            )
            warnings.warn(message, stacklevel=4)
        inputs, starts = _inputs(arrays, x, then=then), range(0, len(x), BATCH_SEGMENTS)
        batches = [model.predict(inputs.take(slice(at, at + BATCH_SEGMENTS))) for at in starts]
        return np.concatenate([np.empty((0, 3)), *batches]).astype(np.float32)

    def _from_signals(
        self, model: Watched, given: dict[Role, Any], fs: float | None, readings: list[str]
    ) -> list[dict[str, Any]]:
        if (fs_hz := given_rate(fs)) is None:
            raise UsageError("a raw recording needs its sampling rate.", "Give it as fs=125.")
        for role, values in given.items():
            if values is None and (role == "ppg" or needs_ecg(self.input)):
                raise UsageError(f"'{self.name}' needs the {role.upper()}.", f"Give it as {role}=.")
        signals = {role: _numbers(role, each) for role, each in given.items() if each is not None}
        shapes = {each.shape for each in signals.values()}
        if len(shapes) > 1 or signals["ppg"].ndim != 1:
            raise UsageError(
                f"the signals have the shape {' and '.join(map(str, sorted(shapes)))}.",
                "Give one recording at a time, as one-dimensional signals of the same length.",
            )
        channels = {
            role: Channel(role, fs_hz, np.where(np.isfinite(each), each, np.float32(np.nan)))
            for role, each in signals.items()
        }
        cuff = Cuff([parse_reading(str(each)) for each in readings], self._trained.entry.paired)
        pieces = [Piece(0, channels)] if len(signals["ppg"]) else []
        if not (rows := list(estimates(pieces, self.input, model, self._trained.recipe, cuff))):
            raise UsageError(
                f"the recording lasts {len(signals['ppg']) / fs_hz:.3g} s, which is too short.",
                "An estimate needs 6 s of signal.",
            )
        return [vars(row) for row in rows]


@keyword_spelling()
def load_model(path: PathLike, *, registry: PathLike | None = None) -> TrainedModel:
    """Load a model that `bpbench export --what model` wrote, or the folder of a run.

    It needs no workspace, and an ONNX file needs no TensorFlow. No code in the file is run. So a
    ZIP of a model that has Python code of its own needs the `registry` file that defines it, as
    does an ONNX file from another tool.

    >>> model = bpbench.load_model("ppg-cnn.onnx")
    >>> model.predict(ppg=samples, fs=100)[0]
    {'time_s': 6, 'sbp': 118.2, 'dbp': 63.0, 'map': 81.4, 'quality': 'good'}
    """
    registry_files = [Path(registry)] if registry else []
    return TrainedModel(open_trained(Path(path).expanduser(), registry_files))
