"""`bpbench clean`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from bpbench.cli.options import Common
from bpbench.cli.output import print_json, print_text

DryRun = Annotated[bool, Option("--dry-run", help="List what would go, and keep it.")]


def print_removed(common: Common, sizes: dict[str, dict[Path, int]], dry_run: bool) -> None:
    from rich.filesize import decimal

    workspace = common.workspace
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


def command(
    common: Common,
    unused: Annotated[
        bool,
        Option(
            "--unused",
            help="Also shards and segments that no dataset lists, old checkpoints, unpacked ZIPs.",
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
    dry_run: DryRun = False,
) -> None:
    """Remove what killed commands and finished jobs left behind."""
    from bpbench.maintenance.clean import leftovers, remove

    found = leftovers(common.workspace, unused, segments, raw, results)
    print_removed(common, remove(found, dry_run), dry_run)
