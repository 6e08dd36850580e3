"""A paper's own experiment on the user's data, beside the same on unseen subjects."""

from dataclasses import asdict, dataclass, replace
from typing import Any

from bpbench.errors import UsageError
from bpbench.evaluation.jobs import TrainingOptions
from bpbench.evaluation.stage import evaluate
from bpbench.execution.tasks import Execution, Outcome
from bpbench.metrics.scores import score_arrays
from bpbench.models.registry import Entry, Registry
from bpbench.splitting.protocols import SplitSettings
from bpbench.splitting.splits import Split, make_split
from bpbench.storage.datasets import Dataset
from bpbench.storage.runs import RunInfo, read_predictions

PaperColumn = dict[str, Any]


@dataclass(frozen=True)
class Reproduction:
    entry: Entry
    dataset: Dataset
    reproduced: PaperColumn | None
    unseen: PaperColumn | None
    """None if its training failed or is not finished, or if there is `no_unseen`."""
    no_unseen: str | None
    """Why the subjects could not be split."""
    outcome: Outcome


def paper_entry(registry: Registry, name: str) -> Entry:
    """An entry that says how its paper curated and split the data."""
    entry = registry.get(name)
    able = [each for each in registry.entries if each.recipe and each.protocol and each.input]
    if entry not in able:
        raise UsageError(
            f"the registry does not know the recipe and the protocol of '{name}'.",
            f"These can be reproduced: {', '.join(each.name for each in able)}.",
        )
    return entry


def _paper_settings(entry: Entry, seed: int) -> SplitSettings:
    usual = SplitSettings(entry.protocol or "subject", seed)
    return replace(
        usual,
        test_percent=entry.test_percent or usual.test_percent,
        validation_percent=entry.validation_percent or usual.validation_percent,
    )


def _column(split: Split, runs: list[RunInfo], model: str) -> PaperColumn | None:
    own = {run.model: run for run in runs if run.split == split.fingerprint}
    if not {model, "mean"} <= own.keys():
        return None
    run, workspace = own[model], split.dataset.workspace
    both = [read_predictions(workspace, own[name].fingerprint) for name in (model, "mean")]
    scores, constant = (
        score_arrays(each.reference, each.predicted, each.subject, time_s=each.time_s)
        for each in both
    )
    return {
        "protocol": run.protocol,
        "leaks": run.protocol == "random",
        "test_percent": split.settings.test_percent,
        "split": run.split,
        "run": run.fingerprint,
        "budget": run.budget,
        "cut_short": run.cut_short,
        "subjects": scores.subjects,
        "segments": scores.windows,
        "coverage": float(both[0].answered.mean()),
        **{
            target: asdict(stats) | {"mean_mae": constant.stats[target].mae}
            for target, stats in scores.stats.items()
        },
    }


def reproduce(
    registry: Registry,
    entry: Entry,
    dataset: Dataset,
    seed: int,
    options: TrainingOptions,
    execution: Execution,
) -> Reproduction:
    """Train under the paper's protocol and under `subject`, and score each segment."""
    splits, no_unseen = [make_split(dataset, _paper_settings(entry, seed))], None
    if entry.protocol != "subject":
        try:
            splits.append(make_split(dataset, SplitSettings("subject", seed)))
        except UsageError as error:
            no_unseen = error.cause
    constant = registry.get("mean").model_copy(update={"input": entry.input})
    done = evaluate(splits, [constant, entry], replace(options, per_segment=True), execution)
    columns = [_column(split, done.runs, entry.name) for split in splits]
    unseen = None if no_unseen else columns[-1]
    return Reproduction(entry, dataset, columns[0], unseen, no_unseen, done.outcome)
