"""A paper's own experiment on the user's data, beside the same on unseen subjects."""

from dataclasses import asdict, dataclass, replace
from typing import Any

from bpbench.curation.stage import CurationRequest, NothingKeptError, Reading, curate_aloud
from bpbench.errors import BpbenchError, UsageError
from bpbench.evaluation.jobs import TrainingOptions
from bpbench.evaluation.stage import evaluate
from bpbench.execution.tasks import Execution, Outcome
from bpbench.metrics.scores import score_arrays
from bpbench.models.registry import Entry, Registry
from bpbench.splitting.protocols import SplitSettings
from bpbench.splitting.splits import Split, make_split
from bpbench.storage.datasets import Dataset, default_names, open_dataset
from bpbench.storage.runs import RunInfo, read_predictions
from bpbench.storage.workspace import Workspace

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


def source_dataset(workspace: Workspace, db: str | None, name: str | None) -> Dataset | None:
    """The dataset whose records are meant, if one is."""
    datasets = [open_dataset(workspace, n) for n in ([name] if name else default_names(workspace))]
    datasets = [dataset for dataset in datasets if db in (None, dataset.db)]
    if len({str((dataset.db, dataset.source, dataset.reading)) for dataset in datasets}) > 1:
        raise UsageError(
            f"these datasets come from different records: {', '.join(d.name for d in datasets)}.",
            "Choose one with --dataset.",
        )
    return datasets[0] if datasets else None


def from_same_records(
    workspace: Workspace, request: CurationRequest, dataset: Dataset | None
) -> CurationRequest:
    """The request with its folder found, read as `dataset` was unless it says otherwise."""
    root = request.root or workspace.raw(request.db)
    if (dataset or not request.root) and not root.exists():
        raise UsageError(
            f"the records must be curated with the paper's recipe, and {root} is not there.",
            "Name their folder with --from DIR, or fetch them.",
        )
    given = {key: value for key, value in vars(request.reading).items() if value}
    reading = Reading(**(dataset.reading if dataset else {}) | given)
    return replace(request, root=root, reading=reading)


def curate_for_paper(
    workspace: Workspace, request: CurationRequest, execution: Execution
) -> Dataset:
    try:
        # Training needs the whole dataset, so only the trainings are shared out.
        dataset = curate_aloud(workspace.reproductions, request, Execution(execution.jobs))
    except NothingKeptError as error:
        if request.recipe.name == "standard":
            raise
        fix = "If the recipe is the cause, `--recipe standard` runs the rest of the paper's method."
        raise BpbenchError(error.cause, f"{error.fix}\n{fix}") from None
    assert dataset is not None
    return dataset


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
    scores = scores.ungraded("") if run.cut_short else scores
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
