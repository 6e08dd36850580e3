"""`bpbench clean`."""

from typing import Annotated

from typer import Option

from bpbench.cli.options import Common, DryRun
from bpbench.cli.output import print_removed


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
    raw: Annotated[
        bool, Option("--raw", help="Also the unchanged files that `fetch` downloaded.")
    ] = False,
    results: Annotated[
        bool,
        Option("--results", help="Also every dataset, segment, split, checkpoint and run."),
    ] = False,
    dry_run: DryRun = False,
) -> None:
    """Remove what killed commands and finished jobs left behind."""
    from bpbench.maintenance.clean import plan_clean

    removal = plan_clean(common.workspace, unused, segments, raw, results)
    print_removed(common, removal.run(dry_run), removal.kept, dry_run)
