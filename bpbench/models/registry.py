"""The models that can be evaluated: ours, and those in a user's own files."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from bpbench.errors import UsageError, did_you_mean
from bpbench.models import builders, variants
from bpbench.models.entry import Entry
from bpbench.models.estimators import as_model, call_builder
from bpbench.models.portable.card import is_archive
from bpbench.models.portable.folders import read_manifest
from bpbench.models.portable.weights import ArchivedModel, with_file_settings
from bpbench.models.protocol import Model
from bpbench.segmentation.spec import InputSpec
from bpbench.spelling import setting
from bpbench.storage.datasets import Dataset
from bpbench.text.settings import load_yaml, validate

__all__ = ["Entry", "Registry", "create_model", "load_registry", "refuse_unless_served"]

_FORM = "A registry has the key `models:`, and under that key each model's name with its settings."


def refuse_unless_served(entry: Entry, dataset: Dataset) -> None:
    if lack := entry.why_not_on(dataset):
        raise UsageError(
            f"the model '{entry.name}' needs {lack}, which dataset '{dataset.name}' lacks.",
            "Choose another model, or give `all` for every model that suits the data.",
        )


@dataclass(frozen=True)
class Registry:
    entries: tuple[Entry, ...]

    def get(self, name: str) -> Entry:
        by_name = {entry.name: entry for entry in self.entries}
        if name not in by_name:
            raise UsageError(
                f"no model named '{name}'.{did_you_mean(name.lower(), by_name)}",
                "`bpbench models` lists them all.",
            )
        return with_file_settings(by_name[name])

    def input_of(self, name: str, dataset: Dataset | None = None) -> InputSpec:
        spec = self.get(name).input
        if dataset:
            refuse_unless_served(self.get(name), dataset)
        if spec is None:
            raise UsageError(f"{name} takes no segments.", "Name a network, or use --mode.")
        return spec

    def select(self, names: Iterable[str]) -> list[Entry]:
        """The named entries, each once. `all` names every one."""
        groups = (self.entries if name == "all" else (self.get(name),) for name in names)
        return list({entry.name: entry for group in groups for entry in group}.values())


def _anchored(entry: Entry, folder: Path) -> Entry:
    changes: dict[str, Any] = {}
    if entry.builder:
        changes["builder"] = builders.anchored(entry.builder, folder)
    if entry.weights:
        changes["weights"] = str((folder / Path(entry.weights).expanduser()).absolute())
    if entry.features:
        changes["features"] = builders.anchored(entry.features, folder)
    if entry.refiner:
        builder = builders.anchored(entry.refiner.builder, folder)
        changes["refiner"] = entry.refiner.model_copy(update={"builder": builder})
    return entry.model_copy(update=changes)


def _read_entry(path: Path, name: str, settings: dict[str, Any]) -> Entry:
    where = f"{path}, model '{name}'"
    kind = "published" if settings.get("citation") or settings.get("doi") else "user"
    entry = _anchored(validate(Entry, {"kind": kind, **settings, "name": name}, where), path.parent)
    for reference in entry.references():
        if not builders.is_built_in(reference):
            try:
                builders.source_file(reference)
            except UsageError as error:
                raise UsageError(f"{where}: {error.cause}", error.fix) from None
    # A registry may name weights that are yet to be exported, so only using the entry is an error.
    with suppress(UsageError, OSError):
        return with_file_settings(entry)
    return entry


def _read_with_search(path: Path, name: str, settings: dict[str, Any]) -> Entry:
    """Read each searched value as if it were the entry's own, so a wrong one is refused now."""
    search = variants.searched_values(settings.get("search") or {}, f"{path}, model '{name}'")
    firsts = {key: values[0] for key, values in search.items()}

    def read(changes: dict[str, Any]) -> Entry:
        return _read_entry(
            path, name, variants.changed(settings | {"search": {}}, firsts | changes)
        )

    checked: dict[str, list[Any]] = {key: [] for key in search}
    for key, values in search.items():
        for given in values:
            value = variants.value_at(variants.settings_of(read({key: given})), key)
            checked[key] += [] if value in checked[key] else [value]
    return read({}).model_copy(update={"search": checked})


def _read(path: Path, earlier: Iterable[Entry] = ()) -> tuple[Entry, ...]:
    content = load_yaml(path)
    if not isinstance(content, dict) or not isinstance(content.get("models"), dict):
        raise UsageError(f"{path} is not a registry.", _FORM)
    if unknown := [key for key in content if key != "models"]:
        raise UsageError(f"{path} has '{unknown[0]}' outside `models:`.", _FORM)
    listed = {str(name): settings for name, settings in content["models"].items()}
    known = {entry.name: entry for entry in earlier}

    def read(name: str, *children: str) -> Entry:
        where, settings = f"{path}, model '{name}'", listed[name]
        if not isinstance(settings, dict):
            raise UsageError(f"{where} has no settings.", _FORM)
        if "extends" not in settings:
            return _read_with_search(path, name, settings)
        parent = str(settings["extends"])
        if parent not in known | listed:
            raise UsageError(
                f"{where} extends '{parent}', which is not a known model."
                + did_you_mean(parent, known | listed),
                "Name a built-in model, or one in this file or an earlier one.",
            )
        if parent not in known and parent in (name, *children):
            raise UsageError(f"{where} extends itself.", "Change its `extends` key.")
        own = {key: value for key, value in settings.items() if key != "extends"}
        base = known.get(parent) or read(parent, name, *children)
        return _read_with_search(path, name, variants.extended(base, own))

    return tuple(map(read, listed))


@cache
def _built_in() -> tuple[Entry, ...]:
    here = Path(__file__).parent
    in_wheel = here / "registry.yaml"
    return _read(in_wheel if in_wheel.exists() else here.parents[1] / "registry.yaml")


def load_registry(extra_files: Iterable[Path] | None = ()) -> Registry:
    """Read the entries. No builder is run, and Keras is not loaded."""
    entries = {entry.name: entry for entry in _built_in()}
    for path in extra_files or ():
        for entry in _read(Path(path).expanduser(), entries.values()):
            if entry.recalls and entry.name not in entries:
                raise UsageError(
                    f"{path}, model '{entry.name}': only a built-in baseline may see labels.",
                    "Leave out `recalls`.",
                )
            if entries.setdefault(entry.name, entry).model_dump() != entry.model_dump():
                raise UsageError(
                    f"{path} names a model '{entry.name}', but a model of that name already "
                    "exists.",
                    "Give yours another name.",
                )
    return Registry(tuple(entries.values()))


def create_model(entry: Entry, threads: int = 1) -> Model:
    """An untrained model. The first network of a process fixes Keras's backend and threads."""
    if entry.training:
        from bpbench.models.neural.backend import load_keras

        load_keras(entry.speed, threads)
        from bpbench.models.neural.network_model import NetworkModel

        return NetworkModel(entry)
    if not entry.builder:
        if is_archive(str(entry.weights)):
            return ArchivedModel(entry, lambda folder: restore_model(folder, None, threads)[1])
        from bpbench.models.portable.onnx_model import OnnxModel

        return OnnxModel(entry, threads)
    return as_model(call_builder(entry), entry)


def _code(entry: Entry) -> set[tuple[str, str]]:
    named = {"builder": entry.builder, "features": entry.features}
    named["refiner"] = entry.refiner.builder if entry.refiner else None
    return {(key, reference) for key, reference in named.items() if reference}


def _likeness(one: Entry, other: Entry) -> tuple[int, int]:
    """Count the code that two entries share: by its whole path, and by its file's name."""
    ours, theirs = ({Path(each).name for each in entry.references()} for entry in (one, other))
    return len(_code(one) & _code(other)), len(ours & theirs)


def with_trusted_code(saved: Entry, registry_files: Iterable[Path] | None) -> Entry | None:
    """Return a saved entry with code from a registry, or None if no registry has that code.

    A model may come from anyone. Even within bpbench it may name only what our own entries name,
    since any other function could be made to do harm through its `options`.
    """
    if _code(saved) <= set().union(*map(_code, _built_in())):
        return saved
    for given in load_registry(registry_files).entries:
        if given.name == saved.name and given.builder:
            # A search may have tried several builders. A model file keeps only their files' names.
            trials = [trial.entry for trial in variants.trials_of(given)]
            given = max(trials, key=lambda trial: _likeness(trial, saved))
            code = {key: getattr(given, key) for key in ("builder", "features", "refiner")}
            return saved.model_copy(update=code)
    return None


def needs_code(name: str) -> UsageError:
    return UsageError(
        f"the model '{name}' needs code that is not part of bpbench.",
        f"Give the registry file that defines it with {setting('registry')}. Such a model cannot "
        "serve as another entry's `weights`.",
    )


def restore_model(
    folder: Path, registry_files: Iterable[Path] | None, threads: int = 1
) -> tuple[Entry, Model]:
    """Load a saved model. A network needs no builder for that, unless it has custom layers."""
    saved = read_manifest(folder).entry
    entry = with_trusted_code(saved, registry_files)
    if entry is None and saved.training:
        refiner = saved.refiner and saved.refiner.model_copy(update={"builder": ""})
        entry = with_trusted_code(
            saved.model_copy(update={"builder": None, "refiner": refiner}), ()
        )
    if entry is None:
        raise needs_code(saved.name)
    model = create_model(entry, threads)
    model.load(folder)
    return entry, model
