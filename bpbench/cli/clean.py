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
            help="Also delete the data files (shards) and segments that belong to no dataset, old "
            "training checkpoints, and the files unpacked from ZIP archives.",
        ),
    ] = False,
    segments: Annotated[
        bool,
        Option(
            "--segments",
            help="Also delete all segments (the models' inputs). `evaluate` makes them again when "
            "it needs them.",
        ),
    ] = False,
    raw: Annotated[
        bool,
        Option(
            "--raw",
            help="Also delete the files that `fetch` downloaded, unless they have changed since.",
        ),
    ] = False,
    results: Annotated[
        bool,
        Option(
            "--results",
            help="Also delete every dataset, segment, split, training checkpoint and run.",
        ),
    ] = False,
    dry_run: DryRun = False,
) -> None:
    """Delete the temporary files and logs left by interrupted commands and finished jobs."""
    from bpbench.maintenance.clean import plan_clean

    removal = plan_clean(common.workspace, unused, segments, raw, results)
    print_removed(common, removal.run(dry_run), removal.kept, dry_run)
