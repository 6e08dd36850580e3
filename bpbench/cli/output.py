"""Where a command's result goes: standard output, or the file that `--output` names."""

import json
import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import IO, TYPE_CHECKING, Any

from bpbench.cli.options import Common
from bpbench.console import discard_output, log, printable, write_line
from bpbench.errors import first_few
from bpbench.execution.tasks import Execution
from bpbench.storage.atomic import atomic_file

if TYPE_CHECKING:
    from bpbench.evaluation.stage import Evaluated

IMAGE_SUFFIXES = (".png", ".pdf", ".svg")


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


def strict_json(value: Any) -> str:
    """Return strict JSON, in which `null` stands for NaN and infinity."""
    return json.dumps(_strict(value), indent=2, allow_nan=False)


def print_json(value: Any) -> None:
    write_line(sys.stdout, strict_json(value))


def print_text(text: str) -> None:
    write_line(sys.stdout, printable(text))


def print_partial(common: Common, what: dict[str, Any], execution: Execution) -> None:
    """End a command whose other shards or detached jobs are still to come."""
    shard = execution.shard and f"{execution.shard.index}/{execution.shard.count}"
    if common.json:
        print_json({**what, "complete": False, "shard": shard})
    elif shard:
        print_text(
            f"Shard {shard} is done. When all the shards are done, run this command without "
            "--shard to merge their results."
        )
    else:
        print_text(
            "Submitted. When `bpbench status` shows that all the jobs are done, run this command "
            "again to merge their results."
        )


def print_evaluated(
    common: Common, done: "Evaluated", execution: Execution, columns: Sequence[str] = ()
) -> None:
    """Print the boards of the models that worked, and then raise if any did not."""
    from bpbench.execution.run import raise_failures
    from bpbench.leaderboard.board import build_boards
    from bpbench.leaderboard.rows import board_rows
    from bpbench.reporting.terminal import format_boards
    from bpbench.storage.runs import list_runs

    stored = list_runs(common.workspace)
    boards = build_boards(common.workspace, done.runs, among=stored, brief=not common.json)
    if common.json:
        print_json(board_rows(boards))
    elif boards:
        print_text(format_boards(boards, columns=columns))
    raise_failures("evaluate", done.outcome)
    if execution.shard:
        log(
            "This shard is done. When all the shards are done, run the same command without "
            "--shard."
        )


def print_removed(
    common: Common, sizes: dict[str, dict[Path, int]], kept: dict[Path, str], dry_run: bool
) -> None:
    from rich.filesize import decimal

    def name(path: Path) -> str:
        return path.relative_to(common.workspace.root).as_posix()

    total = sum(sum(group.values()) for group in sizes.values())
    names = [name(path) for group in sizes.values() for path in group]
    if common.json:
        reasons = [{"path": name(path), "reason": reason} for path, reason in kept.items()]
        print_json({"removed": names, "bytes": total, "dry_run": dry_run, "kept": reasons})
        return
    verb = "Would remove" if dry_run else "Removed"
    lines = [
        f"{verb} {kind}: {len(group):,} ({decimal(sum(group.values()))})"
        for kind, group in sizes.items()
    ] or [f"Nothing to remove in {common.workspace.root}."]
    for reason in dict.fromkeys(kept.values()):
        paths = [name(path) for path in kept if kept[path] == reason]
        lines.append(f"Kept {first_few(paths)}: {reason}.")
    print_text("\n".join([*(names if dry_run else []), *lines]))


@contextmanager
def open_output(output: Path | None) -> Iterator[IO[bytes]]:
    """Standard output, a pipe or device as it is, or a file that appears only once it is whole."""
    if output is None:
        yield sys.stdout.buffer
    elif output.is_fifo() or output.is_char_device():
        with output.open("wb") as file:
            yield file
    else:
        with atomic_file(output.expanduser().resolve()) as temporary, temporary.open("wb") as file:
            yield file


def write_through(file: IO[bytes], data: bytes) -> None:
    """Write and flush, for a command that has more to do even if the reader has left."""
    try:
        file.write(data)
        file.flush()
    except BrokenPipeError:
        discard_output(file)
