"""A split written out: to list its subjects, and to carry it to another lab."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from bpbench.errors import UsageError, first_few
from bpbench.spelling import setting
from bpbench.splitting.assignment import PART_NAMES, Part
from bpbench.splitting.audit import audit
from bpbench.splitting.protocols import CALIBRATION_SETTINGS, SplitSettings, split_settings
from bpbench.splitting.splits import Split
from bpbench.storage.datasets import Dataset
from bpbench.storage.fingerprint import fingerprint
from bpbench.storage.splits import read_split, split_path, write_split


def _subject_digests(dataset: Dataset) -> dict[str, str]:
    records: dict[str, list[object]] = {subject: [] for subject in dataset.subjects}
    for record in dataset.records:
        if record.windows_kept:
            records[record.subject].append([record.record, record.digest, record.windows_kept])
    return {subject: fingerprint(listed)[:8] for subject, listed in records.items()}


def _describe_data(dataset: Dataset) -> dict[str, Any]:
    return {
        "fingerprint": dataset.fingerprint,
        "db": dataset.db,
        "recipe": dataset.recipe,
        "algorithm_version": dataset.algorithm_version,
        "subjects": _subject_digests(dataset),
    }


def _describe_folds(split: Split) -> list[dict[str, Any]]:
    folds = range(split.settings.folds)
    subjects: list[dict[str, list[str]]] = [{name: [] for name in PART_NAMES} for _ in folds]
    windows = np.zeros((len(folds), len(Part)), np.int64)
    for sides in zip(*map(split.assignments, folds), strict=True):
        dataset = sides[0].dataset
        counts = np.zeros((len(folds), len(dataset.subjects), len(Part)), np.int64)
        for shard in dataset.iter_windows():
            cell = sides[0].timeline.subject_of(shard.key) * len(Part)
            for count, side in zip(counts, sides, strict=True):
                in_shard = np.bincount(cell + side.parts(shard.key), minlength=count.size)
                count += in_shard.reshape(count.shape)
        windows += counts.sum(axis=1)
        # A subject too short to outlast its calibration is still on the test side.
        counts[..., Part.TEST] += counts[..., Part.CALIBRATION]
        for fold, subject, part in zip(*np.nonzero(counts), strict=True):
            subjects[fold][PART_NAMES[part]].append(dataset.subjects[subject])
    return [
        {
            "subjects": {name: subjects[fold][name] for name in PART_NAMES[: Part.TEST + 1]},
            "windows": {PART_NAMES[p]: int(windows[fold, p]) for p in Part if windows[fold, p]},
        }
        for fold in folds
    ]


def store_split(split: Split) -> dict[str, Any]:
    """Describe a split, reading its windows only if the workspace does not hold it yet."""
    path = split_path(split.dataset.workspace, split.fingerprint)
    if path.exists() and "audit" in (content := read_split(path)):
        return content
    content = {
        "fingerprint": split.fingerprint,
        "settings": split.content(),
        "datasets": [_describe_data(dataset) for dataset in split.datasets],
        "folds": _describe_folds(split),
        "audit": audit(split),
    }
    write_split(path, content)
    return content


def _differences(theirs: dict[str, Any], dataset: Dataset) -> list[str]:
    ours = _describe_data(dataset)
    differences = [
        f"{key.replace('_', ' ')}: {theirs[key]} there, {ours[key]} here"
        for key in ("db", "algorithm_version")
        if theirs[key] != ours[key]
    ]
    for key in sorted(theirs["recipe"] | ours["recipe"]):
        there, here = theirs["recipe"].get(key), ours["recipe"].get(key)
        if fingerprint(there) != fingerprint(here):
            differences.append(f"recipe {key}: {there} there, {here} here")
    there, here = theirs["subjects"], ours["subjects"]
    subjects = {
        "missing here": [name for name in there if name not in here],
        "only here": [name for name in here if name not in there],
        "whose records differ": [
            name for name in here if there.get(name) not in (None, here[name])
        ],
    }
    return differences + [
        f"subjects {what}: {first_few(names)}" for what, names in subjects.items() if names
    ]


def _check_data(path: Path, theirs: dict[str, Any], dataset: Dataset) -> None:
    if theirs["fingerprint"] != dataset.fingerprint:
        cause = (
            f"the data differs: {path} splits the dataset {theirs['fingerprint']}, "
            f"and '{dataset.name}' is {dataset.fingerprint}."
        )
        raise UsageError(
            "\n- ".join([cause, *_differences(theirs, dataset)]),
            "Curate the same records with the same recipe, "
            f"or split your own data without {setting('split')}.",
        )


def setting_keys(stored: dict[str, Any]) -> dict[str, Any]:
    """Keep those of a stored split's keys that `split_settings` takes."""
    known = {*CALIBRATION_SETTINGS, *(field.name for field in fields(SplitSettings))}
    return {key: value for key, value in stored.items() if key in known and value is not None}


def read_settings(path: Path, given: dict[str, Any]) -> SplitSettings:
    """Read a split file's settings. Any that are also `given` must agree with them."""
    content = read_split(path)
    stored = setting_keys(content["settings"])
    name = given.get("test_dataset")
    if bool(name) != (len(content["datasets"]) > 1):
        fix = "Leave out" if name else "Name your copy of it with"
        raise UsageError(
            f"{path} tests on {'the same' if name else 'a second'} dataset.",
            f"{fix} {setting('test_dataset')}.",
        )
    settings = split_settings(**stored, test_dataset=name)
    stored = (vars(settings.calibration) if settings.calibration else {}) | stored
    for key, value in given.items():
        if stored.get(key, value) != value:
            raise UsageError(
                f"{path} has {setting(key, stored[key])}, and you gave {setting(key, value)}.",
                f"Leave out {setting(key)}: the file sets it.",
            )
    return settings


def check_same_split(path: Path, split: Split) -> None:
    """Refuse a split that is not the one in the file, and say how the data differs."""
    content = read_split(path)
    for theirs, dataset in zip(content["datasets"], split.datasets, strict=True):
        _check_data(path, theirs, dataset)
    if split.fingerprint != content["fingerprint"]:
        raise UsageError(
            f"{path} was made by a release of bpbench that splits differently.",
            "Use the same release in both places.",
        )
