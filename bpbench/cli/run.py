"""`bpbench run`."""

from dataclasses import replace
from typing import TYPE_CHECKING

from bpbench.cli.curate import SourceFlags, print_partial, request_from_flags, what_to_fetch
from bpbench.cli.evaluate import EvaluateFlags, Step, evaluate_and_print
from bpbench.cli.execution_options import ExecutionFlags
from bpbench.cli.fetch import FetchFlags, fetch_database
from bpbench.cli.options import Common
from bpbench.cli.split_options import SplitFlags
from bpbench.console import log
from bpbench.errors import UsageError

if TYPE_CHECKING:
    from bpbench.storage.datasets import Dataset


def _steps(dataset: "Dataset", flags: SplitFlags) -> list[Step]:
    """A suite has one for each protocol, and as many again across databases."""
    from bpbench.splitting.protocols import UNSEEN_PROTOCOLS

    if not (suite := flags.suite):
        return [(dataset, flags)]
    protocols = [flags.protocol] if flags.protocol else dict.fromkeys(suite.keys.protocols)
    steps: list[Step] = [(dataset, replace(flags, protocol=protocol)) for protocol in protocols]
    if suite.trainer and (other := suite.trainer.find_dataset(dataset.workspace)):
        steps += [(other, each) for _, each in steps if each.protocol in UNSEEN_PROTOCOLS]
    elif suite.trainer:
        log(
            f"The test across databases is left out. It needs `bpbench run --suite "
            f"{suite.trainer.flag}` in this workspace, and then this command again.\n"
        )
    return steps


def command(
    common: Common,
    source: SourceFlags,
    fetch_flags: FetchFlags,
    flags: EvaluateFlags,
    split_flags: SplitFlags,
    where: ExecutionFlags,
) -> None:
    """Fetch (unless --from is given), curate, evaluate, and print the leaderboard."""
    from bpbench.curation.stage import curate_and_log

    execution, workspace = where.resolve(), common.workspace
    if execution.shard:
        raise UsageError(
            "`run` cannot be one shard, since each of its stages needs the whole of the last.",
            "Give --shard to `fetch`, `curate` and `evaluate`, one after another.",
        )
    split_flags.check()
    suite = split_flags.suite
    flags = flags.or_from(suite)
    flags.check()
    request = request_from_flags(workspace, source, suite)
    if asked := what_to_fetch(source, fetch_flags, request, suite):
        fetch_database(workspace, asked, fetch_flags, suite)
    if dataset := curate_and_log(workspace, request, execution):
        evaluate_and_print(common, _steps(dataset, split_flags), flags, execution)
    else:
        print_partial(common, {"dataset": request.name}, execution)
