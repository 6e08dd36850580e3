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
    fetch: Annotated[bool, Option("--fetch", help="Download first, with `fetch`'s flags.")] = False,
    discard_raw: Annotated[
        bool,
        Option("--discard-raw", help="With --fetch: curate as the files come, and keep none."),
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
            "--discard-raw and the flags of `fetch` are for a download, and none was asked for.",
            "Add --fetch. Files that are here already are never discarded.",
        )
    if fetch and flags.source:
        raise UsageError("--fetch downloads, and --from reads what is here.", "Give one of them.")
    if fetch and execution.shard and not discard_raw:
        raise UsageError(
            "a shard cannot curate before the whole download is here.",
            "Add --discard-raw, or give --shard to `fetch` and then to `curate`.",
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
