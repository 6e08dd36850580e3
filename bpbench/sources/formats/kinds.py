"""Which reader a file's name calls for, and the optional libraries that some readers need."""

import re
from importlib import import_module
from typing import Any

from bpbench.errors import UsageError

FORMATS = {
    ".hea": "wfdb",
    **dict.fromkeys((".csv", ".tsv", ".tab", ".txt"), "text"),
    **dict.fromkeys((".csv.gz", ".tsv.gz", ".tab.gz", ".txt.gz"), "text"),
    ".mat": "mat",
    ".edf": "edf",
    ".vital": "vital",
}
_EXTENSION = re.compile(r"(?<=[^/])\.[a-z0-9]+(\.gz)?$", re.I)
LIBRARIES = {
    "vital": (".vital files", "vitaldb", "pip install vitaldb"),
    "edf": ("EDF files", "edfio", "pip install edfio"),
    "flac": ("FLAC signal files", "soundfile", "pip install --force-reinstall soundfile"),
}


def extension(name: str) -> str:
    """In lower case, with any `.gz`."""
    found = _EXTENSION.search(name)
    return found[0].lower() if found else ""


def without_extension(name: str) -> str:
    """Remove an extension that a reader knows; any other dot is part of the name."""
    ending = extension(name)
    return name[: -len(ending)] if ending in FORMATS or ending == ".dat" else name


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
