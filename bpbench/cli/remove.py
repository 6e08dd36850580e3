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
        Option("--dataset", metavar="NAME", help="With its runs. The source files stay."),
    ] = None,
    model: Annotated[
        str | None, Option("--model", metavar="NAME", help="Its runs, on every dataset.")
    ] = None,
    run: Annotated[
        str | None, Option("--run", metavar="FINGERPRINT", help="As `bpbench list` shows it.")
    ] = None,
    download: Annotated[
        str | None,
        Option(
            "--download", metavar="ID", help="An unfinished --discard-raw, from `bpbench list`."
        ),
    ] = None,
    dry_run: DryRun = False,
) -> None:
    """Remove one dataset, model or run. What something else uses stays."""
    from bpbench.maintenance.contents import with_dataset, with_download, with_model, with_run

    asked = {with_dataset: dataset, with_model: model, with_run: run, with_download: download}
    given = [(plan, name) for plan, name in asked.items() if name is not None]
    if len(given) != 1:
        raise UsageError(
            "`remove` takes one thing.", "Give one of --dataset, --model, --run and --download."
        )
    plan, name = given[0]
    removal = plan(common.workspace, name)
    print_removed(common, removal.run(dry_run), removal.kept, dry_run)
