"""`bpbench list`."""

from bpbench.cli.options import Common
from bpbench.cli.output import print_json, print_text


def command(common: Common) -> None:
    """Show the datasets and runs that the workspace holds."""
    from bpbench.maintenance.contents import describe_dataset, describe_runs
    from bpbench.reporting.listings import format_contents
    from bpbench.storage.datasets import dataset_names

    workspace = common.workspace
    datasets = [describe_dataset(workspace, name) for name in dataset_names(workspace)]
    runs = describe_runs(workspace)
    if common.json:
        print_json({"datasets": datasets, "runs": runs})
    else:
        print_text(format_contents(datasets, runs) or f"There is nothing in {workspace.root}.")
