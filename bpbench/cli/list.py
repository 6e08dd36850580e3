"""`bpbench list`."""

from bpbench.cli.options import Common
from bpbench.cli.output import print_json, print_text


def command(common: Common) -> None:
    """List the datasets, runs and unfinished work in the workspace."""
    from rich.filesize import decimal

    from bpbench.maintenance import contents
    from bpbench.reporting.listings import format_contents
    from bpbench.reporting.terminal import wrap

    workspace = common.workspace
    datasets = contents.describe_datasets(workspace)
    runs, unreadable = contents.describe_runs(workspace)
    unfinished = contents.describe_unfinished(workspace)
    unlisted_bytes = contents.unlisted_shard_bytes(workspace)
    if common.json:
        others = {"unreadable_runs": unreadable, "unfinished": unfinished}
        print_json({"datasets": datasets, "runs": runs, **others, "unlisted_bytes": unlisted_bytes})
        return
    notes = [run["problem"] for run in unreadable] + [work["description"] for work in unfinished]
    if unlisted_bytes:
        notes.append(
            f"{decimal(unlisted_bytes)} of data files (shards) are in no dataset. They come from "
            "a dataset that was replaced, or from an unfinished `curate` that will reuse them."
        )
    blocks = filter(None, [format_contents(datasets, runs), *map(wrap, notes)])
    print_text("\n\n".join(blocks) or f"There is nothing in {workspace.root}.")
