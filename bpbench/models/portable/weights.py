"""What an entry's `weights` file adds to the entry."""

from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any, Final, TypeVar

from pydantic import BaseModel

from bpbench.arrays import Samples
from bpbench.errors import UsageError
from bpbench.models.entry import Entry
from bpbench.models.portable.card import Card, card_of, is_archive
from bpbench.models.portable.folders import read_manifest, unpacked
from bpbench.models.protocol import Examples, FitReport, FitSettings, Inputs, Model
from bpbench.segmentation.spec import InputSpec
from bpbench.splitting.protocols import CALIBRATED_PROTOCOLS
from bpbench.storage.fingerprint import file_stamp
from bpbench.text.settings import validate

_STORED_AS: Final = "model.zip"
_Settings = TypeVar("_Settings", bound=BaseModel)


def read_card(path: Path) -> Card | None:
    """Check a model file, and return what it says of itself. Another tool's ONNX says nothing."""
    return _read_card(path, tuple(file_stamp(path) or ()))


@lru_cache(maxsize=16)
def _read_card(path: Path, stamp: tuple[int, ...]) -> Card | None:
    if is_archive(path):
        with unpacked(path) as folder:
            manifest = read_manifest(folder)
            return card_of(manifest.entry, manifest.provenance)
    from bpbench.models.portable.graphs import read_graph

    return read_graph(path)[1]


def _filled_in(given: _Settings, values: dict[str, Any]) -> _Settings:
    """The values do not count as given, so an entry that extends this one takes its own file's."""
    return given.model_construct(given.model_fields_set, **vars(given) | values)


def with_file_settings(entry: Entry) -> Entry:
    """Check an entry's `weights`. If it has no builder, take its input from that file."""
    if not entry.weights:
        return entry
    card = read_card(Path(entry.weights))
    if card is None and entry.builder:
        raise UsageError(
            f"'{entry.name}' cannot be fine-tuned from {entry.weights}, which bpbench did not "
            "export, so its weights cannot be matched to the builder's layers.",
            "Leave out the builder to test the file as it is, or to train it with `head: ridge`.",
        )
    if card is None and entry.input is None:
        raise UsageError(
            f"{entry.weights} does not say what its input is, and nor does '{entry.name}'.",
            "Add it to the entry, as in `input: {signals: [ppg], seconds: 10, scale: zscore}`.",
        )
    if card is None or entry.builder:
        return entry
    values: dict[str, Any] = {"input": None, "calibration": bool(card.calibration_segments)}
    if card.input:
        given = entry.input or InputSpec()
        # The arterial waveform is needed only to train a network that draws it.
        keys = vars(card.input) | {"waveform": False} | given.model_dump(exclude_unset=True)
        spec = validate(InputSpec, keys, f"the input of '{entry.name}'")
        values["input"] = _filled_in(given, vars(spec))
    if card.calibration_segments:
        values["calibration_segments"] = card.calibration_segments
        allowed = [protocol for protocol in entry.protocols if protocol in CALIBRATED_PROTOCOLS]
        values["protocols"] = tuple(allowed or CALIBRATED_PROTOCOLS)
    return _filled_in(entry, values)


class ArchivedModel:
    """A ZIP file as a `Model` that is used as it is. `restore` loads a saved model's folder."""

    def __init__(self, entry: Entry, restore: Callable[[Path], Model]) -> None:
        self._entry, self._restore = entry, restore

    def _read(self, path: Path) -> None:
        with unpacked(path) as folder:
            self._model = self._restore(folder)
        self._content = path.read_bytes()
        if hasattr(self._model, "margins"):
            self.margins = self._model.margins

    def parameters(self) -> int | None:
        return self._model.parameters()

    def fit(self, train: Examples, validation: Examples, settings: FitSettings) -> FitReport:
        assert self._entry.weights
        self._read(Path(self._entry.weights))
        return FitReport(0.0, 0)

    def predict(self, inputs: Inputs) -> Samples:
        return self._model.predict(inputs)

    def finetuned(self, calibration: Examples, seed: int) -> Model | None:
        return self._model.finetuned(calibration, seed)

    def save(self, folder: Path) -> None:
        (folder / _STORED_AS).write_bytes(self._content)

    def load(self, folder: Path) -> None:
        self._read(folder / _STORED_AS)
