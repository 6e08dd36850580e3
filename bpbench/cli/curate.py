"""`bpbench curate`."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

from bpbench.cli.execution_options import ExecutionFlags
from bpbench.cli.options import Common, SuiteName, given
from bpbench.cli.output import print_json, print_partial, print_text
from bpbench.cli.source_options import FetchFlags, SourceFlags
from bpbench.console import log
from bpbench.errors import UsageError

if TYPE_CHECKING:
    from bpbench.storage.datasets import Dataset


def command(
    common: Common,
    flags: SourceFlags,
    where: ExecutionFlags,
    fetch_flags: FetchFlags,
    suite: SuiteName = None,
    fetch: Annotated[
        bool,
        Option(
            "--fetch",
            help="Download the database before curating it. The flags under Downloading choose "
            "what to download.",
        ),
    ] = False,
    discard_raw: Annotated[
        bool,
        Option(
            "--discard-raw",
            help="Save disk space by curating the files as they arrive and then deleting them. "
            "This flag needs --fetch.",
        ),
    ] = False,
) -> None:
    """Find the usable 5 s windows of a database, label them, and store them as a dataset."""
    from bpbench.curation.drop_report import drop_report_content, format_drop_report, guess_warning
    from bpbench.curation.stage import NothingKeptError
    from bpbench.experiment import runner
    from bpbench.experiment.build import build_experiment
    from bpbench.experiment.datasets import curation_request

    def show(dataset: "Dataset") -> None:
        if common.json:
            print_json(drop_report_content(dataset))
            if dataset.subjects_guessed:
                log(guess_warning(dataset))
        else:
            print_text(format_drop_report(dataset))

    execution, workspace = where.resolve(), common.workspace
    if not fetch and (discard_raw or fetch_flags != FetchFlags()):
        raise UsageError(
            "--discard-raw and the flags of `fetch` apply only to a download, and --fetch was not "
            "given.",
            "Add --fetch. Files that are already on disk are never discarded.",
        )
    if fetch and flags.source:
        raise UsageError(
            "--fetch downloads a database, but --from reads local files.",
            "Give only one of the two flags.",
        )
    if fetch and execution.shard and not discard_raw:
        raise UsageError(
            "one shard cannot be curated until the whole download has finished.",
            "Add --discard-raw, or run `fetch` with --shard first and `curate` with --shard "
            "afterwards.",
        )
    experiment = build_experiment(given(flags, fetch_flags, suite=suite))
    try:
        dataset = runner.curate(workspace, experiment, execution, fetch, discard_raw)
    except NothingKeptError as error:
        show(error.dataset)
        raise
    if dataset:
        show(dataset)
    else:
        print_partial(common, {"dataset": curation_request(workspace, experiment).name}, execution)
