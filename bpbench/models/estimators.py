"""Makes a `Model` of whatever a user's builder returns."""

from typing import Any

from bpbench.errors import UsageError
from bpbench.models.entry import Entry
from bpbench.models.protocol import Model

_METHODS = ("parameters", "fit", "predict", "finetuned", "save", "load")


def as_model(built: Any, entry: Entry) -> Model:
    if missing := [name for name in _METHODS if not hasattr(built, name)]:
        raise UsageError(
            f"the builder of '{entry.name}' gave a {type(built).__name__}, "
            f"which lacks {', '.join(missing)}.",
            "For a Keras network, add `training: {}` to the entry.",
        )
    model: Model = built
    return model
