"""Prints, as JSON, what the `bpbench` on the path offers to a program, one fact to a line.

It is run as a script under any release, so it imports only what every release has.
"""

import ast
import inspect
import json
from dataclasses import is_dataclass
from enum import EnumType
from pathlib import Path
from typing import get_args

import typer

import bpbench
from bpbench.cli.main import build_app
from bpbench.models import baselines, protocol, registry


def parameter_facts(name, parameter):
    yield f"{name} exists"
    if not parameter.required:
        yield f"{name} is optional"
    yield f"{name} takes {'no value' if getattr(parameter, 'is_flag', False) else 'a value'}"
    if parameter.multiple:
        yield f"{name} repeats"
    if parameter.default not in (None, False) and not parameter.required:
        yield f"{name} defaults to {parameter.default}"
    if parameter.envvar:
        yield f"{name} reads {parameter.envvar}"


def choices(annotation):
    if isinstance(annotation, EnumType):
        return [member.value for member in annotation]
    return [choice for inner in get_args(annotation) for choice in choices(inner)]


def command_facts(command):
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    for parameter in command.params:
        spellings = parameter.opts + parameter.secondary_opts
        if parameter in arguments:
            spellings = [f"argument {arguments.index(parameter)}"]
        for spelling in spellings:
            yield from parameter_facts(spelling, parameter)
            for choice in choices(command.callback.__annotations__.get(parameter.name)):
                yield f"{spelling} accepts {choice}"
    yield f"needs {sum(parameter.required for parameter in command.params)} values"


def call_facts(name, function):
    parameters = inspect.signature(function).parameters.values()
    for place, parameter in enumerate(parameters):
        yield f"{name} takes {parameter.name}"
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"{name} takes {parameter.name} in place {place}"
        if parameter.default is not parameter.empty:
            yield f"{name} has {parameter.name}={parameter.default!r}"
    yield f"{name} needs {sum(each.default is each.empty for each in parameters)} arguments"


def object_facts(name, value):
    yield f"{name} exists"
    if inspect.isfunction(value) or is_dataclass(value):
        yield from call_facts(name, value)
    if inspect.isclass(value):
        for member, found in vars(value).items():
            if member[0] != "_" or member == "__len__":
                yield from object_facts(f"{name}.{member}", found)


def module_facts(module):
    for name, value in vars(module).items():
        if name[0] != "_" and getattr(value, "__module__", None) == module.__name__:
            yield from object_facts(name, value)


def key_facts(schema):
    """Of a registry file. A nested record's keys count under the key that holds it."""

    def walk(node, path):
        if "$ref" in node:
            yield from walk(schema["$defs"][node["$ref"].rpartition("/")[2]], path)
        for choice in node.get("enum", ()):
            yield f"{path} accepts {choice}"
        for key, child in node.get("properties", {}).items():
            yield f"{path}.{key} exists"
            yield from walk(child, f"{path}.{key}")
        choices = *node.get("anyOf", ()), *node.get("allOf", ())
        for child in (*choices, node.get("items"), node.get("additionalProperties")):
            if isinstance(child, dict):
                yield from walk(child, path)

    return walk(schema, "entry")


def defined_in(module):
    """Read from its source, since importing it may load Keras."""
    path = Path(bpbench.__file__).parents[1].joinpath(*module.split(".")).with_suffix(".py")
    kinds = (ast.FunctionDef, ast.ClassDef)
    return [node.name for node in ast.parse(path.read_text()).body if isinstance(node, kinds)]


def builder_facts():
    """Runs and users' registries name these by their paths."""
    models = Path(registry.__file__).parent
    for path in [models / "layers.py", *sorted(models.glob("papers/*.py"))]:
        module = ".".join(("bpbench.models", *path.relative_to(models).with_suffix("").parts))
        yield from (f"{module}:{name}" for name in defined_in(module) if name[0] != "_")


def offered():
    program = typer.main.get_command(build_app())
    facts = {
        f"bpbench {name}".strip(): command_facts(command)
        for name, command in {"": program, **program.commands}.items()
    }
    facts["bpbench.__all__"] = [
        fact for name in bpbench.__all__ for fact in object_facts(name, getattr(bpbench, name))
    ]
    facts |= {module.__name__: module_facts(module) for module in (baselines, protocol, registry)}
    facts["builders"] = builder_facts()
    facts["registry keys"] = key_facts(registry.Entry.model_json_schema())
    facts["models"] = [entry.name for entry in registry.load_registry().entries]
    return {group: list(dict.fromkeys(lines)) for group, lines in facts.items()}


if __name__ == "__main__":
    print(json.dumps(offered()))
