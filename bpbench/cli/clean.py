"""`bpbench clean`."""

from collections import defaultdict
from pathlib import Path
from typing import Annotated

from typer import Option

from bpbench.cli.options import Common
from bpbench.cli.output import print_json, print_text
from bpbench.errors import BpbenchError


def command(
    common: Common,
    unused: Annotated[
        bool,
        Option(
            "--unused", help="Also shards and segments that no dataset lists, and old checkpoints."
        ),
    ] = False,
    segments: Annotated[
        bool, Option("--segments", help="Also all segments, which `evaluate` makes again.")
    ] = False,
    raw: Annotated[bool, Option("--raw", help="Also the raw downloads.")] = False,
    results: Annotated[
        bool,
        Option("--results", help="Also every dataset, segment, split, checkpoint and run."),
    ] = False,
    dry_run: Annotated[bool, Option("--dry-run", help="List what would go, and keep it.")] = False,
) -> None:
    """Remove what killed commands and finished jobs left behind."""
    from rich.filesize import decimal

    from bpbench.execution.slurm.status import busy_jobs, spent_job_folders
    from bpbench.maintenance import clean
    from bpbench.maintenance.verify import with_reproductions
    from bpbench.sources.databases import DATABASES
    from bpbench.storage.atomic import remove_whole

    workspace = common.workspace
    parts = with_reproductions(workspace)
    more = unused or segments or raw or results
    if more and (busy := [job for part in parts for job in busy_jobs(part.jobs)]):
        raise BpbenchError(
            f"SLURM job {', '.join(busy)} is still at work in {workspace.root}.",
            "Wait for it or cancel it. `bpbench clean` with no flag is safe meanwhile.",
        )
    found: dict[str, list[Path]] = defaultdict(list)
    for part in parts:
        found["half-written files"] += clean.temporaries(part)
        found["damaged files"] += clean.set_aside(part)
        found["logs of finished jobs"] += spent_job_folders(part.jobs)
        found["results"] += clean.results(part) if results else []
        found["segments"] += clean.segments(part) if segments else []
        found["unused files"] += clean.unused(part) if unused and not results else []
    if raw:
        # What `fetch` cannot download was put there by the user.
        folders = [workspace.raw(name) for name, entry in DATABASES.items() if entry.url]
        found["raw downloads"] = [folder for folder in folders if folder.exists()]
    sizes: dict[str, dict[Path, int]] = {}
    for kind, paths in found.items():
        for path in paths:
            if not any(path in seen for seen in sizes.values()):
                sizes.setdefault(kind, {})[path] = clean.size_bytes(path)
                if not dry_run:
                    remove_whole(path)

    total = sum(sum(group.values()) for group in sizes.values())
    names = [
        path.relative_to(workspace.root).as_posix() for group in sizes.values() for path in group
    ]
    if common.json:
        print_json({"removed": names, "bytes": total, "dry_run": dry_run})
        return
    verb = "Would remove" if dry_run else "Removed"
    lines = [
        f"{verb} {kind}: {len(group):,} ({decimal(sum(group.values()))})"
        for kind, group in sizes.items()
    ]
    listed = names if dry_run else []
    print_text("\n".join([*listed, *lines]) or f"Nothing to remove in {workspace.root}.")
