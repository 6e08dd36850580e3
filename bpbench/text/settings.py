"""YAML settings files (recipes, registries, profiles), and their errors in plain words."""

import re
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args

import yaml
from pydantic import BaseModel, ValidationError

from bpbench.errors import UsageError, did_you_mean
from bpbench.text.decoding import display_name, read_text

MAX_YAML_CHARS = 1 << 20
MAX_YAML_DEPTH = 32
MAX_YAML_VALUES = 200_000
"""Counted with every alias expanded."""
_SHOWN_PROBLEMS = 8

Settings = TypeVar("Settings", bound=BaseModel)
_SafeLoader: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


class _Loader(_SafeLoader):
    """Reads numbers as YAML 1.2 does. In 1.1, `1e-3` is text, `60:45` is 3645 and `010` is 8."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value != "<<":
                if key.value in seen:
                    problem = f"'{key.value}' is given twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


_INT, _FLOAT, _DATE = (f"tag:yaml.org,2002:{kind}" for kind in ("int", "float", "timestamp"))
_Loader.yaml_implicit_resolvers = {
    first: [entry for entry in entries if entry[0] not in (_INT, _FLOAT, _DATE)]
    for first, entries in _SafeLoader.yaml_implicit_resolvers.items()
}
_Loader.add_implicit_resolver(_INT, re.compile(r"[-+]?(0|[1-9][0-9_]{0,40})$"), "-+0123456789")
_Loader.add_implicit_resolver(
    _FLOAT,
    re.compile(
        r"[-+]?(([0-9][0-9_]*\.[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[0-9]+[eE][-+]?[0-9]+|\.inf)$"
    ),
    "-+.0123456789",
)


def load_yaml(path: Path | str) -> Any:
    """Read one YAML (or JSON) document. An empty file gives None."""
    name = display_name(path)
    text = read_text(path)
    if len(text) > MAX_YAML_CHARS:
        raise UsageError(f"{name} is over the limit of {MAX_YAML_CHARS >> 20} MB for settings.")
    # Text pasted from a web page is indented with no-break spaces, which YAML takes for letters.
    text = text.replace("\xa0", " ")
    try:
        _check_size(text, name)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        if "nesting depth" in str(error.problem):
            raise _too_deep(name) from None
        number = error.problem_mark.line if error.problem_mark else 0
        line = "".join(text.split("\n")[number : number + 1])
        fix = "Indent with spaces, not tabs." if "\t" in line else line.strip()[:80]
        raise UsageError(f"{name}, line {number + 1}: {error.problem}.", fix) from None
    except (yaml.YAMLError, ValueError, LookupError, AttributeError) as error:
        raise UsageError(f"{name} is not valid YAML: {str(error).splitlines()[0]}.") from None


def _too_deep(name: str) -> UsageError:
    return UsageError(f"{name} is nested deeper than the limit of {MAX_YAML_DEPTH} levels.")


def _check_size(text: str, name: str) -> None:
    """Walk the events, which needs no recursion, before anything is built."""
    anchored: dict[Hashable, tuple[float, float]] = {}
    opened: list[tuple[Hashable, float]] = []
    deepest: list[float] = [0]
    values: float = 0
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            anchored[event.anchor] = (1, float("inf"))
            opened.append((event.anchor, values))
            deepest.append(len(opened))
            values += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            depth = deepest.pop()
            anchored[anchor] = (values - before, depth - len(opened))
            deepest[-1] = max(deepest[-1], depth)
        elif isinstance(event, yaml.AliasEvent):
            size, depth = anchored.get(event.anchor, (1, 0))
            values += size
            deepest[-1] = max(deepest[-1], len(opened) + depth)
        else:
            values += 1
        if deepest[-1] > MAX_YAML_DEPTH:
            raise _too_deep(name)
        if values > MAX_YAML_VALUES:
            raise UsageError(f"{name} expands to more than the limit of {MAX_YAML_VALUES} values.")


def validate(model: type[Settings], data: Any, where: str) -> Settings:
    """Check `data` against a pydantic model. `where` names the file or entry in the error."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        # A misspelt key also shows as a missing one; the misspelling is the cause.
        errors = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        problems = list(dict.fromkeys(_describe(model, problem) for problem in errors))
        raise UsageError(
            f"{where}: {problems[0]}", "\n".join(problems[1:_SHOWN_PROBLEMS])
        ) from None


def _describe(model: type[BaseModel], problem: Mapping[str, Any]) -> str:
    location = problem["loc"]
    key = ".".join(map(str, location))
    given = repr(problem["input"])[:60]
    if problem["type"] == "extra_forbidden":
        known = _keys_at(model, location[:-1])
        hint = did_you_mean(str(location[-1]).lower(), known)
        return f"unknown key '{key}'.{hint or f' The keys here are {_listed(known)}.'}"
    if problem["type"] == "missing":
        return f"the key '{key}' is missing."
    if problem["type"] in ("model_type", "dict_type", "dataclass_type"):
        return f"{key or 'it'} should hold `key: value` lines, not {given}."
    message = problem["msg"].removeprefix("Value error, ").rstrip(".")
    if problem["type"] == "value_error":
        return f"{key}: {message}." if key else f"{message}."
    hint = ""
    if problem["type"] == "literal_error":
        hint = did_you_mean(str(problem["input"]), re.findall(r"'([^']*)'", message))
    elif re.fullmatch(r"'[-+]?\d+,\d+'", given):
        hint = " Write numbers with a decimal point and no commas."
    return f"{key} is {given}: {message[0].lower()}{message[1:]}.{hint}"


def _listed(keys: list[str]) -> str:
    return ", ".join(keys) or "fixed"


def _keys_at(model: type, location: tuple[str | int, ...]) -> list[str]:
    models = [model]
    for step in location:
        # A step that is no field is a list index, a dictionary key or a union's tag.
        inner = [_fields(owner)[step] for owner in models if step in _fields(owner)]
        if inner:
            models = [nested for annotation in inner for nested in _models_in(annotation)]
    return list(dict.fromkeys(key for owner in models for key in _fields(owner)))


def _fields(model: type) -> dict[Any, Any]:
    if issubclass(model, BaseModel):
        return {field.alias or name: field.annotation for name, field in model.model_fields.items()}
    return {name: field.type for name, field in getattr(model, "__dataclass_fields__", {}).items()}


def _models_in(annotation: Any) -> Iterator[type]:
    if isinstance(annotation, type) and not get_args(annotation) and _fields(annotation):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)
