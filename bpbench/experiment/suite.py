"""Loads a suite: an experiment in a YAML file, with a name and a definition that identifies it."""

import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from typing import Final

from bpbench.console import log
from bpbench.curation.recipe import CURATION_VERSION, Recipe, load_recipe, recipe_from
from bpbench.curation.stage import SourceSettings
from bpbench.errors import UsageError, did_you_mean, first_few
from bpbench.evaluation.jobs import TrainingOptions, model_names
from bpbench.experiment.settings import Data, Experiment, Suite
from bpbench.experiment.suite_file import SuiteFile
from bpbench.models.registry import load_registry
from bpbench.sources.channels import parse_inputs, parse_signals
from bpbench.sources.cohort import Cohort
from bpbench.sources.databases import database
from bpbench.sources.readings.table import table_identity
from bpbench.sources.subject_map import COLUMN_ALIASES, subjects_identity, table_path
from bpbench.storage.fingerprint import fingerprint, identity_fields
from bpbench.storage.runs import SuiteInfo
from bpbench.text.lists import read_list
from bpbench.text.settings import load_yaml, validate
from bpbench.text.tables import read_table

BUILT_IN: Final = Path(__file__).with_name("suites")
_COUNTED_BY_CONTENT: Final = (
    "hours", "excerpts", "recipe", "records", "signals", "subjects_from", "inputs", "labels",
)  # fmt: skip
"""Keys that name a file, or have several spellings. A definition holds what they stand for."""
_MISSPELLING_SIMILARITY: Final = 0.9


def _built_in() -> dict[str, Path]:
    """Return the built-in files by name and version, and each latest version by its name alone."""
    paths = sorted(BUILT_IN.glob("*.yaml"), key=lambda path: int(path.stem.rpartition("-v")[2]))
    return {name: path for path in paths for name in (path.stem.rpartition("-v")[0], path.stem)}


def built_in_suites() -> list[str]:
    return sorted(name for name, path in _built_in().items() if name != path.stem)


def stored_version(name: str, datasets: Collection[str]) -> str:
    """Resolve a built-in suite's bare name to its latest version among these datasets' names."""
    known, bare = _built_in(), name.lower()
    stored = [each for each in known if each.rpartition("-v")[0] == bare and each in datasets]
    if bare not in known or not stored or known[stored[-1]] == known[bare]:
        return name
    log(f"Using {stored[-1]}, since this workspace has no dataset of {known[bare].stem}.")
    return stored[-1]


def _find(name: str, folder: Path) -> Path:
    path = _built_in().get(name.lower()) or (folder / Path(name).expanduser()).absolute()
    if not path.exists() or path.is_dir():
        known = built_in_suites()
        raise UsageError(
            f"no suite or file named '{name}'.{did_you_mean(name.lower(), known)}",
            f"Give a YAML file, or one of: {', '.join(known)}.",
        )
    return path


def _recipe(keys: SuiteFile, path: Path) -> Recipe:
    given, version = keys.recipe, keys.curation_version or CURATION_VERSION
    if keys.as_published:
        return Recipe("as-published", {}, neonates=True, curation_version=version)
    if isinstance(given, dict):
        recipe = recipe_from(given, path, version)
    else:
        recipe = load_recipe("standard" if given is None else str(given), path.parent, version)
    if recipe.curation_version != version:
        raise UsageError(
            f"the suite has curation version {version}, but its recipe has version "
            f"{recipe.curation_version}.",
            f"Give the suite `curation_version: {recipe.curation_version}`, "
            "or take that key out of the recipe.",
        )
    return recipe


def _reading(keys: SuiteFile, folder: Path) -> SourceSettings:
    records, subjects_from = keys.records, keys.subjects_from
    if isinstance(records, str):
        records = read_list(folder / Path(records).expanduser())
    elif isinstance(records, list) and records and all(type(n) in (str, int) for n in records):
        records = list(dict.fromkeys(map(str, records)))
    elif records is not None:
        raise UsageError(
            "`records` is not a list of names.", "Write [a, b], or name a file of them."
        )
    # A pattern may be too long for a path.
    with suppress(OSError):
        if subjects_from and (table := folder / subjects_from).is_file():
            subjects_from = str(table)
    return SourceSettings(
        keys.fs_hz,
        parse_signals(keys.signals),
        subjects_from,
        records,
        parse_inputs(keys.inputs) if keys.inputs else None,
        str(folder / Path(keys.labels).expanduser()) if keys.labels else None,
        keys.label_span_s,
    )


def _data(keys: SuiteFile, path: Path) -> Data:
    whole_copy = {str(kind): count for kind, count in keys.whole_copy.items()}
    return Data(
        db=database(keys.db).name,
        name=f"{keys.name}-v{keys.version}",
        recipe=_recipe(keys, path),
        reading=_reading(keys, path.parent),
        cohort=Cohort(
            keys.subjects,
            keys.rule,
            keys.max_windows,
            keys.split.listed,
            keys.as_published,
            whole_copy,
        ),
    )


def _definitions(keys: SuiteFile, data: Data) -> tuple[str, str]:
    """Return the hash of all that decides the data and the splits, and that without its tables."""
    reading, recipe = data.reading, data.recipe.settings() | {"curation_version": None}
    base = fingerprint(
        {
            key: value
            for key, value in identity_fields(keys).items()
            if key not in _COUNTED_BY_CONTENT
        },
        keys.rule and [keys.rule.count, keys.rule.windows],
        {key: value for key, value in recipe.items() if value is not None},
        [sorted(reading.records or ()), reading.signals],
        *(["ppg"] if reading.inputs == "ppg" else []),
    )
    if reading.labels and Path(reading.labels).exists():
        subjects = reading.subjects_from and subjects_identity(reading.subjects_from)
        return fingerprint(base, table_identity(Path(reading.labels)), subjects), base
    if reading.labels:
        # A lab may be sent the suite and its results, but not its tables.
        log(f"warning: {reading.labels} does not exist, so '{keys.name}' cannot be checked.")
        return base, base
    if not reading.subjects_from:
        return base, base
    if (table := table_path(reading.subjects_from)) and not table.exists():
        # A lab may be sent the suite and its results, but not the table of who is who.
        log(f"warning: {table} does not exist, so the subjects of '{keys.name}' cannot be checked.")
        return base, base
    return fingerprint(base, subjects_identity(reading.subjects_from)), base


def _experiment(path: Path, keys: SuiteFile, trainer: Experiment | None) -> Experiment:
    if trainer and trainer.data.cohort.sides:
        other = keys.also_trained_on
        raise UsageError(
            f"`also_trained_on` names {other}, but needs a suite that does not list its training "
            "and test sets by name."
        )
    data = _data(keys, path)
    definition, base_definition = _definitions(keys, data)
    reported = [figures.model_dump(exclude_none=True) for figures in keys.reported]
    info = SuiteInfo(keys.name, keys.version, definition, reported=reported)
    argument = path.stem if path.parent == BUILT_IN else str(path)
    suite = Suite(path, argument, keys, info, base_definition, trainer)
    return Experiment(
        data,
        tuple(map(suite.split_settings, dict.fromkeys(keys.protocols))),
        TrainingOptions(
            models=model_names(keys.models),
            budget=keys.budget,
            train_seeds=keys.train_seeds,
            calibration=keys.calibration,
        ),
        suite=suite,
    )


def _folds(given: str, folder: Path) -> str | list[list[str]]:
    """Read each fold's records or subjects from a table, unless a number is given."""
    if given.isdecimal():
        return given
    path, columns = folder / Path(given).expanduser(), ("record", "subject", "fold")
    table = read_table(path, columns, numeric=["fold"], aliases=COLUMN_ALIASES)
    names, fold = table["record" if "record" in table else "subject"], table["fold"]
    return [sorted(set(names[fold == number])) for number in sorted(set(fold[fold == fold]))]


def _load(path: Path, with_trainer: bool = True) -> Experiment:
    values = load_yaml(path)
    if not isinstance(values, dict):
        raise UsageError(
            f"{path} holds no suite.", "`bpbench suites mimic3-small` prints an example."
        )
    name = re.sub(r"[^\w.+-]+", "-", path.stem).strip("_.+-")[:64]
    # A key with no value is one that was not given.
    values = {key: value for key, value in values.items() if value is not None}
    if isinstance(split := values.get("split"), dict) and isinstance(split.get("folds"), str):
        values["split"] = split | {"folds": _folds(split["folds"], path.parent)}
    keys = validate(SuiteFile, {"name": name} | values, str(path))
    try:
        other = keys.also_trained_on if with_trainer else None
        trainer = _load(_find(other, path.parent), with_trainer=False) if other else None
        return _experiment(path, keys, trainer)
    except UsageError as error:
        named = error.cause.startswith(str(path))
        raise UsageError(error.cause if named else f"{path}: {error.cause}", error.fix) from None


def load_suite(name_or_file: str) -> Experiment:
    """Load a built-in suite by its name, or a user's from its file."""
    path = _find(name_or_file, Path())
    experiment = _load(path)
    released = _built_in().get(str(experiment.data.name).lower(), path)
    if released == path:
        return experiment
    built_in = _load(released)
    if _definition(built_in) != _definition(experiment):
        raise UsageError(
            f"{path} has the name and version of a built-in suite, but different data or splits.",
            "Give it a `name` of its own.",
        )
    # A copy that an earlier release printed does not state its curation version.
    return replace(experiment, data=replace(experiment.data, recipe=built_in.data.recipe))


def _definition(experiment: Experiment) -> str | None:
    return experiment.suite.info.definition if experiment.suite else None


def built_in_cohort(info: SuiteInfo) -> Cohort | None:
    """Return the cohort of the built-in suite that made a dataset, if one did."""
    path = _built_in().get(f"{info.name}-v{info.version}")
    experiment = _load(path) if path else None
    is_same = experiment and _definition(experiment) == info.definition
    return experiment.data.cohort if experiment and is_same else None


def check_suite(suite: Suite, data: Data, registry_files: list[Path] | None) -> None:
    """Refuse a suite that names a table of subjects, or a model, which does not exist.

    With no registry file, an unknown name may be the user's own model. It then gets a warning,
    unless it is a plain misspelling of a built-in name.
    """
    subjects_from = data.reading.subjects_from
    if subjects_from and (table := table_path(subjects_from)) and not table.exists():
        raise UsageError(
            f"{suite.path}: `subjects_from` names {table}, which does not exist.",
            "Give its path relative to the suite's folder.",
        )
    if data.reading.labels and not Path(data.reading.labels).exists():
        raise UsageError(
            f"{suite.path}: `labels` names {data.reading.labels}, which does not exist.",
            "Give its path relative to the suite's folder.",
        )
    known = ["all", *(entry.name for entry in load_registry(registry_files).entries)]
    unknown = [name for name in model_names(suite.keys.models) if name not in known]
    for name in unknown:
        is_near = get_close_matches(name.lower(), known, 1, _MISSPELLING_SIMILARITY)
        if registry_files or (is_near and not name.startswith(tuple(known))):
            raise UsageError(
                f"{suite.path}: no model named '{name}'.{did_you_mean(name.lower(), known)}",
                "`bpbench models` lists them all. If it is your own, give --registry FILE.",
            )
    if unknown:
        log(
            f"warning: {suite.path} names models that are not built in: {first_few(unknown)}. "
            "Give --registry FILE to check your own."
        )
