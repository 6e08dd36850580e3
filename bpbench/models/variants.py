"""Entries that are made from another: by `extends`, or as the trials of a `search`."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import count, product
from pathlib import Path
from typing import Any, Final

from pydantic import BaseModel

from bpbench.errors import UsageError
from bpbench.models.entry import MOST_TRIALS, Entry
from bpbench.models.portable.weights import with_file_settings
from bpbench.models.publication import Publication
from bpbench.splitting.assignment import seeded_hash
from bpbench.storage.fingerprint import fingerprint
from bpbench.text.settings import validate

Settings = dict[str, Any]

_SEARCH_KEYS: Final = ("search", "search_sample", "search_seed")
_NOT_INHERITED: Final = {"kind", "summary", "fidelity", "parameters", *Publication.model_fields}
"""A variant is not the paper's model, so it has no claim to the paper's name or figures."""
_NOT_SEARCHED: Final = {"name", "extends", "protocols", "recalls", *_SEARCH_KEYS, *_NOT_INHERITED}
_AT_SMALL_BUDGETS: Final = {"learning_rate": "short_learning_rate", "batch": "quick_batch"}


def settings_of(value: Any) -> Any:
    """Return the keys that an entry was given, as nested dictionaries."""
    if not isinstance(value, BaseModel):
        return value
    return {name: settings_of(getattr(value, name)) for name in value.model_fields_set}


def _nested(changes: Mapping[Any, Any]) -> Settings:
    """Turn `{"a.b": 1}` into `{"a": {"b": 1}}`."""
    nested: Settings = {}
    for key, value in changes.items():
        *parents, last = str(key).split(".")
        branch = reduce(lambda inner, name: {name: inner}, parents[::-1], {last: value})
        nested = _merged(nested, branch)
    return nested


def _merged(base: Settings, changes: Settings) -> Settings:
    merged = dict(base)
    for key, value in changes.items():
        is_mapping = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = _merged(base[key], value) if is_mapping else value
    return merged


def changed(base: Settings, changes: Mapping[Any, Any]) -> Settings:
    """Apply changes, whose keys may be dotted, to an entry's settings.

    A new learning rate or batch size holds at every budget. The base's value for small budgets
    would otherwise hide it, and a search would train the same network several times.
    """
    nested = _nested(changes)
    for section in (nested, nested.get("refiner")):
        if isinstance(section, dict) and isinstance(training := section.get("training"), dict):
            hidden = {small: None for key, small in _AT_SMALL_BUDGETS.items() if key in training}
            section["training"] = hidden | training
    return _merged(base, nested)


def value_at(settings: Any, key: str) -> Any:
    """Return the value of a dotted key. Raise `LookupError` or `TypeError` if there is none."""
    return reduce(lambda section, name: section[name], key.split("."), settings)


def _has(settings: Settings, key: str) -> bool:
    try:
        value_at(settings, key)
    except (LookupError, TypeError):
        return False
    return True


def extended(base: Entry, own: Settings) -> Settings:
    """Return the settings of an entry that `extends` another."""
    inherited = {k: v for k, v in settings_of(base).items() if k not in _NOT_INHERITED}
    search = {key: values for key, values in base.search.items() if not _has(_nested(own), key)}
    return changed(inherited, own) | {"search": own.get("search", search) or {}}


def searched_values(search: object, where: str) -> dict[str, list[Any]]:
    """Check the form of a `search`. It may be written with dotted keys or with nested ones."""
    if not isinstance(search, dict):
        raise UsageError(
            f"{where}: `search` is {search!r}, which names no setting.",
            "Write it as `search: {training.learning_rate: [0.001, 0.0001]}`.",
        )
    lists: dict[str, list[Any]] = {}
    for key, values in search.items():
        if isinstance(values, dict):
            lists |= searched_values({f"{key}.{k}": v for k, v in values.items()}, where)
        elif str(key).partition(".")[0] in _NOT_SEARCHED:
            raise UsageError(
                f"{where}: `{key}` cannot be searched.", "That setting has no effect on training."
            )
        elif not (isinstance(values, list) and values):
            raise UsageError(f"{where}: `search` gives `{key}` no list.", "Write it as [a, b].")
        else:
            lists[str(key)] = values
    return lists


@dataclass(frozen=True)
class Trial:
    """One combination of a search's values."""

    values: Settings
    entry: Entry


def _combinations(entry: Entry) -> list[tuple[Any, ...]]:
    lists = list(entry.search.values())
    total = math.prod(map(len, lists))
    if entry.search_sample is None and total > MOST_TRIALS:
        raise UsageError(
            f"the search of '{entry.name}' has {total:,} combinations, and the limit is "
            f"{MOST_TRIALS}.",
            "List fewer values, or add `search_sample: 20` to try a seeded random sample of them.",
        )
    if total <= (entry.search_sample or total):
        return list(product(*lists))
    # A larger sample holds a smaller one, whose trainings are then reused.
    drawn: set[tuple[int, ...]] = set()
    draws = count()
    while len(drawn) != entry.search_sample:
        draw = next(draws)
        hashes = (seeded_hash(entry.search_seed, f"{draw}:{key}") for key in entry.search)
        drawn.add(tuple(each % len(values) for each, values in zip(hashes, lists, strict=True)))
    return [tuple(map(list.__getitem__, lists, places)) for places in sorted(drawn)]


def _shown(value: Any, among: list[Any]) -> Any:
    """Leave out of a file's path the folder that it shares with the other values."""
    if not all(isinstance(each, str) and Path(each).is_absolute() for each in among):
        return value
    return os.path.relpath(value, os.path.commonpath([Path(each).parent for each in among]))


def trials_of(entry: Entry) -> list[Trial]:
    """Return the combinations to train. An entry with no `search` is its own only trial."""
    if not entry.search:
        return [Trial({}, entry)]
    base = {key: value for key, value in settings_of(entry).items() if key not in _SEARCH_KEYS}
    trials: dict[str, Trial] = {}
    for combination in _combinations(entry):
        values = dict(zip(entry.search, combination, strict=True))
        shown = {key: _shown(value, entry.search[key]) for key, value in values.items()}
        where = f"model '{entry.name}' with {shown}"
        trial = Trial(shown, with_file_settings(validate(Entry, changed(base, values), where)))
        # Combinations that would train the same model count as one.
        trials.setdefault(fingerprint(trial.entry.identity()), trial)
    return list(trials.values())
