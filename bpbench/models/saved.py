"""A trained model on disk, with the entry that says how to prepare its input."""

from collections.abc import Iterable
from pathlib import Path

from bpbench.models.portable.card import Provenance
from bpbench.models.portable.folders import MANIFEST, Manifest, read_manifest
from bpbench.models.protocol import Model
from bpbench.models.registry import Entry, needs_code, restore_model, with_trusted_code
from bpbench.storage.checksummed import write_json
from bpbench.storage.fingerprint import file_checksum


def save_model(
    entry: Entry, model: Model, folder: Path, provenance: Provenance | None = None
) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    model.save(folder)
    files = {
        path.relative_to(folder).as_posix(): file_checksum(path)
        for path in sorted(folder.rglob("*"))
        if path.is_file() and path != folder / MANIFEST
    }
    manifest = Manifest(entry=entry, files=files, provenance=provenance)
    write_json(folder / MANIFEST, "model", manifest.model_dump(mode="json"))


def load_model(folder: Path, registry_files: Iterable[Path] | None = ()) -> tuple[Entry, Model]:
    """Load a run's `model` folder. One of a user's own models needs its registry."""
    saved, files = read_manifest(folder).entry, list(registry_files or ())
    if with_trusted_code(saved, files) is None:
        raise needs_code(saved.name)
    return restore_model(folder, files)
