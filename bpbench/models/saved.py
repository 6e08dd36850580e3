"""A trained model on disk, with the entry that says how to prepare its input."""

from collections.abc import Iterable
from pathlib import Path

from bpbench.errors import UsageError
from bpbench.models import builders
from bpbench.models.protocol import Model
from bpbench.models.registry import Entry, create_model, load_registry
from bpbench.storage.checksummed import DamagedFileError, read_json, write_json
from bpbench.storage.fingerprint import file_checksum
from bpbench.text.settings import validate

MANIFEST = "model.json"


def save_model(entry: Entry, model: Model, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    model.save(folder)
    files = {
        path.relative_to(folder).as_posix(): file_checksum(path)
        for path in sorted(folder.rglob("*"))
        if path.is_file() and path != folder / MANIFEST
    }
    write_json(folder / MANIFEST, "model", {"entry": entry.model_dump(mode="json"), "files": files})


def _with_trusted_code(saved: Entry, registry_files: Iterable[Path] | None) -> Entry:
    """A model may come from anyone, so only a registry that the user gives can name code."""
    if all(map(builders.is_built_in, saved.references())):
        return saved
    for given in load_registry(registry_files).entries:
        if given.name == saved.name:
            code = {key: getattr(given, key) for key in ("builder", "features", "refiner")}
            return saved.model_copy(update=code)
    raise UsageError(
        f"the model '{saved.name}' needs code that is not part of bpbench.",
        "Give the registry file that defines it with --registry.",
    )


def load_model(folder: Path, registry_files: Iterable[Path] | None = ()) -> tuple[Entry, Model]:
    path = folder / MANIFEST
    if not path.is_file():
        raise UsageError(
            f"{folder} is not a saved model: it has no {MANIFEST}.",
            "`bpbench evaluate` saves one in each run's `model` folder.",
        )
    content = read_json(path, "model")
    for name, checksum in content["files"].items():
        if not (folder / name).is_file() or file_checksum(folder / name) != checksum:
            raise DamagedFileError(
                f"{folder / name} is missing or damaged.", "Copy or train the model again."
            )
    entry = _with_trusted_code(validate(Entry, content["entry"], str(path)), registry_files)
    model = create_model(entry)
    model.load(folder)
    return entry, model
