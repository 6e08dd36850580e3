"""Adds a workspace's runs to official.zip, and writes docs/boards.md and the leak chart from it.

python benchmarks/uci130/publish.py WORKSPACE
"""

import argparse
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from bpbench.errors import BpbenchError, first_few
from bpbench.evaluation.jobs import EvaluationJob
from bpbench.exchange.results import export_results, read_results
from bpbench.experiment.build import override
from bpbench.experiment.datasets import current_labels, only_split, stored_dataset
from bpbench.experiment.settings import Experiment
from bpbench.experiment.suite import load_suite
from bpbench.leaderboard.board import Board, build_boards
from bpbench.leaderboard.query import choose_runs
from bpbench.models.registry import load_registry
from bpbench.reporting.documents import format_markdown
from bpbench.reporting.plots.leak_chart import find_leaks, leak_figure
from bpbench.reporting.plots.plotting import save_figure
from bpbench.storage.atomic import atomic_file
from bpbench.storage.results import write_results
from bpbench.storage.runs import RunInfo, latest_folds, write_run
from bpbench.storage.workspace import Workspace

HERE = Path(__file__).resolve().parent
DOCS = HERE.parents[1] / "docs"
OPENING = """# The UCI leaderboards

These tables list every model that we have tested on intensive care patients from the UCI dataset.
[Results](results.md) says what they show and how they were made, and
[Reading a leaderboard](leaderboard.md#reading-a-leaderboard) explains them.
The script `benchmarks/uci130/publish.py` writes this page.
"""


def refuse_unfit(workspace: Workspace, suite: Experiment, runs: list[RunInfo]) -> None:
    """Each run must be the whole one that `evaluate --suite` would make now."""
    dataset = stored_dataset(workspace, suite)
    splits = {
        protocol: only_split(override(suite, {"protocol": protocol}), dataset)
        for protocol in {run.protocol for run in runs}
    }
    entries = {entry.name: entry for entry in load_registry().entries}

    def fits(run: RunInfo) -> bool:
        if run.model not in entries:
            return False
        split, options = splits[run.protocol], suite.training
        job = EvaluationJob(entries[run.model], split, run.fold, options, run.train_seed or 0)
        return run.fingerprint == job.run(cut_short=False)

    if unfit := sorted({run.model for run in runs if not fits(run)}):
        raise BpbenchError(
            f"the runs of {first_few(unfit)} were cut short, or are of other data or code.",
            "Run them again. Or delete the results file, to publish this workspace's runs alone.",
        )


def add_runs(workspace: Workspace, suite: Experiment, published: Path) -> list[Board]:
    """Write the file again with the workspace's runs too, and return its boards."""
    new_runs = choose_runs(
        workspace, {"suite": current_labels(workspace, suite)}, suite.training.budget
    )
    with TemporaryDirectory() as folder:
        added, together = Path(folder, "added.zip"), Workspace(Path(folder))
        with added.open("wb") as file:
            export_results(workspace, new_runs, file)
        files = [read_results(path, path.stem) for path in (published, added) if path.exists()]
        held = [(replace(run, origin=None), results) for results in files for run in results.runs]
        # Of two runs with one fingerprint, the workspace's is kept.
        by_fingerprint = {run.fingerprint: (run, results) for run, results in held}
        runs = [
            run
            for folds in latest_folds(run for run, _ in by_fingerprint.values())
            for run in folds
        ]
        refuse_unfit(workspace, suite, runs)
        contents = []
        for run in runs:
            _, results = by_fingerprint[run.fingerprint]
            predictions = results.predictions(run)
            write_run(together, run, predictions)
            contents.append((run, predictions, results.records(run)))
        with atomic_file(published) as path, path.open("wb") as file:
            write_results(file, contents)
        return build_boards(together, runs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workspace", type=Path)
    workspace = Workspace(parser.parse_args().workspace)
    try:
        boards = add_runs(workspace, load_suite(str(HERE / "suite.yaml")), HERE / "official.zip")
    except BpbenchError as error:
        parser.exit(1, f"error: {error}\n")
    (DOCS / "boards.md").write_text(f"{OPENING}\n{format_markdown(boards, ())}\n", "utf-8")
    with leak_figure(find_leaks(boards)[0]) as figure:
        save_figure(figure, DOCS / "leak-uci130.png")


if __name__ == "__main__":
    main()
