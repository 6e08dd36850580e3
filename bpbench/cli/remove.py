"""`bpbench remove`."""

from typing import Annotated

from typer import Option

from bpbench.cli.options import Common, DryRun
from bpbench.cli.output import print_removed
from bpbench.errors import UsageError


def command(
    common: Common,
    dataset: Annotated[
        str | None,
        Option(
            "--dataset",
            metavar="NAME",
            help="Delete this dataset, with its segments, splits and runs. The files from which "
            "it was curated are kept.",
        ),
    ] = None,
    model: Annotated[
        str | None,
        Option(
            "--model", metavar="NAME", help="Delete all the runs of this model, on every dataset."
        ),
    ] = None,
    run: Annotated[
        str | None,
        Option(
            "--run",
            metavar="FINGERPRINT",
            help="Delete the run with this fingerprint (its id, which `bpbench list` shows).",
        ),
    ] = None,
    download: Annotated[
        str | None,
        Option(
            "--download",
            metavar="ID",
            help="Delete the data of an unfinished `curate --fetch --discard-raw`. `bpbench list` "
            "shows the id.",
        ),
    ] = None,
    dry_run: DryRun = False,
) -> None:
    """Delete one dataset, model, run or unfinished download. Files still in use are kept."""
    from bpbench.maintenance.contents import with_dataset, with_download, with_model, with_run

    asked = {with_dataset: dataset, with_model: model, with_run: run, with_download: download}
    given = [(plan, name) for plan, name in asked.items() if name is not None]
    if len(given) != 1:
        raise UsageError(
            "`remove` deletes exactly one thing at a time.",
            "Give one of --dataset, --model, --run and --download.",
        )
    plan, name = given[0]
    removal = plan(common.workspace, name)
    print_removed(common, removal.run(dry_run), removal.kept, dry_run)
