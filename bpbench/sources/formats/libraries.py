"""The optional libraries that some formats need."""

from importlib import import_module
from typing import Any

from bpbench.errors import UsageError

LIBRARIES = {
    "vital": (".vital files", "vitaldb", "pip install vitaldb"),
    "edf": ("EDF files", "edfio", "pip install edfio"),
    "flac": ("FLAC signal files", "soundfile", "pip install --force-reinstall soundfile"),
}


def load_library(file_format: str) -> Any:
    """Never raises RecordError: a missing library is no record's fault, and must stop the run."""
    files, module, install = LIBRARIES[file_format]
    try:
        return import_module(module)
    except (ImportError, OSError) as error:
        raise UsageError(
            f"reading {files} needs the {module} package, which did not load: {error}",
            f"Run `{install}`.",
        ) from None
