"""`bpbench evaluate`."""

from typing import Annotated

from typer import Option

from bpbench.cli.execution_options import ExecutionFlags
from bpbench.cli.options import Common, DatasetName, given
from bpbench.cli.output import print_evaluated, print_json, print_text
from bpbench.cli.split_options import SplitFlags
from bpbench.cli.training_options import TrainingFlags


def command(
    common: Common,
    flags: TrainingFlags,
    split_flags: SplitFlags,
    where: ExecutionFlags,
    dataset_name: DatasetName = None,
    dry_run: Annotated[
        bool,
        Option(
            "--dry-run",
            help="Estimate the time, memory and disk space that each model needs, and then stop "
            "without training.",
        ),
    ] = False,
) -> None:
    """Train models, test them and the baselines, and print the leaderboard."""
    from bpbench.experiment import runner
    from bpbench.experiment.build import build_experiment
    from bpbench.experiment.datasets import stored_dataset

    experiment = build_experiment(given(flags, split_flags), stored_in=common.workspace)
    execution = where.resolve()
    runner.check_models(experiment)
    dataset = stored_dataset(common.workspace, experiment, dataset_name)
    if not dry_run:
        print_evaluated(common, runner.evaluate(experiment, dataset, execution), execution)
        return
    from bpbench.evaluation.forecast import slurm_time
    from bpbench.execution.run import raise_failures
    from bpbench.reporting.listings import format_forecasts

    forecasts, outcome = runner.forecast(experiment, dataset, execution)
    if common.json:
        print_json([vars(each) | {"slurm_time": slurm_time([each])} for each in forecasts])
    else:
        print_text(format_forecasts(forecasts, slurm_time(forecasts)))
    raise_failures("forecast", outcome)
