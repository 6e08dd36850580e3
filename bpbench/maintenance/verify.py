"""Checks every stored file against its checksum, and says how to mend it."""

import shlex
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import filterfalse
from pathlib import Path
from typing import Any

from bpbench.console import progress
from bpbench.errors import UsageError
from bpbench.fetching.receipts import check_raw
from bpbench.maintenance.stored import (
    SEGMENT_SHARD,
    is_users_json,
    named,
    run_folders,
    shard_files,
    split_files,
)
from bpbench.storage.checksummed import (
    FORMAT_VERSION,
    DamagedFileError,
    NewerFormatError,
    check_hdf5,
    read_json,
)
from bpbench.storage.damage import Problem
from bpbench.storage.fingerprint import file_checksum
from bpbench.storage.workspace import Workspace

_UPGRADE = "Upgrade bpbench. If no later release has used this workspace, remove the file."


@dataclass(frozen=True)
class Verified:
    checked: int
    problems: list[Problem]
    unfinished: list[str]
    """Datasets whose shards are not gathered yet."""


@dataclass(frozen=True)
class _Stored:
    file: Path
    check: Callable[[Path], object]
    fix: str
    in_the_way: tuple[Path, ...] = ()


def _hdf5_version(path: Path) -> int:
    import h5py

    # Damage can make the library raise anything.
    with suppress(Exception), h5py.File(path, "r", locking=False) as file:
        return int(file.attrs["format_version"])
    return FORMAT_VERSION


def _check_hdf5(path: Path) -> None:
    """The version comes first, since a later release may checksum its files in another way."""
    # A flipped bit can raise the version too, but mostly by far more than releases will.
    if FORMAT_VERSION < (version := _hdf5_version(path)) < 1000:
        raise NewerFormatError(
            f"{path} has format version {version}; this release reads up to {FORMAT_VERSION}."
        )
    check_hdf5(path)


def _check_listed(checksum: str, path: Path) -> None:
    if path.name == "predictions.h5":
        _check_hdf5(path)
    if file_checksum(path) != checksum:
        raise DamagedFileError(f"{path} is damaged: its checksum does not match.")


def _inspect(stored: _Stored) -> tuple[Any, Problem | None]:
    try:
        return stored.check(stored.file), None
    except NewerFormatError as error:
        cause = error.cause.removeprefix(f"{stored.file} ")
        return None, Problem(stored.file, cause, _UPGRADE, newer=True)
    except DamagedFileError as error:
        cause = error.cause.removeprefix(f"{stored.file} ")
    except FileNotFoundError:
        cause = "is missing."
    except PermissionError:
        return None, Problem(stored.file, "may not be read.", "Check its permissions.")
    except OSError as error:
        cause = f"cannot be read: {error.strerror}."
    return None, Problem(stored.file, cause, stored.fix, stored.in_the_way)


def _visible(folder: Path, pattern: str = "*") -> list[Path]:
    return sorted(folder.glob(f"[!.]{pattern}"))


def _made_with(content: dict[str, Any]) -> str:
    if "unfinished" in content:
        return ""
    source = f", from {content['source']}" if content.get("source") else ""
    return f" ({content['db']}{source}, recipe {content['recipe']['name']})"


def _run_fix(run: dict[str, Any]) -> str:
    data = f"dataset '{run['dataset']['name']}', {run['protocol']} protocol, seed {run['seed']}"
    budget = f", {run['budget']} budget" if run["budget"] else ""
    command = "score" if run["kind"] == "external" else "evaluate"
    return f"Rerun the `bpbench {command}` command that scored '{run['model']}' ({data}{budget})."


@dataclass
class _Walk:
    """Reads the manifests as it goes, and yields the files that they list."""

    workspace: Workspace
    manifests: int = 0
    problems: list[Problem] = field(default_factory=list)
    unfinished: list[str] = field(default_factory=list)
    dataset_names: dict[str, str] = field(default_factory=dict)

    def read(self, path: Path, fix: str, *in_the_way: Path) -> Any:
        content, problem = _inspect(_Stored(path, read_json, fix, in_the_way))
        self.manifests += 1
        self.problems += [problem] if problem else []
        return content

    def datasets(self) -> Iterator[_Stored]:
        folder, fixes = self.workspace.dataset_shards, {}
        listed: set[Path] = set()
        for path in filterfalse(is_users_json, _visible(self.workspace.datasets, "*.json")):
            rerun = f"Rerun the `bpbench curate` command that made dataset '{path.stem}'"
            if not (content := self.read(path, f"{rerun}.")):
                continue
            if "unfinished" in content:
                self.unfinished.append(path.stem)
            else:
                self.dataset_names[content["fingerprint"]] = path.stem
            files = [shard["file"] for shard in content.get("shards", ())]
            listed |= {folder / file for file in files}
            receipts = [task["receipt"] for task in content.get("unfinished", ())]
            for name in (*files, *receipts, *(f"{file.split('-')[0]}.json" for file in files)):
                fixes[name] = f"{rerun}{_made_with(content)}."
        unlisted = "Rerun the `bpbench curate` command that made it, or `bpbench clean --unused`."
        for path in sorted(listed.union(shard_files(self.workspace))):
            fix = fixes.get(path.name, unlisted)
            is_shard = path.suffix == ".h5"
            yield (
                _Stored(path, _check_hdf5, fix, (path,))
                if is_shard
                else _Stored(path, read_json, fix)
            )

    def segments(self) -> Iterator[_Stored]:
        for folder in named(self.workspace.segments):
            manifest = folder / "segments.json"
            fix = "Rerun the `bpbench segment` or `bpbench evaluate` command that made it."
            content = self.read(manifest, fix, manifest) if manifest.exists() else None
            if content and (name := self.dataset_names.get(content["dataset"])):
                fix = f"{fix[:-1]}, on dataset '{name}'."
            listed = {folder / file for file in content["files"]} if content else set()
            for path in sorted(listed.union(named(folder, SEGMENT_SHARD))):
                yield _Stored(path, _check_hdf5, fix, (manifest, path))

    def splits(self) -> Iterator[_Stored]:
        fix = "Rerun the `bpbench split` or `bpbench evaluate` command that made it."
        return (_Stored(p, read_json, fix, (p,)) for p in split_files(self.workspace))

    def runs(self) -> Iterator[_Stored]:
        fix = "Rerun the `bpbench evaluate` or `bpbench score` command that made it."
        for folder in run_folders(self.workspace):
            if run := self.read(folder / "run.json", fix, folder):
                for name, checksum in run["files"].items():
                    check = partial(_check_listed, checksum)
                    yield _Stored(folder / name, check, _run_fix(run), (folder,))

    def work_in_progress(self) -> Iterator[_Stored]:
        fix = "Rerun the `bpbench evaluate` command that was interrupted."
        for path in sorted(self.workspace.checkpoints.rglob("[!.]*.h5")):
            yield _Stored(path, _check_checkpoint, fix, (path,))
        fix = "Remove its folder: no result depends on it."
        for path in _visible(self.workspace.jobs, "*/submission.json"):
            yield _Stored(path, read_json, fix)


def _check_checkpoint(path: Path) -> None:
    # A running training removes its own, and a user's model may keep files that have no checksum.
    with suppress(FileNotFoundError), path.open("rb") as file:
        if b"bpbench" in file.read(4096):
            _check_hdf5(path)


def _size(stored: _Stored) -> int:
    with suppress(OSError):
        return stored.file.stat().st_size
    return 0


def _verify_stages(workspace: Workspace, threads: int) -> Verified:
    walk = _Walk(workspace)
    files = [
        *walk.datasets(),
        *walk.segments(),
        *walk.splits(),
        *walk.runs(),
        *walk.work_in_progress(),
    ]
    sizes = [_size(stored) for stored in files]
    with progress("verify", sum(sizes)) as advance, ThreadPoolExecutor(threads) as pool:
        problems = pool.map(lambda stored: _inspect(stored)[1], files)
        for problem, size in zip(problems, sizes, strict=True):
            walk.problems += [problem] if problem else []
            advance(size)
    return Verified(walk.manifests + len(files), walk.problems, walk.unfinished)


def _verify_downloads(workspace: Workspace) -> Verified:
    raw = check_raw(workspace)
    fetch = f"Run: bpbench fetch --workspace {shlex.quote(str(workspace.root))}"
    problems = [
        Problem(
            damage.path,
            f"differs from what was fetched: {damage.cause}.",
            damage.command.replace("bpbench fetch", fetch, 1),
        )
        for damage in raw.damaged
    ]
    return Verified(raw.checked, problems, [])


def verify(workspace: Workspace, threads: int = 1) -> Verified:
    """Check the downloads and stored files against their checksums, and list each problem.

    Nothing is changed. Each problem comes with the command or step that fixes it.
    """
    if not workspace.root.is_dir():
        raise UsageError(f"there is no workspace at {workspace.root}.", "Check --workspace.")
    raw = _verify_downloads(workspace)
    main, nested = (_verify_stages(part, threads) for part in (workspace, workspace.reproductions))
    rerun = "Rerun the `bpbench reproduce` command that made it."
    problems = [*raw.problems, *main.problems]
    problems += [one if one.newer else replace(one, fix=rerun) for one in nested.problems]
    return Verified(raw.checked + main.checked + nested.checked, problems, main.unfinished)
