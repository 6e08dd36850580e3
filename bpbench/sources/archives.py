"""Unpacks a ZIP, so that every reader sees ordinary files."""

import errno
import os
import shutil
import zipfile
from collections import Counter
from contextlib import suppress
from functools import lru_cache
from pathlib import Path, PureWindowsPath
from tempfile import TemporaryDirectory

from bpbench.errors import BpbenchError, RecordError
from bpbench.sources import limits
from bpbench.spelling import setting
from bpbench.storage.atomic import atomic_folder
from bpbench.storage.checksummed import write_json
from bpbench.storage.fingerprint import file_checksum, fingerprint

RECEIPT = ".receipt.json"
"""Lists the unpacked files with their checksums, so that `clean` deletes no others."""
_REPEATED = "a later file in its archive has the same name, and that one is read instead"
_DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EIO)


def unpack(path: Path, cache: Path | None, unless_beside: bool) -> tuple[Path, dict[str, str]]:
    """Give a folder in `cache` with the archive's files, and the reason for each that is not there.

    The folder is named by the archive's own list of sizes and checksums, so it is made only once.
    """
    try:
        archive = zipfile.ZipFile(path)
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile) as error:
        raise RecordError(
            f"{path.name} is truncated, damaged or not a ZIP archive: {error}"
        ) from None
    with archive:
        members, repeated = _members(archive, path)
        if unless_beside and any(
            _are_in(top, members) for top in (path.parent, path.with_suffix(""))
        ):
            raise RecordError("an archive whose files lie unpacked beside it")
        refused = {name: why for name, member in members.items() if (why := _refusal(name, member))}
        wanted = {name: member for name, member in members.items() if name not in refused}
        if refused and not wanted:
            raise RecordError(f"every file in {path.name} is {next(iter(refused.values()))}")
        content = [[name, member.file_size, member.CRC] for name, member in wanted.items()]
        # A subject or a part may be read from the name of a file's folder.
        stem = path.stem.strip(". ") or "zip"
        folder = (cache or Path(_scratch().name)) / fingerprint(stem, content) / stem
        if not (folder.parent / RECEIPT).exists():
            _write(archive, wanted, folder, path.name)
    damaged = "damaged in its archive, or packed by a method that is not read, such as Deflate64"
    # `Path.is_file` raises for a name that is too long.
    absent = [name for name in wanted if not os.path.isfile(folder / name)]  # noqa: PTH113
    return folder, refused | dict.fromkeys(absent, damaged) | dict.fromkeys(repeated, _REPEATED)


@lru_cache(maxsize=1)
def _scratch() -> TemporaryDirectory[str]:
    """Removed when the process ends."""
    return TemporaryDirectory(prefix="bpbench-")


def _members(archive: zipfile.ZipFile, path: Path) -> tuple[dict[str, zipfile.ZipInfo], list[str]]:
    """Return the last member of each name, and a label for each earlier one."""
    members: dict[str, zipfile.ZipInfo] = {}
    counts, repeated = Counter[str](), []
    for member in archive.infolist():
        parts = [part for part in member.filename.replace("\\", "/").split("/") if part != "."]
        hidden = any(part == "__MACOSX" or (part[:1] == "." and part != "..") for part in parts)
        if parts and parts[-1] and not hidden:
            name = "/".join(filter(None, parts))
            if name in members:
                counts[name] += 1
                repeated.append(f"{name} (copy {counts[name]})")
            members[name] = member
    size = sum(member.file_size for member in members.values())
    if not members:
        raise RecordError(f"{path.name} holds no files")
    if len(members) > limits.MAX_MEMBERS or size > limits.MAX_ARCHIVE_BYTES:
        raise RecordError(
            f"{path.name} holds {len(members):,} files of {size / 2**30:,.1f} GB; the limits are "
            f"{limits.MAX_MEMBERS:,} and {limits.MAX_ARCHIVE_BYTES >> 30} GB",
            "Unpack it yourself.",
        )
    limits.check_ratio(size, path.stat().st_size, path.name)
    return members, repeated


def _are_in(folder: Path, members: dict[str, zipfile.ZipInfo]) -> bool:
    try:
        return all((folder / name).stat().st_size == m.file_size for name, m in members.items())
    except OSError:
        return False


def _refusal(name: str, member: zipfile.ZipInfo) -> str:
    if ".." in name.split("/") or PureWindowsPath(name).drive:
        return "named by a path that leads out of its archive"
    return "encrypted: unpack it with its password" if member.flag_bits & 1 else ""


def _write(
    archive: zipfile.ZipFile, members: dict[str, zipfile.ZipInfo], folder: Path, name: str
) -> None:
    with atomic_folder(folder.parent, RECEIPT) as temporary:
        size = sum(member.file_size for member in members.values())
        if size > shutil.disk_usage(temporary).free:
            raise BpbenchError(
                f"{name} unpacks to {size / 2**30:,.1f} GB, and {temporary.parent} has less "
                "free space than that.",
                f"Give {setting('workspace')} a folder on a larger disk.",
            )
        (temporary / folder.name).mkdir()
        checksums = {}
        for member_name, member in members.items():
            target = temporary / folder.name / member_name
            try:
                target.parent.mkdir(parents=True, exist_ok=True)
                with archive.open(member) as source, target.open("xb") as copy:
                    shutil.copyfileobj(source, copy)
                checksums[f"{folder.name}/{member_name}"] = file_checksum(target)
            except Exception as error:  # Each method of packing raises its own kinds.
                if getattr(error, "errno", None) in _DISK_ERRORS:
                    raise
                with suppress(OSError):
                    target.unlink()
        write_json(temporary / RECEIPT, "unpacked", {"files": checksums})
