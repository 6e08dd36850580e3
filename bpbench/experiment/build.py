"""Builds an experiment from the settings that a user gave, as flags or as Python keywords.

Both front ends hand over a dictionary by setting name, which holds only what was given.
"""

import os
from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, Final

from bpbench.curation.recipe import load_recipe
from bpbench.errors import UsageError
from bpbench.evaluation.jobs import TrainingOptions, model_names
from bpbench.experiment.settings import Data, Download, Experiment
from bpbench.experiment.suite import load_suite, stored_version
from bpbench.sources.channels import parse_inputs, parse_signals
from bpbench.sources.databases import database
from bpbench.sources.limits import given_rate
from bpbench.spelling import setting
from bpbench.splitting.protocols import CALIBRATION_SETTINGS, SplitSettings, split_settings
from bpbench.splitting.split_file import read_settings
from bpbench.storage.datasets import dataset_names
from bpbench.storage.workspace import Workspace
from bpbench.text.lists import read_list

Given = Mapping[str, Any]

_DOWNLOAD: Final = tuple(field.name for field in fields(Download))
_TRAINING: Final = tuple(field.name for field in fields(TrainingOptions))
_SPLIT: Final = ("protocol", "folds", "test_dataset", *CALIBRATION_SETTINGS)
_MAY_OVERRIDE_A_SUITE: Final = {
    "source", "mirror", "connections", "timeout", "protocol", "on", *_TRAINING,
}  # fmt: skip
"""These change neither its data nor its splits. Any other setting is refused beside a suite."""


def build_experiment(
    given: Given, every_protocol: bool = False, stored_in: Workspace | None = None
) -> Experiment:
    """Start from the given suite or from the defaults, and apply the other settings.

    Unless a protocol is given, a suite keeps only its first one, or with `every_protocol` all.
    A command that only uses stored work gives `stored_in`, so that a suite's name still finds
    that work after a new version of the suite is released.
    """
    given = dict(given)
    if "suite" not in given:
        return override(Experiment(), given)
    name = os.fspath(given.pop("suite"))
    experiment = load_suite(stored_version(name, dataset_names(stored_in)) if stored_in else name)
    if not every_protocol:
        experiment = replace(experiment, splits=experiment.splits[:1])
    return override(experiment, given)


def override(experiment: Experiment, given: Given) -> Experiment:
    """Return the experiment with the given settings in place of its own, if they agree."""
    if experiment.suite and (fixed := [n for n in given if n not in _MAY_OVERRIDE_A_SUITE]):
        raise UsageError(
            f"{setting(fixed[0])} cannot be used with {setting('suite')}, because a suite must be "
            "the same experiment everywhere.",
            "Leave it out, or write your own suite: `bpbench suites NAME` prints a suite that you "
            "can edit.",
        )
    experiment = replace(
        experiment,
        splits=_splits(experiment, given),
        split_file=Path(given["split"]) if "split" in given else experiment.split_file,
        training=_training(experiment.training, given),
        data=_data(experiment.data, given),
        on=given.get("on", experiment.on),
    )
    unused = [setting(name) for name in ("calibration", *CALIBRATION_SETTINGS) if given.get(name)]
    if unused and "calibrated" not in experiment.protocols:
        raise UsageError(
            f"the {experiment.protocols[0]} protocol has no calibration.",
            f"Add {setting('protocol', 'calibrated')}, or leave out {' and '.join(unused)}.",
        )
    return experiment


def _only(given: Given, names: Iterable[str]) -> dict[str, Any]:
    return {name: given[name] for name in names if name in given}


def _records(given: Any) -> list[str]:
    if isinstance(given, str | os.PathLike):
        return read_list(os.fspath(given))
    if not (names := list(dict.fromkeys(map(str, given)))):
        raise UsageError(f"{setting('records')} lists nothing.", "Give at least one name.")
    return names


def _absolute(given: Any) -> str:
    return str(Path(given).expanduser().absolute())


def _data(data: Data, given: Given) -> Data:
    def converted(**converters: Any) -> dict[str, Any]:
        return {name: converters[name](value) for name, value in _only(given, converters).items()}

    # An unset shell variable gives an empty name, which means the default.
    given = {name: value for name, value in given.items() if name not in ("db", "recipe") or value}
    reading = converted(signals=parse_signals, subjects_from=os.fspath, records=_records)
    reading |= converted(inputs=parse_inputs, labels=_absolute, label_span_s=float)
    if "fs" in given:
        reading["fs_hz"] = given_rate(float(given["fs"]))
    return replace(
        data,
        **converted(db=lambda name: database(name).name, source=Path, name=str, recipe=load_recipe),
        bounds={**data.bounds, **_only(given, ("sbp", "dbp", "pp"))},
        reading=replace(data.reading, **reading),
        download=replace(data.download, **_only(given, _DOWNLOAD)),
    )


def _splits(experiment: Experiment, given: Given) -> tuple[SplitSettings, ...]:
    if not _only(given, (*_SPLIT, "seed", "split")):
        return experiment.splits
    if experiment.suite:
        return (experiment.suite.split_settings(given["protocol"]),)
    shared = _only(given, _SPLIT)
    by_seed = [shared | {"seed": seed} for seed in dict.fromkeys(given.get("seed", ()))] or [shared]
    if "split" in given:
        return tuple(read_settings(Path(given["split"]), values) for values in by_seed)
    return tuple(split_settings(**values) for values in by_seed)


def _training(training: TrainingOptions, given: Given) -> TrainingOptions:
    values = _only(given, _TRAINING)
    if "models" in values:
        values["models"] = model_names(values["models"])
    return replace(training, **values)
