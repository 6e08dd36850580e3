"""`bpbench status`."""

from bpbench.cli.options import Common
from bpbench.cli.output import print_json, print_text


def command(common: Common) -> None:
    """Show the progress of SLURM jobs, and which datasets and runs are finished."""
    from bpbench.execution.slurm.submissions import STATES, job_arrays
    from bpbench.maintenance.contents import describe_datasets, describe_unfinished

    workspace = common.workspace
    parts = workspace, workspace.reproductions
    arrays = [array for part in parts for array in job_arrays(part.jobs)]
    datasets = describe_datasets(workspace)
    runs = len(list(workspace.runs.glob("[!.]*/run.json")))
    if common.json:
        totals = {state: sum(array[state] for array in arrays) for state in STATES}
        print_json({**totals, "jobs": arrays, "datasets": datasets, "runs": runs})
        return

    lines = [] if arrays else [f"No SLURM jobs in {workspace.root}."]
    for array in arrays:
        counts = ", ".join(f"{array[state]} {state}" for state in STATES)
        lines.append(f"job {array['job_id']}  {array['stage']}  {array['created']}: {counts}")
        lines += [
            f"  {task['state']}: {task['name']}" + (f": {task['reason']}" if task["reason"] else "")
            for task in array["tasks"]
            if task["state"] not in ("done", "waiting")
        ]
        waits = {task["reason"] for task in array["tasks"] if task["state"] == "waiting"}
        lines += [f"  waiting for: {reason}" for reason in sorted(waits - {None, "None"})]
        if array["failed"]:
            lines.append(
                f"  Logs: {array['logs']}. Running the command again repeats only the tasks that "
                "failed."
            )
    lines += [
        dataset["problem"] or f"dataset '{dataset['name']}' is complete: {dataset['fingerprint']}"
        for dataset in datasets
    ]
    unfinished = describe_unfinished(workspace)
    lines += [work["description"] for work in unfinished if work["kind"] == "download"]
    print_text("\n".join([*lines, f"Finished runs: {runs}"]))
