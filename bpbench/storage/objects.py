"""Python objects on disk, in skops's format. Reading one builds only the types that are trusted."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any, Final
from zipfile import ZIP_DEFLATED

import numpy as np

from bpbench.errors import first_few

_TREE: Final = "sklearn.tree._tree.Tree"
_HISTOGRAM_TREE: Final = "sklearn.ensemble._hist_gradient_boosting.predictor.TreePredictor"
_ALSO_TRUSTED: Final = {
    # These only hold values. Fitting a common estimator makes them, and skops does not list them.
    "numpy.dtype",
    "sklearn.gaussian_process.kernels.ConstantKernel",
    "sklearn.gaussian_process.kernels.Product",
    "sklearn.gaussian_process.kernels.RBF",
    "sklearn.metrics._regression.mean_absolute_error",
    "sklearn.metrics._regression.mean_squared_error",
    "sklearn.metrics._regression.r2_score",
    "sklearn.metrics._regression.root_mean_squared_error",
    "sklearn.metrics._scorer._PassthroughScorer",
    "sklearn.metrics._scorer._Scorer",
    "sklearn.model_selection._split.KFold",
    "sklearn.neural_network._stochastic_optimizers.AdamOptimizer",
    "sklearn.neural_network._stochastic_optimizers.SGDOptimizer",
    "sklearn.utils._bunch.Bunch",
    # skops leaves these out since scikit-learn does not check their indices. `_check_trees` does.
    _TREE,
    _HISTOGRAM_TREE,
}
_USER_FILE: Final = "bpbench_user_"
"""How the module name of a user's file starts. The rest changes when the file is moved."""


def write_object(path: Path, value: Any) -> None:
    import skops.io

    skops.io.dump(value, path, compression=ZIP_DEFLATED, compresslevel=1)


def _tree_nodes(value: Any) -> tuple[Any, ...] | None:
    """Return a tree's columns: whether each node splits, its two children, and its feature."""
    kind = f"{type(value).__module__}.{type(value).__name__}"
    if kind == _TREE:
        return value.children_left != -1, value.children_left, value.children_right, value.feature
    if kind == _HISTOGRAM_TREE:
        nodes = value.nodes
        if nodes["is_categorical"].any():
            raise ValueError("it holds a tree with categorical splits, which cannot be checked")
        return nodes["is_leaf"] == 0, nodes["left"], nodes["right"], nodes["feature_idx"]
    return None


def _check_trees(value: Any, seen: set[int], features: int = 0) -> None:
    """Refuse a tree that would loop, or read outside its nodes or its estimator's `features`."""
    if id(value) in seen:
        return
    seen.add(id(value))
    if nodes := _tree_nodes(value):
        splits, left, right, feature = nodes
        node = np.arange(len(splits))
        is_sound = (np.minimum(left, right) > node) & (np.maximum(left, right) < len(node))
        is_sound &= (feature >= 0) & (feature < features)
        if not (len(node) and is_sound[splits].all()):
            raise ValueError("it holds a tree whose indices are out of range")
        return
    held = value if isinstance(value, dict) else getattr(value, "__dict__", {})
    inside = list(held.values())
    if isinstance(value, list | tuple | set):
        inside += value
    elif isinstance(value, np.ndarray) and value.dtype == object:
        inside += list(value.flat)
    for each in inside:
        _check_trees(each, seen, held.get("n_features_in_", features))


def _defining_module(type_name: str, modules: Sequence[ModuleType]) -> ModuleType | None:
    """Find which of the modules defines a class or function. An import does not count."""
    stored_in, _, name = type_name.rpartition(".")
    for module in modules:
        may_have_moved = stored_in.startswith(_USER_FILE) and module.__name__.startswith(_USER_FILE)
        defined_in = getattr(vars(module).get(name), "__module__", None)
        if defined_in == module.__name__ and (may_have_moved or stored_in == defined_in):
            return module
    return None


@contextmanager
def _aliased(modules: dict[str, ModuleType]) -> Iterator[None]:
    before = {name: sys.modules[name] for name in modules if name in sys.modules}
    sys.modules.update(modules)
    try:
        yield
    finally:
        for name in modules:
            del sys.modules[name]
        sys.modules.update(before)


def read_object(path: Path, like: Any, own_modules: Sequence[ModuleType]) -> Any:
    """Read an object, or raise a `ValueError` if it holds a type that is not trusted.

    Beside the safe types, two kinds are trusted: those in `like`, an object that the user's own
    code has just built, and those that are defined in the user's `own_modules`.
    """
    import skops.io

    types = skops.io.get_untrusted_types(file=path)
    own = {name: module for name in types if (module := _defining_module(name, own_modules))}
    trusted = {*_ALSO_TRUSTED, *own, *skops.io.get_untrusted_types(data=skops.io.dumps(like))}
    if untrusted := [name for name in types if name not in trusted]:
        raise ValueError(f"it holds {first_few(untrusted)}, which bpbench does not trust")
    with _aliased({name.rpartition(".")[0]: module for name, module in own.items()}):
        value = skops.io.load(path, trusted=types)
    _check_trees(value, set())
    return value
