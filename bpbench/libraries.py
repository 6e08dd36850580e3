"""The optional libraries that some kinds of file need."""

from importlib import import_module
from typing import Any

from bpbench.errors import UsageError

LIBRARIES = {
    "edf": ("EDF files", "edfio", "pip install edfio"),
    "flac": ("FLAC signal files", "soundfile", "pip install --force-reinstall soundfile"),
    "parquet": ("Parquet files", "pyarrow.parquet", "pip install pyarrow"),
}


def load_library(file_format: str) -> Any:
    """Never raises RecordError: a missing library is no record's fault, and must stop the run."""
    files, module, install = LIBRARIES[file_format]
    package = module.partition(".")[0]
    try:
        return import_module(module)
    except (ImportError, OSError) as error:
        raise UsageError(
            f"{files} need the {package} package, which did not load: {error}",
            f"Run `{install}`.",
        ) from None
