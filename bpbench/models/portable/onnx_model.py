"""An ONNX file as a `Model`: used as it is, or as a frozen encoder under a trained head."""

import math
from pathlib import Path
from typing import Final

from bpbench.arrays import Samples
from bpbench.models.entry import Entry
from bpbench.models.portable.card import Card, card_of, refused
from bpbench.models.portable.graphs import read_graph, with_card
from bpbench.models.portable.ridge_head import add_head, fit_head
from bpbench.models.portable.runtime import Runner
from bpbench.models.protocol import Examples, FitReport, FitSettings, Inputs

STORED_AS: Final = "model.onnx"


class OnnxModel:
    """It saves a copy of its graph, so a stored run does not depend on the entry's file."""

    def __init__(self, entry: Entry, threads: int = 1) -> None:
        self._entry, self._threads = entry, threads

    def read(self, path: Path) -> None:
        self._graph, card = read_graph(path)
        self._networks = card.networks if card else None
        self._start(path)

    def _start(self, path: Path) -> None:
        entry = self._entry
        if entry.input is None:
            raise refused(path, "nothing specifies its input")
        self._runner = Runner(self._graph, path, entry.input, entry.paired, self._threads)

    @property
    def input_names(self) -> list[str]:
        return self._runner.input_names

    def parameters(self) -> int:
        tensors = self._graph.graph.initializer
        return sum(math.prod(each.dims) for each in tensors if each.data_type != each.INT64)

    def fit(self, train: Examples, validation: Examples, settings: FitSettings) -> FitReport:
        assert self._entry.weights
        self.read(path := Path(self._entry.weights))
        if not self._entry.head:
            self._runner.pressure_outputs()
            return FitReport(0.0, 0)
        head, report = fit_head(self._runner, train, validation, settings)
        add_head(self._graph, self._runner.embedding_output, head)
        # The Keras weights in the graph no longer give its pressures.
        self._networks = None
        self._start(path)
        return report

    def predict(self, inputs: Inputs) -> Samples:
        return self._runner.predict(inputs)

    def finetuned(self, calibration: Examples, seed: int) -> None:
        return None

    def as_file(self, card: Card) -> bytes:
        return with_card(self._graph, card.model_copy(update={"networks": self._networks}))

    def save(self, folder: Path) -> None:
        (folder / STORED_AS).write_bytes(self.as_file(card_of(self._entry)))

    def load(self, folder: Path) -> None:
        self.read(folder / STORED_AS)
