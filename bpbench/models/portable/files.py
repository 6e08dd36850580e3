"""Opens a trained model from an ONNX file, a ZIP file or a run's folder."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bpbench.errors import UsageError
from bpbench.models.entry import MODEL_FILE_SUFFIXES, Entry
from bpbench.models.portable.card import Provenance, is_archive
from bpbench.models.portable.folders import read_manifest, unpacked
from bpbench.models.portable.weights import read_card, with_file_settings
from bpbench.models.protocol import Model
from bpbench.models.registry import load_registry, restore_model
from bpbench.models.saved import load_model
from bpbench.spelling import setting
from bpbench.storage.fingerprint import file_checksum
from bpbench.text.settings import validate


@dataclass(frozen=True)
class OpenedModel:
    entry: Entry
    model: Model
    provenance: Provenance | None
    """None for another tool's file, and for the folder of a run of format 1 or 2."""


def is_model_file(path: Path) -> bool:
    return path.suffix.lower() in MODEL_FILE_SUFFIXES and not path.is_dir()


def _entry_for(path: Path, registry_files: Sequence[Path]) -> Entry:
    """Return the entry that says how to prepare an ONNX file's input."""
    if card := read_card(path):
        settings = {"name": card.model, "weights": str(path), "input": card.input}
        return with_file_settings(validate(Entry, settings, str(path)))
    registry = load_registry(registry_files)
    for entry in registry.entries:
        weights = Path(entry.weights) if entry.weights and entry.is_tested_as_is else None
        if weights and weights.is_file() and file_checksum(weights) == file_checksum(path):
            return registry.get(entry.name)
    raise UsageError(
        f"{path} was not exported by bpbench, so it does not say what its input is.",
        "Write a registry entry with its `weights` and `input`, and give that file with "
        f"{setting('registry')}.",
    )


def open_model(path: Path, registry_files: Sequence[Path] = ()) -> OpenedModel:
    """Load a model file or a `model` folder. Only the registry files can bring in code."""
    if not is_model_file(path):
        return OpenedModel(*load_model(path, registry_files), read_manifest(path).provenance)
    if is_archive(path):
        with unpacked(path) as folder:
            provenance = read_manifest(folder).provenance
            return OpenedModel(*restore_model(folder, registry_files), provenance)
    from bpbench.models.portable.onnx_model import OnnxModel

    entry, card = _entry_for(path, registry_files), read_card(path)
    model = OnnxModel(entry)
    model.read(path)
    return OpenedModel(entry, model, card.provenance if card else None)
