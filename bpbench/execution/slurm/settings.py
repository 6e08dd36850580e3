"""SLURM settings from a YAML profile and from flags."""

import re
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from bpbench.errors import UsageError
from bpbench.execution.tasks import Slurm
from bpbench.text.settings import load_yaml, validate

_NAME = (r"\w[\w.,:@+/-]*", "Use letters, digits and . , : @ + / _ - only.")
# Each value becomes a line of a job script, so nothing else may pass.
_FORMS = {
    "partition": _NAME,
    "account": _NAME,
    "qos": _NAME,
    "constraint": (r"[\w.,&|*()\[\]:+-]+", "Give features as `sbatch --constraint` takes them."),
    "time": (r"(\d+-)?\d+(:\d+){0,2}", "Give minutes (90), H:MM:SS (1:30:00) or D-H (2-0)."),
    "mem": (r"(?i)\d+([KMGT]B?)?", "Give a whole number and a unit, as in 8G or 1500M."),
}


class _Profile(BaseModel):
    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)

    partition: str | None = None
    account: str | None = None
    qos: str | None = None
    constraint: str | None = None
    time: str | None = None
    mem: str | None = None
    cpus: int = Field(default=1, ge=1)
    gpus: int = Field(default=0, ge=0)
    max_jobs: int | None = Field(default=None, ge=1)


def slurm_settings(profile: Path | None, flags: dict[str, Any], detach: bool) -> Slurm:
    """A flag overrides the profile."""
    stored = validate(_Profile, load_yaml(profile) or {}, str(profile)) if profile else _Profile()
    values = validate(_Profile, stored.model_dump() | flags, "the SLURM flags").model_dump()
    for key, (form, fix) in _FORMS.items():
        if values[key] is not None and not re.fullmatch(form, values[key]):
            where = f"--{key}" if key in flags else f"{profile}: {key}"
            raise UsageError(f"{where} {values[key]!r} is not a value that SLURM takes.", fix)
    return Slurm(**values, detach=detach)
