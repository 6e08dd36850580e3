"""The flags that choose boards, and the runs that they select."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from bpbench.cli.options import given
from bpbench.cli.split_options import SplitFlags
from bpbench.errors import UsageError, check_choice, first_few

if TYPE_CHECKING:
    from bpbench.storage.results import Results
    from bpbench.storage.runs import RunInfo
    from bpbench.storage.workspace import Workspace

OnlyDataset = Annotated[
    str | None,
    Option(
        "--dataset",
        metavar="NAME",
        help="Use only the runs on this dataset. Default: all datasets.",
    ),
]
OnlyBudget = Annotated[
    str | None,
    Option(
        "--budget",
        metavar="NAME",
        help="Use only the runs with this training budget: quick, standard or paper. Default: all "
        "budgets.",
    ),
]
ResultsFiles = Annotated[
    list[Path] | None,
    Option(
        "--results",
        metavar="FILE",
        help="Also rank the runs in this results file, which another lab wrote with `bpbench "
        "export --what results`. Repeat the flag to add several files.",
    ),
]


def _matching_results(
    paths: Sequence[Path],
    local: "Sequence[RunInfo]",
    wanted: dict[str, list[Any]],
    budget: str | None,
    calibration: str | None,
) -> "list[Results]":
    from bpbench.exchange.results import open_results
    from bpbench.leaderboard.merge_results import suite_in_words, with_local_labels
    from bpbench.leaderboard.query import matching_runs

    # Another lab's dataset may differ, and still have windows in common.
    wanted = {k: v for k, v in wanted.items() if k not in ("dataset", "test_dataset", "split")}
    matching = []
    for results in (with_local_labels(each, local) for each in open_results(paths)):
        if not (runs := matching_runs(results.runs, wanted, budget, calibration)):
            offered = sorted(
                {f"{run.protocol} runs of {suite_in_words(run)}" for run in results.runs}
            )
            raise UsageError(
                f"no run in {results.path} matches these flags. It has {first_few(offered)}.",
                "Runs from different suites, or from different versions of a suite, are never "
                "ranked together.",
            )
        matching.append(replace(results, runs=runs))
    return matching


@contextmanager
def selected_runs(
    workspace: "Workspace",
    flags: SplitFlags,
    dataset: str | None,
    budget: str | None,
    results: Sequence[Path] | None = None,
) -> "Iterator[tuple[Workspace, list[RunInfo]]]":
    """Yield the runs that the flags allow, with a workspace that holds them, for `build_boards`."""
    from bpbench.leaderboard.merge_results import merged_runs
    from bpbench.leaderboard.query import choose_runs, matching_runs, run_filters
    from bpbench.models.protocol import BUDGETS
    from bpbench.storage.runs import list_runs

    if budget is not None:
        check_choice("budget", budget, BUDGETS)
    wanted, files = run_filters(workspace, dataset, given(flags), every_protocol=False), []
    if results:
        local = matching_runs(list_runs(workspace), wanted, budget, flags.calibration)
        files = _matching_results(results, local, wanted, budget, flags.calibration)
    else:
        local = choose_runs(workspace, wanted, budget, flags.calibration)
    with merged_runs(workspace, local, files) as merged:
        yield merged
