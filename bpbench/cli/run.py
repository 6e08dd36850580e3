"""`bpbench run`."""

from bpbench.cli.execution_options import ExecutionFlags
from bpbench.cli.options import Common, given
from bpbench.cli.output import print_evaluated, print_partial
from bpbench.cli.source_options import FetchFlags, SourceFlags
from bpbench.cli.split_options import SplitFlags
from bpbench.cli.training_options import TrainingFlags


def command(
    common: Common,
    source: SourceFlags,
    fetch_flags: FetchFlags,
    flags: TrainingFlags,
    split_flags: SplitFlags,
    where: ExecutionFlags,
) -> None:
    """Download (unless --from is given), curate, evaluate, and print the leaderboard."""
    from bpbench.experiment import runner
    from bpbench.experiment.build import build_experiment
    from bpbench.experiment.datasets import curation_request

    execution, workspace = where.resolve(), common.workspace
    settings = given(source, fetch_flags, flags, split_flags)
    experiment = build_experiment(settings, every_protocol=True)
    if done := runner.run(workspace, experiment, execution):
        print_evaluated(common, done, execution)
    else:
        print_partial(common, {"dataset": curation_request(workspace, experiment).name}, execution)
