"""Runs an ONNX graph on bpbench's inputs, in the layout and batch size that the graph wants."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Final

import numpy as np
import onnxruntime

from bpbench.arrays import TARGETS, Samples, with_map
from bpbench.errors import UsageError
from bpbench.models.portable.card import refused
from bpbench.models.portable.graphs import EMBEDDING, WAVEFORM, Graph
from bpbench.models.protocol import MEASUREMENTS, Calibration, Inputs
from bpbench.segmentation.labels import label_drawn
from bpbench.segmentation.spec import InputSpec

_BATCH_ROWS: Final = 32
_MOST_FIXED_ROWS: Final = 4096
_FATAL_ONLY: Final = 4
_TYPES: Final = {"tensor(float)": "f4", "tensor(double)": "f8", "tensor(float16)": "f2"}
_SEGMENTS: Final = ("x", "calibration_x")

Layout = tuple[bool, tuple[int, ...]]
"""Whether an input's signals come before its samples, and the shape of one row."""


def _named(inputs: Inputs) -> dict[str, Samples]:
    named = {name: getattr(inputs, name).reshape(len(inputs.x), -1) for name in MEASUREMENTS}
    if then := inputs.calibration:
        named |= {"calibration_bp": then.bp, "calibration_x": then.inputs.x}
        named["since_s"] = then.since_s[:, None]
    return named | {"x": inputs.x}


def _probe(spec: InputSpec, paired: int) -> Inputs:
    """Return two rows of the right shapes, with which to try a graph."""

    def ones(*shape: int) -> Samples:
        return np.ones((2, *shape), np.float32)

    def inputs(segments: int, calibration: Calibration | None = None) -> Inputs:
        x = ones(segments * spec.length, len(spec.signals))
        return Inputs(x, ones(2), ones(), ones(), calibration)

    return inputs(1, Calibration(ones(3), ones(), inputs(paired)) if paired else None)


def _layout(declared: Sequence[Any], row: tuple[int, ...], signals_first: bool) -> Layout | None:
    """Fit a row to an input's declared shape, in which a name or None stands for any size."""
    options = [(False, row)]
    if len(row) == 2:
        options.insert(0 if signals_first else 1, (True, row[::-1]))
    # Axes of size 1 may be added or left out, as for a 2-D convolution or a single signal.
    for swapped, shape in list(options):
        options.append((swapped, tuple(size for size in shape if size > 1)))
        options += [(swapped, (*shape[:at], 1, *shape[at:])) for at in range(len(shape) + 1)]
    for swapped, shape in options:
        pairs = zip(declared[1:], shape, strict=False)
        fits = all(wanted == size or not isinstance(wanted, int) for wanted, size in pairs)
        if not declared or (fits and len(shape) == len(declared) - 1):
            return swapped, shape
    return None


class Runner:
    """A graph that has been found to accept the segments of `spec`."""

    def __init__(
        self, graph: Graph, path: Path, spec: InputSpec, paired: int, threads: int = 1
    ) -> None:
        self._path, self._spec, self._probe = path, spec, _probe(spec, paired)
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = threads, _FATAL_ONLY
        try:
            # A fallback would only try again, and print about it on standard output.
            self._session = onnxruntime.InferenceSession(
                graph.SerializeToString(), options, ["CPUExecutionProvider"], enable_fallback=0
            )
            self.outputs: list[str] = [output.name for output in self._session.get_outputs()]
            self._inputs = self._match_inputs()
        except UsageError:
            raise
        except Exception as error:
            version = onnxruntime.__version__
            raise refused(
                path, f"it is damaged, or too new for onnxruntime {version}: {error}"
            ) from None
        sizes = [each.shape[0] for each in self._inputs.values() if each.shape]
        self._fixed_rows = next((size for size in sizes if isinstance(size, int)), None)
        if self._fixed_rows is not None and not 0 < self._fixed_rows <= _MOST_FIXED_ROWS:
            raise refused(path, f"its batch size is fixed at {self._fixed_rows:,}")
        # Where the declared shape allows either order, only running the graph can tell.
        pytorch = graph.producer_name == "pytorch"
        try:
            self._try_layout(signals_first=pytorch)
        except UsageError:
            self._try_layout(signals_first=not pytorch)

    @property
    def input_names(self) -> list[str]:
        return list(self._inputs)

    def _match_inputs(self) -> dict[str, Any]:
        """A graph's only input is the segment, whatever its name."""
        inputs, known = self._session.get_inputs(), _named(self._probe)
        unknown = [each.name for each in inputs if each.name not in known]
        if unknown and len(inputs) > 1:
            raise UsageError(
                f"{self._path} has an input named '{unknown[0]}'.",
                f"If a model has several inputs, name each one of: {', '.join(sorted(known))}. "
                "The inputs of a calibration need `calibration: true` in the entry.",
            )
        for each in inputs:
            if each.type not in _TYPES:
                raise refused(self._path, f"its input '{each.name}' is a {each.type}, not floats")
        return {"x" if unknown else each.name: each for each in inputs}

    def _try_layout(self, signals_first: bool) -> None:
        self._layouts: dict[str, Layout] = {}
        for name, declared in self._inputs.items():
            row = _named(self._probe)[name].shape[1:]
            if not (layout := _layout(declared.shape, row, signals_first)):
                raise UsageError(
                    f"{self._path} takes '{declared.name}' of shape {tuple(declared.shape)}, "
                    f"and the entry's `input` gives rows of shape {row}.",
                    "Set `signals`, `seconds` and `points` to those that it was trained with.",
                )
            self._layouts[name] = layout
        self.widths = [each.shape[1] for each in self._run(self._probe, self.outputs)]

    def _run(self, inputs: Inputs, outputs: list[str]) -> list[Samples]:
        """Return each of the outputs as (n, values)."""
        named, step = _named(inputs), self._fixed_rows or _BATCH_ROWS
        batches = []
        for start in range(0, len(inputs.x), step):
            count = min(step, len(inputs.x) - start)
            rows = start + np.arange(self._fixed_rows or count) % count
            feed = {}
            for name, declared in self._inputs.items():
                swapped, shape = self._layouts[name]
                values = named[name][rows].swapaxes(1, 2) if swapped else named[name][rows]
                values = values.reshape(len(rows), *shape)
                feed[declared.name] = np.ascontiguousarray(values, _TYPES[declared.type])
            try:
                results = [
                    np.asarray(each, np.float32) for each in self._session.run(outputs, feed)
                ]
                batches.append([each.reshape(len(rows), -1)[:count] for each in results])
            except Exception as error:
                raise UsageError(
                    f"{self._path} failed on segments of shape {inputs.x.shape[1:]}: "
                    + " ".join(str(error).split())[:300],
                    "Check the entry's `input`, and that each output has one row for each segment.",
                ) from None
        results = [np.concatenate(pieces) for pieces in zip(*batches, strict=True)]
        # A ReLU can turn NaN into a number, which would pass for an answer.
        for name in self._inputs.keys() & _SEGMENTS:
            for result in results:
                result[~np.isfinite(named[name]).all(axis=(1, 2))] = np.nan
        return results

    @property
    def embedding_output(self) -> str:
        return EMBEDDING if EMBEDDING in self.outputs else self.outputs[0]

    def embedding(self, inputs: Inputs) -> Samples:
        return self._run(inputs, [self.embedding_output])[0]

    def pressure_outputs(self) -> list[str]:
        """Return the outputs that hold the pressures, in the order SBP, DBP and MAP."""
        if self.outputs[0] == WAVEFORM or self.widths[0] in (2, 3):
            return self.outputs[:1]
        if self.widths in ([1, 1], [1, 1, 1]):
            by_name = {name.lower(): name for name in self.outputs}
            targets = TARGETS[: len(self.outputs)]
            return [by_name[t] for t in targets] if by_name.keys() == {*targets} else self.outputs
        raise UsageError(
            f"the first output of {self._path} has {self.widths[0]:,} values for each segment, "
            "where SBP, DBP and optionally MAP are needed.",
            "If the file is an encoder, add `head: ridge` to its entry.",
        )

    def predict(self, inputs: Inputs) -> Samples:
        if not len(inputs.x):
            return np.empty((0, 3), np.float32)
        outputs = self.pressure_outputs()
        values = np.hstack(self._run(inputs, outputs))
        predicted = label_drawn(values, self._spec) if outputs == [WAVEFORM] else with_map(values)
        predicted[~np.isfinite(predicted).all(axis=1)] = np.nan
        return predicted
