"""Lets a model that exists only as a Python object be evaluated like any entry of a registry.

The object is pickled into a temporary folder, from which the worker processes read it. No pickle
reaches the workspace.
"""

import dis
import hashlib
import io
import json
import sys
import sysconfig
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from site import getusersitepackages
from tempfile import TemporaryDirectory
from types import CodeType, ModuleType
from typing import Any, Final

import cloudpickle

from bpbench.errors import UsageError
from bpbench.models.estimators import check_model
from bpbench.models.registry import Entry
from bpbench.text.settings import validate

# A run's identity holds this file's checksum. It holds the demographics too if they are named.
_BUILDER_FILE: Final = """\
# {identity} may use age_years, sex and bmi.
import pickle
from pathlib import Path

_PICKLED = Path(__file__).with_name("object.pickle").read_bytes()
_features = pickle.loads(_PICKLED)[1]


def build():
    return pickle.loads(_PICKLED)[0]


def features(inputs):
    return _features(inputs)
"""


class _Pickler(cloudpickle.Pickler):
    """Notes the packages whose code the pickle names, and so does not hold."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.packages: set[str] = set()

    def reducer_override(self, value: Any) -> Any:
        names = [getattr(value, "__module__", None)]
        if isinstance(value, ModuleType):
            names = [value.__name__]
        elif isinstance(value, CodeType):
            names = [op.argval for op in dis.get_instructions(value) if op.opname == "IMPORT_NAME"]
        self.packages |= {name.partition(".")[0] for name in names if isinstance(name, str)}
        return super().reducer_override(value)


def _may_be_edited(package: str) -> bool:
    """Tell whether a package is the user's own. A pickle holds all that it needs of `__main__`."""
    if package in ("__main__", "bpbench", *sys.stdlib_module_names):
        return False
    try:
        spec = find_spec(package)
    except (ImportError, ValueError):
        return True
    installed = (*map(sysconfig.get_path, ("purelib", "platlib")), getusersitepackages())
    return not (spec and spec.origin and any(map(Path(spec.origin).is_relative_to, installed)))


def _pickled(model: Any, features: Callable[..., Any] | None, name: str) -> tuple[bytes, str]:
    """Return the pickle, and an identity that differs whenever the model may have changed."""
    pickler = _Pickler(file := io.BytesIO())
    try:
        if hasattr(model, "__sklearn_clone__"):
            # What it was fitted on before may include test subjects.
            model = model.__sklearn_clone__()
        pickler.dump((model, features))
    except Exception as error:
        raise UsageError(
            f"the model '{name}' cannot be copied to a worker process: {error}",
            "Create what cannot be copied inside `fit`, or name a builder in a registry file.",
        ) from error
    # An imported file may differ from the code in memory, so no checksum can stand for it.
    is_unknown = any(map(_may_be_edited, pickler.packages))
    data = file.getvalue()
    return data, uuid.uuid4().hex if is_unknown else hashlib.sha256(data).hexdigest()


@contextmanager
def registry_of(
    model: Any, name: str, features: Callable[..., Any] | None, spec: Mapping[str, Any]
) -> Iterator[Path]:
    """Yield a temporary registry file whose one entry builds a copy of `model`."""
    check_model(model, name)
    if not (features is None or callable(features)):
        raise UsageError(
            f"features= is a {type(features).__name__}.",
            "Give a function from `Inputs` to an array with one row for each segment.",
        )
    settings = {"name": name, "builder": "object.py:build", "input": spec}
    settings |= {"features": "object.py:features"} if features else {}
    entry = validate(Entry, settings, f"the model '{name}'")
    data, identity = _pickled(model, features, name)
    with TemporaryDirectory() as folder:
        Path(folder, "object.pickle").write_bytes(data)
        Path(folder, "object.py").write_text(_BUILDER_FILE.format(identity=identity))
        content = entry.model_dump(mode="json", include={"builder", "features", "input"})
        (path := Path(folder, "registry.yaml")).write_text(json.dumps({"models": {name: content}}))
        yield path
