"""Results on standard output."""

import json
import math
from pathlib import PurePath
from typing import Any

from bpbench.console import printable


def _strict(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, PurePath) else value


def print_json(value: Any) -> None:
    """Print strict JSON: `null` stands for NaN and infinity."""
    print(json.dumps(_strict(value), indent=2, allow_nan=False))


def print_text(text: str) -> None:
    print(printable(text))
