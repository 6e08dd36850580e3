"""`bpbench run`."""

from bpbench.cli.curate import SourceFlags, print_partial, request_from_flags
from bpbench.cli.evaluate import EvaluateFlags, evaluate_and_print
from bpbench.cli.execution_options import ExecutionFlags
from bpbench.cli.fetch import FetchFlags, fetch_database
from bpbench.cli.options import Common
from bpbench.cli.split_options import SplitFlags
from bpbench.errors import UsageError


def command(
    common: Common,
    source: SourceFlags,
    fetch_flags: FetchFlags,
    flags: EvaluateFlags,
    split_flags: SplitFlags,
    where: ExecutionFlags,
) -> None:
    """Fetch (unless --from is given), curate, evaluate, and print the leaderboard."""
    from bpbench.curation.stage import curate_aloud

    execution = where.resolve()
    if execution.shard:
        raise UsageError(
            "`run` cannot be one shard, since each of its stages needs the whole of the last.",
            "Give --shard to `fetch`, `curate` and `evaluate`, one after another.",
        )
    flags.check()
    split_flags.check()
    request = request_from_flags(common.workspace, source)
    if request.root is None:
        fetch_database(common.workspace, request.db, fetch_flags, request.reading.records)
    elif fetch_flags != FetchFlags():
        raise UsageError(
            "--from reads files that are here already, so nothing is fetched.",
            "Leave out the flags of `fetch`. --records chooses among the files.",
        )
    if dataset := curate_aloud(common.workspace, request, execution):
        evaluate_and_print(common, dataset, flags, split_flags, execution)
    else:
        print_partial(common, {"dataset": request.name}, execution)
