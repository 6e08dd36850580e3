"""A saved model's folder, and the ZIP of it that stands in for a model that ONNX cannot hold."""

import io
import re
import stat
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath, PureWindowsPath
from tempfile import TemporaryDirectory
from typing import Any, Final

from bpbench.errors import BpbenchError, UsageError
from bpbench.models.entry import Entry
from bpbench.models.portable.card import MOST_BYTES, Provenance, check_file, refused
from bpbench.storage.checksummed import DamagedFileError, json_text, read_json
from bpbench.storage.fingerprint import file_checksum
from bpbench.text.keys import Keys
from bpbench.text.settings import validate

MANIFEST: Final = "model.json"

_MOST_MEMBERS: Final = 10_000
_MOST_DEPTH: Final = 4
"""Of archives within archives. A `.keras` file is itself a ZIP."""
_MOST_RATIO: Final = 200
_ALWAYS_FINE_BYTES: Final = 64 << 20
_HDF5_SIGNATURE: Final = b"\x89HDF\r\n\x1a\n"


class Manifest(Keys):
    entry: Entry
    files: dict[str, str]
    """The checksum of each other file of the folder."""
    provenance: Provenance | None = None
    """A run of format 1 or 2 has none."""


def _stays_inside(name: str) -> bool:
    path = PurePosixPath(name)
    return not (path.is_absolute() or ".." in path.parts or re.search(r"[\\:\0]", name))


def read_manifest(folder: Path) -> Manifest:
    """Read a saved model's manifest, and check each of its files against it."""
    path = folder / MANIFEST
    if not path.is_file():
        raise UsageError(
            f"{folder} is not a saved model: it has no {MANIFEST}.",
            "`bpbench evaluate` saves one in each run's `model` folder.",
        )
    manifest = validate(Manifest, read_json(path, "model"), str(path))
    for name, checksum in manifest.files.items():
        if not _stays_inside(name):
            raise UsageError(f"{path} lists '{name}', which lies outside the model's folder.")
        if not (folder / name).is_file() or file_checksum(folder / name) != checksum:
            raise DamagedFileError(
                f"{folder / name} is missing or damaged.", "Copy or train the model again."
            )
    return manifest


def _without_folders(settings: dict[str, Any]) -> dict[str, Any]:
    """Keep only the name of each file that an entry names."""
    names = {
        key: PureWindowsPath(settings[key]).name
        for key in ("builder", "features", "weights")
        if settings.get(key)
    }
    refiner = {"refiner": _without_folders(settings["refiner"])} if settings.get("refiner") else {}
    return settings | names | refiner


def packed(folder: Path, provenance: Provenance | None) -> bytes:
    """Return a ZIP of a saved model. The same model always gives the same bytes."""
    content = read_manifest(folder).model_dump(mode="json")
    content["entry"] = _without_folders(content["entry"])
    content["provenance"] = provenance and provenance.model_dump(mode="json")
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        archive.writestr(zipfile.ZipInfo(MANIFEST), json_text("model", content))
        for name in content["files"]:
            archive.writestr(zipfile.ZipInfo(name), (folder / name).read_bytes())
    return data.getvalue()


class _Inspection:
    """Checks what an archive holds, at any depth. A problem is raised as a `ValueError`."""

    def __init__(self, file_bytes: int) -> None:
        self._limit_bytes = min(MOST_BYTES, max(_ALWAYS_FINE_BYTES, _MOST_RATIO * file_bytes))

    def _check_size(self, size_bytes: int) -> None:
        if size_bytes > self._limit_bytes:
            raise ValueError(
                f"it is too large: it unpacks to {size_bytes:,} bytes, over the limit of "
                f"{self._limit_bytes:,} for a file of its size"
            )

    def members(self, source: Path | io.BytesIO) -> Iterator[tuple[str, bytes]]:
        with zipfile.ZipFile(source) as archive:
            members = [member for member in archive.infolist() if not member.is_dir()]
            if len(members) > _MOST_MEMBERS:
                raise ValueError(f"it holds {len(members):,} files, over {_MOST_MEMBERS:,}")
            self._check_size(sum(member.file_size for member in members))
            for member in members:
                name = member.filename
                if not _stays_inside(name):
                    raise ValueError(f"its member '{name}' lies outside the model's folder")
                if stat.S_ISLNK(member.external_attr >> 16):
                    raise ValueError(f"its member '{name}' is a link")
                if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise ValueError(f"its member '{name}' is compressed in an unknown way")
                with archive.open(member) as file:
                    # With a limit, so that a false size cannot fill the memory.
                    yield name, file.read(member.file_size + 1)

    def check_content(self, name: str, data: bytes, depth: int = 1) -> None:
        """Look inside the two formats that can hide a large size or name another file."""
        # HDF5 may begin after a user block, whose size is a power of two.
        if any(data.startswith(_HDF5_SIGNATURE, at) for at in (0, *(2**n for n in range(9, 31)))):
            self._check_hdf5(name, data)
        if name.lower().endswith((".zip", ".keras", ".skops")):
            if depth >= _MOST_DEPTH:
                raise ValueError(f"its archives are nested more than {_MOST_DEPTH} deep")
            for inner, content in self.members(io.BytesIO(data)):
                self.check_content(inner, content, depth + 1)

    def _check_hdf5(self, name: str, data: bytes) -> None:
        import h5py

        with h5py.File(io.BytesIO(data), "r") as file:
            links: list[tuple[str, object]] = []
            file.visititems_links(lambda key, link: links.append((key, link)))
            if not all(isinstance(link, h5py.HardLink) for _, link in links):
                raise ValueError(f"its member '{name}' holds a link")
            arrays = [file[key] for key, _ in links if isinstance(file[key], h5py.Dataset)]
            if any(array.external or array.is_virtual for array in arrays):
                raise ValueError(f"its member '{name}' keeps its data in another file")
            self._check_size(sum((array.size or 0) * array.dtype.itemsize for array in arrays))


def _unpack(path: Path, root: Path) -> Path:
    inspection = _Inspection(path.stat().st_size)
    for name, data in inspection.members(path):
        inspection.check_content(name, data)
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        with (root / name).open("xb") as file:
            file.write(data)
    # Someone who zips a `model` folder by hand gets the folder too.
    for folder in (root, *sorted(root.iterdir())):
        if (folder / MANIFEST).is_file():
            return folder
    raise ValueError(f"it holds no {MANIFEST}, so it is not a model that bpbench exported")


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """Check a ZIP, and yield its folder. Any error in the block is reported as the file's."""
    check_file(path)
    with TemporaryDirectory() as root:
        try:
            yield _unpack(path, Path(root))
        except BpbenchError as error:
            if isinstance(error, DamagedFileError):
                raise refused(path, error.cause.replace(f"{root}/", "")) from None
            raise type(error)(error.cause.replace(root, str(path)), error.fix) from None
        except (zipfile.BadZipFile, zlib.error, EOFError) as error:
            raise refused(path, f"it is damaged, or is not a ZIP file ({error})") from None
        except Exception as error:
            # A file with valid checksums can still hold anything, so any reader may fail on it.
            raise refused(path, str(error) or type(error).__name__) from error
