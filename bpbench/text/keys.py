"""The pydantic types that recipes, registries and suites share."""

import re
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict


class Keys(BaseModel):
    """A part of a settings file. An unknown key is refused."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def matching(pattern: str, advice: str) -> AfterValidator:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(advice)
        return text

    return AfterValidator(check)


def as_list(value: Any) -> list[Any]:
    """Let one value stand for a list of one, and None for an empty list."""
    return value if isinstance(value, list) else [] if value is None else [value]


def _not_yes_or_no(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("give a number, not yes or no")
    return value


NUMERIC = BeforeValidator(_not_yes_or_no)
Names = Annotated[list[str], BeforeValidator(as_list)]
Name = Annotated[
    str, matching(r"[^\W_][\w.+-]{0,63}", "use up to 64 letters, digits and the signs _ . + -")
]
