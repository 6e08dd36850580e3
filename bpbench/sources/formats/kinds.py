"""Which reader a file's name calls for."""

import re

FORMATS = {
    ".hea": "wfdb",
    **dict.fromkeys((".csv", ".tsv", ".tab", ".txt"), "text"),
    **dict.fromkeys((".csv.gz", ".tsv.gz", ".tab.gz", ".txt.gz"), "text"),
    **dict.fromkeys((".xlsx", ".xlsm"), "text"),
    ".mat": "mat",
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), "hdf5"),
    **dict.fromkeys((".npy", ".npz"), "numpy"),
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
    ".edf": "edf",
    ".vital": "vital",
}
_EXTENSION = re.compile(r"(?<=[^/])\.[a-z0-9]+(\.gz)?$", re.I)


def extension(name: str) -> str:
    """Return a file's extension in lower case, with any `.gz`."""
    match = _EXTENSION.search(name)
    return match[0].lower() if match else ""


def without_extension(name: str) -> str:
    """Remove an extension that a reader knows; any other dot is part of the name."""
    ending = extension(name)
    return name[: -len(ending)] if ending in FORMATS or ending == ".dat" else name
