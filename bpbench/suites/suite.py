"""A suite, and what it asks of each stage."""

import re
from contextlib import suppress
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from bpbench.curation.recipe import Recipe, load_recipe, recipe_from
from bpbench.curation.stage import CurationRequest, SourceSettings
from bpbench.errors import UsageError, did_you_mean
from bpbench.fetching.receipts import is_fetched
from bpbench.fetching.request import FetchRequest, make_request
from bpbench.sources.channels import parse_signals
from bpbench.sources.cohort import Cohort
from bpbench.sources.databases import database
from bpbench.splitting.protocols import CALIBRATION_SETTINGS, UNSEEN_PROTOCOLS, SplitSettings
from bpbench.storage.datasets import Dataset, dataset_names, open_dataset
from bpbench.storage.fingerprint import fingerprint
from bpbench.storage.runs import SuiteInfo
from bpbench.storage.workspace import Workspace
from bpbench.suites.suite_file import SuiteFile
from bpbench.text.lists import read_list
from bpbench.text.settings import load_yaml, validate

_BUILT_IN = Path(__file__).parent
_NO_CHECKS = Recipe("as-published", {}, neonates=True)


@dataclass(frozen=True)
class Suite:
    path: Path
    keys: SuiteFile
    recipe: Recipe
    reading: SourceSettings
    trainer: "Suite | None"
    """The suite whose models are also tested on this one."""

    @property
    def dataset(self) -> str:
        return f"{self.keys.name}-v{self.keys.version}"

    @property
    def flag(self) -> str:
        """What `--suite` takes to mean this one."""
        return self.dataset if self.path.parent == _BUILT_IN else str(self.path)

    @cached_property
    def info(self) -> SuiteInfo:
        keys = self.keys
        # Only what is set counts, so that a key added in a later release changes no definition.
        definition = fingerprint(
            keys.model_dump(
                include={"db", "subjects", "max_windows", "as_published", "fs_hz"},
                exclude_defaults=True,
            )
            | {"split": keys.split.model_dump(exclude_defaults=True)},
            keys.rule and astuple(keys.rule),
            {key: value for key, value in self.recipe.settings().items() if value is not None},
            [sorted(self.reading.records or ()), self.reading.signals],
        )
        reported = [figures.model_dump(exclude_none=True) for figures in keys.reported]
        return SuiteInfo(keys.name, keys.version, definition, reported=reported)

    def fetch_request(self, mirror: str | None = None) -> FetchRequest:
        keys, names = self.keys, self.reading.records
        if database(keys.db).url is None:
            raise UsageError(
                f"the suite '{keys.name}' reads your own copy, and downloads nothing.",
                "Name its folder with --from DIR.",
            )
        everything = keys.subjects is None and names is None
        request = make_request(
            keys.db, subjects=keys.subjects, names=names, everything=everything, mirror=mirror
        )
        return replace(request, excerpts=keys.rule, suite=self.flag)

    def curation_request(self, workspace: Workspace, copy: Path | None) -> CurationRequest:
        """With no `copy`, of what `fetch` brings."""
        keys, root = self.keys, copy or workspace.raw(self.fetch_request().folder)
        # `fetch` has tried every subject, and passed over only those that are not eligible.
        whole = {str(kind): count for kind, count in keys.whole_copy.items() if copy}
        cohort = Cohort(
            keys.subjects, keys.rule, keys.max_windows, keys.split.listed, keys.as_published, whole
        )
        return CurationRequest(
            self.dataset, keys.db, root, self.recipe, self.reading, cohort, self.info
        )

    def check_fetched(self, workspace: Workspace) -> None:
        if not is_fetched(workspace.raw(self.fetch_request().folder), self.info.definition):
            raise UsageError(
                f"the suite '{self.keys.name}' has not been fetched to its end.",
                f"Run `bpbench fetch --suite {self.flag}`, or name a copy with --from DIR.",
            )

    def settings(self, protocol: str | None = None) -> SplitSettings:
        keys, protocol = self.keys, protocol or self.keys.protocols[0]
        shares = {"seed", "test_percent", "validation_percent", *CALIBRATION_SETTINGS}
        settings = SplitSettings(
            protocol,
            **keys.split.model_dump(include=shares),
            sides=keys.split.sides(protocol),
            suite=self.info.label,
        )
        if keys.as_published and (protocol == "calibrated" or not settings.sides):
            raise UsageError(
                f"the suite '{keys.name}' has no subset for the {protocol} protocol.",
                "Use --protocol subject, or random if it lists `random_test`.",
            )
        return settings

    def made(self, dataset: Dataset) -> bool:
        return dataset.suite is not None and dataset.suite.label == self.info.label

    def find_dataset(self, workspace: Workspace) -> Dataset | None:
        if self.dataset not in dataset_names(workspace):
            return None
        return dataset if self.made(dataset := open_dataset(workspace, self.dataset)) else None

    def open_dataset(self, workspace: Workspace) -> Dataset:
        if dataset := self.find_dataset(workspace):
            return dataset
        raise UsageError(
            f"{workspace.root} has no dataset of the suite '{self.keys.name}' as it now stands.",
            f"Make it with `bpbench run --suite {self.flag}`, or with `fetch` and `curate`.",
        )

    def settings_for(self, dataset: Dataset, protocol: str | None) -> SplitSettings:
        """For the suite's own dataset; or, across databases, for its `trainer`'s."""
        settings = self.settings(protocol)
        if self.made(dataset):
            return settings
        if self.trainer and self.trainer.made(dataset) and settings.protocol in UNSEEN_PROTOCOLS:
            theirs = self.trainer.settings(settings.protocol)
            own = {name: getattr(settings, name) for name in ("suite", *CALIBRATION_SETTINGS)}
            return replace(theirs, test_dataset=self.open_dataset(dataset.workspace).name, **own)
        raise UsageError(
            f"dataset '{dataset.name}' was not made for the suite '{self.keys.name}'.",
            f"Its own is named '{self.dataset}'.",
        )


def _built_in() -> dict[str, Path]:
    """By name and version, and the latest version by its name alone."""
    paths = sorted(_BUILT_IN.glob("*.yaml"), key=lambda path: int(path.stem.rpartition("-v")[2]))
    return {name: path for path in paths for name in (path.stem.rpartition("-v")[0], path.stem)}


def built_in_suites() -> list[str]:
    return sorted(name for name, path in _built_in().items() if name != path.stem)


def _find(name: str, folder: Path) -> Path:
    path = _built_in().get(name.lower()) or (folder / Path(name).expanduser()).absolute()
    if not path.exists() or path.is_dir():
        known = built_in_suites()
        raise UsageError(
            f"no suite or file named '{name}'.{did_you_mean(name.lower(), known)}",
            f"Give a YAML file, or one of: {', '.join(known)}.",
        )
    return path


def _recipe(given: Any, path: Path) -> Recipe:
    if isinstance(given, dict):
        return recipe_from(given, path)
    return load_recipe("standard" if given is None else str(given), path.parent)


def _reading(keys: SuiteFile, folder: Path) -> SourceSettings:
    records, subjects_from = keys.records, keys.subjects_from
    if isinstance(records, str):
        records = read_list(folder / Path(records).expanduser())
    elif isinstance(records, list) and records and all(type(n) in (str, int) for n in records):
        records = list(dict.fromkeys(map(str, records)))
    elif records is not None:
        raise UsageError("`records` is no list of names.", "Write [a, b], or name a file of them.")
    # A pattern may be too long for a path.
    with suppress(OSError):
        if subjects_from and (table := folder / subjects_from).is_file():
            subjects_from = str(table)
    return SourceSettings(keys.fs_hz, parse_signals(keys.signals), subjects_from, records)


def _load(path: Path, with_trainer: bool = True) -> Suite:
    values = load_yaml(path)
    if not isinstance(values, dict):
        raise UsageError(f"{path} holds no suite.", "`bpbench suites mimic3-small` shows one.")
    name = re.sub(r"[^\w.+-]+", "-", path.stem).strip("_.+-")[:64]
    # A key with no value is one that was not given.
    values = {key: value for key, value in values.items() if value is not None}
    keys = validate(SuiteFile, {"name": name} | values, str(path))
    try:
        database(keys.db)
        recipe = _NO_CHECKS if keys.as_published else _recipe(keys.recipe, path)
        other = keys.also_trained_on if with_trainer else None
        trainer = _load(_find(other, path.parent), with_trainer=False) if other else None
        if trainer and trainer.keys.split.listed:
            raise UsageError(f"`also_trained_on` needs a suite with no lists of sides: {other}.")
        suite = Suite(path, keys, recipe, _reading(keys, path.parent), trainer)
        for protocol in keys.protocols:
            suite.settings(protocol)
    except UsageError as error:
        named = error.cause.startswith(str(path))
        raise UsageError(error.cause if named else f"{path}: {error.cause}", error.fix) from None
    return suite


def load_suite(name_or_file: str) -> Suite:
    suite = _load(_find(name_or_file, Path()))
    released = _built_in().get(suite.dataset.lower(), suite.path)
    if released != suite.path and _load(released).info.definition != suite.info.definition:
        raise UsageError(
            f"{suite.path} has the name and version of a built-in suite, but other data or splits.",
            "Give it a `name` of its own.",
        )
    return suite
