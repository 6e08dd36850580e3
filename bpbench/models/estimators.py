"""Makes a `Model` of whatever a user's builder returns: any object with `fit` and `predict`."""

import copy
import inspect
import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, Final

import numpy as np

from bpbench.arrays import Samples, with_map
from bpbench.console import log
from bpbench.errors import BpbenchError, UsageError
from bpbench.models import builders
from bpbench.models.budgets import EXAMPLES
from bpbench.models.entry import Entry
from bpbench.models.protocol import Batch, Examples, FitReport, FitSettings, Inputs, Model
from bpbench.storage.objects import read_object, write_object

MOST_TABLE_BYTES: Final = 1 << 30
_METHODS: Final = ("parameters", "fit", "predict", "finetuned", "save", "load")
_STATE: Final = "bpbench-state.skops"
_WHY_NOT_STORED: Final = "not-stored.txt"
_PIECE_ROWS: Final = 1_024
_CHECKED_ROWS: Final = 64


class NotStoredError(UsageError):
    """A run holds no trained model that can be loaded. Training it again gives one."""


def _has(built: Any, *methods: str) -> bool:
    return all(callable(getattr(built, name, None)) for name in methods)


def _takes_spec(builder: Callable[..., Any], options: dict[str, Any]) -> bool:
    first = next(iter(inspect.signature(builder).parameters.values()), None)
    if first is None or first.name in options or hasattr(builder, "get_params"):
        return False
    is_positional = first.kind not in (first.KEYWORD_ONLY, first.VAR_KEYWORD)
    return is_positional and ("spec" in first.name or first.default in (first.empty, None))


def call_builder(entry: Entry) -> Any:
    """Call the entry's builder, with the input spec unless it has no parameter for that."""
    assert entry.builder
    # A stored model from anyone may name a built-in function, so it never chooses all arguments.
    with_spec = builders.is_built_in(entry.builder) or _takes_spec(
        builders.resolve(entry.builder), entry.options
    )
    return builders.call(entry.builder, *([entry.input] if with_spec else []), **entry.options)


def _fits_on_arrays(built: Any, name: str) -> bool:
    """Tell `fit(X, y)` from `fit(train, validation, settings)`."""
    signature = inspect.signature(built.fit)

    def accepts(count: int) -> bool:
        with suppress(TypeError):
            return bool(signature.bind(*range(count)))
        return False

    first, second, *_ = [*signature.parameters, "", ""]
    if accepts(2) and first != "train" and not (accepts(3) and _has(built, *_METHODS)):
        return True
    if accepts(3) and second.lower() != "y":
        return False
    raise UsageError(
        f"the model '{name}' has fit{signature}, which bpbench cannot call.",
        "Write it as fit(X, y), or as fit(train, validation, settings).",
    )


def _pressures(answer: Any, rows: int, method: str = "predict") -> Samples:
    values = np.asarray(answer, np.float32)
    if values.shape not in ((rows, 2), (rows, 3)):
        raise BpbenchError(
            f"its `{method}` gave the shape {values.shape}, for {rows} segments.",
            "A model must return one row for each segment: SBP, DBP and optionally MAP.",
        )
    return with_map(values)


class _Adapter:
    """Stores a user's object with skops, if it then loads and gives the same answers."""

    def __init__(self, built: Any, entry: Entry) -> None:
        self._built, self._entry = built, entry
        self._training_sample: Inputs | None = None

    def predict(self, inputs: Inputs) -> Samples:
        raise NotImplementedError

    def _state(self) -> Any:
        raise NotImplementedError

    def _restore(self, state: Any) -> None:
        raise NotImplementedError

    def _read(self, path: Path) -> None:
        functions = map(builders.resolve, self._entry.references())
        own = [module for function in functions if (module := inspect.getmodule(function))]
        self._restore(read_object(path, self._state(), own))

    def save(self, folder: Path) -> None:
        path, sample = folder / _STATE, self._training_sample
        try:
            write_object(path, self._state())
            loaded = type(self)(call_builder(self._entry), self._entry)
            loaded._read(path)
            if sample and not np.allclose(
                loaded.predict(sample), self.predict(sample), atol=0.01, equal_nan=True
            ):
                raise ValueError("its predictions change after it is saved and loaded again")
        except (OSError, MemoryError):
            raise
        # An object of any library can fail in any way, and its row does not depend on this.
        except Exception as error:
            path.unlink(missing_ok=True)
            reason = str(error).strip().rstrip(".") or type(error).__name__
            (folder / _WHY_NOT_STORED).write_text(reason, "utf-8")
            log(f"warning: {self._entry.name} is scored, but its model is not stored: {reason}.")

    def load(self, folder: Path) -> None:
        if (why := folder / _WHY_NOT_STORED).is_file():
            raise NotStoredError(
                f"the trained model '{self._entry.name}' was not stored: "
                f"{why.read_text('utf-8', 'replace')}.",
                "Give it `save(folder)` and `load(folder)` methods, and evaluate it again.",
            )
        try:
            self._read(folder / _STATE)
        except Exception as error:
            raise NotStoredError(
                f"{folder / _STATE} cannot be loaded: {str(error).rstrip('.')}.",
                "Use the code and the library versions that trained it, or train it again.",
            ) from error


class _Counted:
    """Examples that count how many of them a model has drawn."""

    def __init__(self, examples: Examples) -> None:
        self._examples, self.drawn = examples, 0

    def __len__(self) -> int:
        return len(self._examples)

    def label_moments(self) -> tuple[Samples, Samples]:
        return self._examples.label_moments()

    def shuffled(self, size: int, seed: int, skip: int = 0) -> Iterator[Batch]:
        return map(self._count, self._examples.shuffled(size, seed, skip))

    def sweep(self, size: int, limit: int | None = None) -> Iterator[Batch]:
        return map(self._count, self._examples.sweep(size, limit))

    def _count(self, batch: Batch) -> Batch:
        self.drawn += len(batch.y)
        return batch


class _StreamingModel(_Adapter):
    """An object with `fit(train, validation, settings)`, given the methods that it lacks."""

    def __init__(self, built: Any, entry: Entry) -> None:
        super().__init__(built, entry)
        # Evaluation asks whether a model has these two.
        if _has(built, "margins"):
            self.margins = lambda inputs: _pressures(
                built.margins(inputs), len(inputs.x), "margins"
            )
        if _has(built, "forecast"):
            self.forecast = built.forecast

    def parameters(self) -> int | None:
        if not _has(self._built, "parameters"):
            return self._entry.parameters
        given = self._built.parameters()
        # PyTorch's method of this name yields the tensors.
        is_tensors = isinstance(given, Iterator)
        return sum(math.prod(each.shape) for each in given) if is_tensors else given

    def fit(self, train: Examples, validation: Examples, settings: FitSettings) -> FitReport:
        started, counted = time.monotonic(), _Counted(train)
        report = self._built.fit(counted, validation, settings)
        train_s = time.monotonic() - started
        self._training_sample = next(train.sweep(_CHECKED_ROWS, _CHECKED_ROWS)).inputs
        if isinstance(report, FitReport):
            return report
        # It may have stopped at the limit, and must then not pass for a whole training.
        return FitReport(train_s, counted.drawn, train_s >= 60 * (settings.max_minutes or math.inf))

    def predict(self, inputs: Inputs) -> Samples:
        return _pressures(self._built.predict(inputs), len(inputs.x))

    def finetuned(self, calibration: Examples, seed: int) -> Model | None:
        tuned = self._built.finetuned(calibration, seed) if _has(self._built, "finetuned") else None
        return None if tuned is None else _StreamingModel(tuned, self._entry)

    def save(self, folder: Path) -> None:
        (self._built.save if _has(self._built, "save", "load") else super().save)(folder)

    def load(self, folder: Path) -> None:
        is_own = _has(self._built, "save", "load") and not (
            (folder / _WHY_NOT_STORED).exists() or (folder / _STATE).exists()
        )
        (self._built.load if is_own else super().load)(folder)

    def _state(self) -> Any:
        if _has(self._built, "state_dict", "load_state_dict"):
            return {name: each.cpu().numpy() for name, each in self._built.state_dict().items()}
        # The builder is given the input spec again, so an attribute that holds it is left out.
        spec = self._entry.input
        return {
            name: each for name, each in vars(self._built).items() if each is not spec or not spec
        }

    def _restore(self, state: Any) -> None:
        if _has(self._built, "state_dict", "load_state_dict"):
            tensor = sys.modules["torch"].tensor
            self._built.load_state_dict({name: tensor(each) for name, each in state.items()})
        else:
            vars(self._built).update(state)


def _seeded_copy(estimator: Any, seed: int) -> Any:
    """Copy an estimator, and set each `random_state` in it that is None."""
    estimator = copy.deepcopy(estimator)
    parts = estimator.get_params(deep=True).values() if _has(estimator, "get_params") else ()
    for part in (estimator, *parts):
        if getattr(part, "random_state", 0) is None:
            part.random_state = seed
    return estimator


class _ArrayModel(_Adapter):
    """An estimator with `fit(X, y)`. A row of features that holds a NaN gets no answer."""

    def __init__(self, built: Any, entry: Entry) -> None:
        super().__init__(built, entry)
        if not entry.features and (entry.calibration or not entry.input):
            needs = "the calibration in it" if entry.calibration else "X, since it has no `input`"
            raise UsageError(
                f"the model '{entry.name}' has fit(X, y), and nothing gives it {needs}.",
                "Give it `features`: a function from `Inputs` to one row for each segment.",
            )
        self._features = builders.resolve(entry.features) if entry.features else None
        self._estimators = [built]
        """One for all targets, or one for each."""

    def parameters(self) -> int | None:
        return self._entry.parameters

    def _rows(self, inputs: Inputs) -> tuple[Samples, Any]:
        """Return X, and which of its rows are finite."""
        count = len(inputs.x)
        given = self._features(inputs) if self._features else inputs.x.reshape(count, -1)
        x = np.asarray(given, np.float32)
        if x.shape[:1] != (count,) or not x.size:
            raise BpbenchError(
                f"its `features` gave the shape {x.shape}, for {count} segments.",
                "Return one row of numbers for each segment.",
            )
        return x[:, None] if x.ndim == 1 else x, np.isfinite(x).reshape(count, -1).all(axis=1)

    def _table(self, train: Examples, settings: FitSettings, row: Samples) -> tuple[Any, Any]:
        """Gather evenly spread examples, within the budget and the bound on memory."""
        allowed = min(len(train), EXAMPLES.get(settings.budget, len(train)))
        limit = min(allowed, max(MOST_TABLE_BYTES // row.nbytes, 1))
        if limit < allowed:
            log(
                f"{self._entry.name}: using {limit:,} of {allowed:,} examples, to limit memory use."
            )
        x = np.empty((limit, *row.shape), np.float32)
        y, filled = np.empty((limit, len(self._entry.targets))), 0
        for batch in train.sweep(_PIECE_ROWS, limit):
            rows, usable = self._rows(batch.inputs)
            piece = slice(filled, filled := filled + int(usable.sum()))
            x[piece], y[piece] = rows[usable], batch.y[usable, : y.shape[1]]
        if not filled:
            column = np.isfinite(rows).reshape(len(rows), -1).sum(axis=0).argmin()
            raise BpbenchError(
                f"each of its {limit:,} training examples has a feature that is not finite, "
                f"most often in column {column}.",
                "Leave that feature out, or fill it in. The data may lack what it is made from.",
            )
        if filled < limit:
            log(f"{self._entry.name}: {limit - filled:,} examples with a NaN are left out.")
        return x[:filled], y[:filled]

    def _fitted(self, x: Samples, y: Any, seed: int) -> Any:
        estimator = _seeded_copy(self._built, seed)
        estimator.fit(x, y)
        return estimator

    def _fit_together(self, x: Samples, y: Any, seed: int) -> list[Any]:
        """Return one estimator for all targets, or none if it takes only one at a time.

        scikit-learn's tags do not say this reliably of a pipeline, and other libraries have none.
        """
        with suppress(TypeError, ValueError):
            estimator = self._fitted(x, y, seed)
            if np.shape(estimator.predict(x[:1])) in ((1, 2), (1, 3)):
                return [estimator]
        return []

    def fit(self, train: Examples, validation: Examples, settings: FitSettings) -> FitReport:
        from threadpoolctl import threadpool_limits

        started, seed = time.monotonic(), settings.seed
        if settings.max_minutes:
            log(f"warning: {self._entry.name} has fit(X, y), which no time limit can stop.")
        self._training_sample = next(train.sweep(_CHECKED_ROWS, _CHECKED_ROWS)).inputs
        x, y = self._table(train, settings, self._rows(self._training_sample)[0][0])
        with threadpool_limits(settings.threads):
            together = [] if self._entry.per_target else self._fit_together(x, y, seed)
            self._estimators = together or [self._fitted(x, column, seed) for column in y.T]
        backend = "scikit-learn" if _has(self._built, "get_params") else ""
        return FitReport(time.monotonic() - started, len(x), backend=backend)

    def predict(self, inputs: Inputs) -> Samples:
        x, usable = self._rows(inputs)
        predicted = np.full((len(x), 3), np.nan, np.float32)
        if usable.any():
            columns = [estimator.predict(x[usable]) for estimator in self._estimators]
            predicted[usable] = _pressures(np.column_stack(columns), int(usable.sum()))
        return predicted

    def finetuned(self, calibration: Examples, seed: int) -> None:
        return None

    def _state(self) -> Any:
        return [vars(estimator) for estimator in self._estimators]

    def _restore(self, state: Any) -> None:
        self._estimators = [copy.deepcopy(self._built) for _ in state]
        for estimator, attributes in zip(self._estimators, state, strict=True):
            vars(estimator).update(attributes)


def check_model(built: Any, name: str) -> None:
    """Refuse an object that bpbench cannot train."""
    if _has(built, "compile", "train_on_batch"):
        raise UsageError(
            f"the model '{name}' is a Keras network, and has no settings for its training.",
            "In its registry entry, add `training: {}`.",
        )
    if isinstance(built, type):
        raise UsageError(
            f"the model '{name}' is the class {built.__name__}, and not an instance of that class.",
            f"Write {built.__name__}().",
        )
    if missing := [method for method in ("fit", "predict") if not _has(built, method)]:
        raise UsageError(
            f"the model '{name}' is a {type(built).__name__}, which lacks {' and '.join(missing)}.",
            "Give a scikit-learn estimator, or any object with `fit` and `predict`.",
        )
    _fits_on_arrays(built, name)


def as_model(built: Any, entry: Entry) -> Model:
    """Give a builder's result the methods of `Model` that it lacks."""
    if builders.is_built_in(str(entry.builder)) and _has(built, *_METHODS):
        model: Model = built
        return model
    check_model(built, entry.name)
    return (_ArrayModel if _fits_on_arrays(built, entry.name) else _StreamingModel)(built, entry)
